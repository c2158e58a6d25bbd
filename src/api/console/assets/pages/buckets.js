// The list of buckets, and who may use one.

import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { attempt, confirm, dialog, field, toast } from "../lib/forms.js";
import { count, date, size } from "../lib/format.js";
import { live } from "../lib/live.js";
import { badge, button, card, empty, name, pageHead, table } from "../lib/widgets.js";
import { addGrant, bucketHref, bucketLink, grantColumns, keyLink } from "./grants.js";

/** More would crowd a row; the bucket's own page has them all. */
const KEYS_SHOWN = 3;

export function buckets(view) {
  async function create() {
    const hint = "3 to 63 lower-case letters, digits, dots and hyphens.";
    const submit = ({ name }) => call("CreateBucket", { name: name.trim() });
    if (await dialog("Create a bucket", field("Name", "name", { hint }), { verb: "Create", submit })) page.refresh();
  }
  const head = (about) =>
    pageHead("Buckets", { about, actions: button("Create bucket", create, { kind: "primary", symbol: "plus" }) });
  const keys = ({ keys }) =>
    h(
      "div.badges",
      keys.slice(0, KEYS_SHOWN).map((key) => badge(name(key.name || key.id), "quiet")),
      keys.length > KEYS_SHOWN && h("span.muted", `and ${keys.length - KEYS_SHOWN} more`),
      !keys.length && h("span.muted", "None"),
    );
  const columns = [
    ["Name", bucketLink],
    ["Keys with access", keys],
    ["Created", (bucket) => date(bucket.created), "date"],
  ];
  const draw = (buckets) => [
    head(count(buckets.length, "bucket")),
    h(
      "section.card",
      buckets.length
        ? table(
            buckets.toSorted((a, b) => a.name.localeCompare(b.name)),
            (bucket) => bucket.id,
            columns,
          )
        : empty("bucket", "No buckets yet", "Create one, then give a key access to it."),
    ),
  ];
  const page = live(view, { load: () => call("ListBuckets"), draw, placeholder: head() });
}

/** The head and tabs of a bucket's pages. `bucket` is only a name until it has loaded. */
export function bucketHead(bucket, current) {
  const href = bucketHref(bucket.name);
  const tab = (label, href) => h("a", { href, "aria-current": label === current && "page" }, label);
  async function remove() {
    const explanation = ["This deletes ", h("strong", name(bucket.name)), " and its grants. It must be empty."];
    if (
      !(await confirm("Delete the bucket?", explanation, "Delete", () => call("DeleteBucket", { name: bucket.name })))
    )
      return;
    toast(`Deleted the bucket ${bucket.name}`);
    location.hash = "#/buckets";
  }
  const usage = bucket.usage ? `${count(bucket.usage.objects, "object")} · ${size(bucket.usage.bytes)} · ` : "";
  const head = pageHead(name(bucket.name), {
    back: { href: "#/buckets", label: "Buckets" },
    about: bucket.created && `${usage}Created ${date(bucket.created)}`,
    actions:
      bucket.created && current === "Access" && button("Delete bucket", remove, { kind: "bad", symbol: "trash" }),
  });
  return [head, h("nav.tabs", { "aria-label": "Bucket" }, tab("Objects", href), tab("Access", `${href}/access`))];
}

export function bucketAccess(view, bucketName) {
  function draw(bucket) {
    const add = attempt(() => addGrant({ bucket: bucket.name }).then(page.refresh));
    const columns = grantColumns((key) => ({ bucket: bucket.name, key: key.id, label: key.name }), page.refresh);
    return [
      ...bucketHead(bucket, "Access"),
      card(
        "Keys with access",
        { about: "A change works at once, on every node.", actions: button("Grant access", add, { symbol: "plus" }) },
        bucket.keys.length
          ? table(bucket.keys, (key) => key.id, [["Key", keyLink], ...columns])
          : empty("key", "No key may use this bucket", "S3 clients need a key with access to it."),
      ),
    ];
  }
  const placeholder = bucketHead({ name: bucketName }, "Access");
  const page = live(view, { load: () => call("GetBucket", { name: bucketName }), draw, placeholder });
}
