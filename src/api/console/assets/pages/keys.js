// The list of access keys, and the page of one.

import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { attempt, choice, confirm, copyable, dialog, field, shown, toast } from "../lib/forms.js";
import { count, date } from "../lib/format.js";
import { live } from "../lib/live.js";
import { badge, button, card, empty, facts, name, pageHead, table } from "../lib/widgets.js";
import { addGrant, bucketLink, grantColumns, keyLink } from "./grants.js";
import { s3Address } from "./share.js";

const hasExpired = (key) => Boolean(key.expires) && new Date(key.expires) <= new Date();

export function keys(view) {
  async function create() {
    let key;
    const submit = async ({ name }) => (key = await call("CreateKey", { name: name.trim() }));
    const fields = field("Name", "name", { hint: "For people, such as the application that will use it." });
    if (!(await dialog("Create an access key", fields, { verb: "Create", submit }))) return;
    page.refresh();
    const advice = h("p.muted", "The key may do nothing yet. Grant it access to a bucket on its page.");
    await dialog("The key is ready", [shown("Key id", key.id), shown("Secret", key.secret), advice]);
  }
  const head = (about) =>
    pageHead("Access keys", { about, actions: button("Create key", create, { kind: "primary", symbol: "plus" }) });
  const access = (key) =>
    h(
      "div.badges",
      hasExpired(key) && badge("Expired", "bad"),
      badge(count(key.buckets.length, "bucket"), "quiet"),
      key.create_bucket && badge("May create buckets"),
    );
  const columns = [
    ["Key", keyLink],
    ["Access", access],
    ["Created", (key) => date(key.created), "date"],
  ];
  const draw = (keys) => [
    head(count(keys.length, "key")),
    h(
      "section.card",
      keys.length
        ? table(
            keys.toSorted((a, b) => a.name.localeCompare(b.name)),
            (key) => key.id,
            columns,
          )
        : empty("key", "No keys yet", "An S3 client signs its requests with one."),
    ),
  ];
  const page = live(view, { load: () => call("ListKeys"), draw, placeholder: head() });
}

export function key(view, id) {
  const back = { href: "#/keys", label: "Access keys" };
  let showSecret = false;
  const load = () => Promise.all([call("GetKey", { key: id, show_secret: showSecret }), s3Address()]);

  async function remove(key) {
    const explanation = [
      "Clients that use ",
      h("strong", name(key.name || key.id)),
      " are refused at once, and so are links that it signed.",
    ];
    if (!(await confirm("Delete the key?", explanation, "Delete", () => call("DeleteKey", { id: key.id })))) return;
    toast("Deleted the key");
    location.hash = "#/keys";
  }

  function credentials(key, { endpoint, region }) {
    const toggle = () => {
      showSecret = !showSecret;
      page.refresh();
    };
    const onchange = attempt(({ target }) =>
      call("SetKeyRights", { key: key.id, create_bucket: target.checked }).finally(page.refresh),
    );
    const list = facts([
      ["Key id", copyable("key id", key.id)],
      ["Secret", key.secret ? copyable("secret", key.secret) : h("span.muted", "Hidden")],
      endpoint && ["Endpoint", copyable("endpoint", endpoint)],
      ["Region", copyable("region", region)],
    ]);
    const mayCreate = choice("May create buckets", "create", {
      checked: key.create_bucket,
      onchange,
      hint: "It owns those that it creates.",
    });
    const actions = button(showSecret ? "Hide secret" : "Show secret", toggle);
    return card("Credentials", { about: "All that an S3 client needs.", actions }, h("div.body", list, mayCreate));
  }

  function draw([key, address]) {
    const add = attempt(() => addGrant({ key: key.id }).then(page.refresh));
    const columns = grantColumns((bucket) => ({ bucket: bucket.name, key: key.id, label: bucket.name }), page.refresh);
    const expiry = key.expires ? ` · ${hasExpired(key) ? "Expired" : "Expires"} ${date(key.expires)}` : "";
    const actions = button("Delete key", () => remove(key), { kind: "bad", symbol: "trash" });
    return [
      pageHead(name(key.name || key.id), { back, about: `Created ${date(key.created)}${expiry}`, actions }),
      credentials(key, address),
      card(
        "Buckets",
        { actions: button("Grant access", add, { symbol: "plus" }) },
        key.buckets.length
          ? table(key.buckets, (bucket) => bucket.name, [["Bucket", bucketLink], ...columns])
          : empty("bucket", "This key may use no bucket", "Grant it access to one."),
      ),
    ];
  }
  const page = live(view, { load, draw, placeholder: pageHead("Access key", { back }) });
}
