// Presigned links, and the S3 address that they start with.

import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { dialog, field, select, shown } from "../lib/forms.js";
import { date } from "../lib/format.js";
import { name } from "../lib/widgets.js";
import { keyOption } from "./grants.js";

const ENDPOINT = "carport-endpoint";
const LIFETIMES = [
  [3600, "1 hour"],
  [86400, "1 day"],
  [604800, "7 days"],
];

/** The endpoint of the last link, or else the S3 port on the host that the console came from. */
export async function s3Address() {
  const { endpoint, region } = await call("GetEndpoint");
  const guess = endpoint && new URL(endpoint);
  if (["127.0.0.1", "[::1]"].includes(guess?.hostname)) guess.hostname = location.hostname;
  return { endpoint: localStorage.getItem(ENDPOINT) ?? guess?.origin, region };
}

export async function share(bucket, key) {
  const readers = bucket.keys.filter((key) => key.read);
  if (!readers.length) throw new Error("a link is signed by a key that may read the bucket; grant one access first");
  const fields = [
    h("p", "Anyone who has the link can download ", h("strong", name(key)), "."),
    select("Valid for", "lifetime", LIFETIMES, { chosen: 86400 }),
    select("Signed by", "signer", readers.map(keyOption), { hint: "Revoking this key's access ends the link early." }),
    field("S3 endpoint", "endpoint", { value: (await s3Address()).endpoint, hint: "As the link's holder reaches it." }),
  ];
  let link;
  async function submit({ lifetime, signer, endpoint }) {
    const request = { bucket: bucket.name, key, access_key: signer, expires_in_seconds: Number(lifetime), endpoint };
    link = await call("ShareObject", request);
    localStorage.setItem(ENDPOINT, endpoint);
  }
  if (await dialog("Share a link", fields, { verb: "Create link", submit })) {
    await dialog("The link is ready", [shown("Link", link.url), h("p.muted", `It works until ${date(link.expires)}.`)]);
  }
}
