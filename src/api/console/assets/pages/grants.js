// What a key may do in a bucket, as the pages of both show it.

import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { attempt, choice, dialog, select } from "../lib/forms.js";
import { visible } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { button, name } from "../lib/widgets.js";

const RIGHTS = [
  ["read", "Read", "List and download objects."],
  ["write", "Write", "Upload and delete objects."],
  ["owner", "Owner", "Change the bucket's settings, and delete it."],
];

export const bucketHref = (bucket) => `#/buckets/${encodeURIComponent(bucket)}`;
export const bucketLink = (bucket) =>
  h("a.with-icon", { href: bucketHref(bucket.name) }, icon("bucket"), name(bucket.name));
const keyHref = (id) => `#/keys/${encodeURIComponent(id)}`;
export const keyLink = (key) => [
  h("a", { href: keyHref(key.id) }, name(key.name || "Unnamed")),
  h("small", h("code", key.id)),
];
export const keyOption = (key) => [key.id, `${visible(key.name)} (${key.id})`];

function change({ bucket, key }, allow, isMeant) {
  const rights = Object.fromEntries(RIGHTS.map(([right]) => [right, isMeant(right)]));
  return call("ChangeGrant", { bucket, key, allow, rights });
}

/** Table columns with a box for each right. `grantOf` gives a row's `{ bucket, key, label }`. */
export function grantColumns(grantOf, refresh) {
  const then = (action) => attempt((event) => action(event).finally(refresh));
  const box = (right, heading) => (row) =>
    h("input", {
      type: "checkbox",
      checked: row[right],
      "aria-label": `${heading}: ${grantOf(row).label}`,
      onchange: then(({ target }) => change(grantOf(row), target.checked, (other) => other === right)),
    });
  const revoke = (row) =>
    button(
      "Revoke",
      then(() => change(grantOf(row), false, () => true)),
      { kind: "small", "aria-label": `Revoke: ${grantOf(row).label}` },
    );
  return [...RIGHTS.map(([right, heading]) => [heading, box(right, heading)]), ["Actions", revoke, "actions"]];
}

/** Asks for whichever of `bucket` and `key` is not given. */
export async function addGrant(given) {
  const [label, options] = given.bucket
    ? ["Key", (await call("ListKeys")).map(keyOption)]
    : ["Bucket", (await call("ListBuckets")).map((bucket) => [bucket.name, bucket.name])];
  if (!options.length) throw new Error(`create a ${label.toLowerCase()} first`);
  const fields = [
    select(
      label,
      label.toLowerCase(),
      options.toSorted(([, a], [, b]) => a.localeCompare(b)),
    ),
    RIGHTS.map(([right, heading, hint]) => choice(heading, right, { hint, checked: right !== "owner" })),
  ];
  function submit(values) {
    if (!RIGHTS.some(([right]) => values[right])) throw new Error("choose at least one right");
    return change({ ...values, ...given }, true, (right) => Boolean(values[right]));
  }
  return dialog("Grant access", fields, { verb: "Grant", submit });
}
