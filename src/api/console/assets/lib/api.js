// The admin API, and the token for it. The token lasts as long as the tab, and other ports of the host cannot read it.

const TOKEN = "carport-token";
const UNREACHABLE = "the node does not answer";

export const isSignedIn = () => sessionStorage.getItem(TOKEN) !== null;
const authorization = (token = sessionStorage.getItem(TOKEN)) => `Bearer ${token}`;

export async function signIn(token) {
  // Anything else could not go into a header.
  if (!/^[!-~]+$/.test(token)) throw new Error("that is not this node's admin_token");
  await post("v1/GetIdentity", {}, token);
  sessionStorage.setItem(TOKEN, token);
}

export function signOut() {
  sessionStorage.removeItem(TOKEN);
  dispatchEvent(new Event("signedout"));
}

/** The reply, or the error that a response stands for. */
function read(status, text) {
  if (status === 401 && isSignedIn()) signOut();
  let reply;
  try {
    reply = JSON.parse(text);
  } catch {
    throw new Error(status ? `the answer was HTTP ${status}, and not from Carport` : UNREACHABLE);
  }
  if (status !== 200) throw new Error(reply.error);
  return reply;
}

async function post(path, body, token) {
  const request = {
    method: "POST",
    headers: { Authorization: authorization(token) },
    body: body && JSON.stringify(body),
  };
  const response = await fetch(path, request).catch(() => Promise.reject(new Error(UNREACHABLE)));
  return read(response.status, await response.text());
}

export const call = (operation, body = {}) => post(`v1/${operation}`, body);

export async function downloadUrl(bucket, key) {
  const { url } = await post(`v1/object/ticket?${new URLSearchParams({ bucket, key })}`);
  // Relative, like every address here, so that a proxy may serve the console under a path.
  return `.${url}`;
}

/** Not `fetch`, which tells nothing of an upload's progress. */
export async function upload(bucket, key, file, onProgress, signal) {
  signal.throwIfAborted();
  const request = new XMLHttpRequest();
  request.open("PUT", `v1/object?${new URLSearchParams({ bucket, key })}`);
  request.setRequestHeader("Authorization", authorization());
  request.upload.onprogress = (event) => onProgress(event.loaded);
  signal.addEventListener("abort", () => request.abort());
  await new Promise((resolve) => {
    request.onloadend = resolve;
    request.send(file);
  });
  signal.throwIfAborted();
  return read(request.status, request.responseText);
}
