// Uploads files one after another, in a panel that stays while the operator moves between pages.

import { call, upload } from "../lib/api.js";
import { h, render } from "../lib/dom.js";
import { confirm, toast } from "../lib/forms.js";
import { count, size } from "../lib/format.js";
import { bar, card, iconButton, name, notice, prose } from "../lib/widgets.js";

const NAMES_SHOWN = 5;

/** Those that wait, run or have failed. */
let transfers = [];
let queue = Promise.resolve();

async function exists(bucket, key) {
  const { objects } = await call("ListObjects", { bucket, prefix: key, limit: 1 });
  return objects[0]?.key === key;
}

export async function uploadFiles(bucket, folder, files) {
  const taken = [];
  for (const file of files) if (await exists(bucket, folder + file.name)) taken.push(file.name);
  if (taken.length) {
    const names = taken.slice(0, NAMES_SHOWN).map((text, at) => [at ? ", " : "", h("strong", name(text))]);
    const explanation = ["This folder already has ", names, taken.length > NAMES_SHOWN ? " and more." : "."];
    if (!(await confirm(`Replace ${count(taken.length, "object")}?`, explanation, "Replace"))) return;
  }
  const batch = files.map((file) => ({ bucket, key: folder + file.name, file, sent: 0, stop: new AbortController() }));
  transfers.push(...batch);
  draw();
  queue = queue.then(async () => {
    let stored = 0;
    for (const transfer of batch) stored += await send(transfer);
    if (stored) toast(`Uploaded ${count(stored, "file")}`);
    dispatchEvent(new Event("uploaded"));
  });
}

async function send(transfer) {
  const onProgress = (sent) => {
    transfer.sent = sent;
    draw();
  };
  try {
    await upload(transfer.bucket, transfer.key, transfer.file, onProgress, transfer.stop.signal);
  } catch (error) {
    transfer.error = error.message;
    draw();
    return false;
  }
  dismiss(transfer);
  return true;
}

function dismiss(transfer) {
  transfer.stop.abort();
  transfers = transfers.filter((other) => other !== transfer);
  draw();
}

function draw() {
  const row = (transfer) => {
    const { file, sent, error } = transfer;
    const stop = iconButton("close", `${error ? "Dismiss" : "Cancel"} ${file.name}`, () => dismiss(transfer));
    const progress = [
      bar(sent, file.size, `Upload of ${file.name}`),
      h("small", `${size(sent)} of ${size(file.size)}`),
    ];
    return h(
      "li",
      { "data-key": transfer.key },
      h("div.spread", name(file.name), stop),
      error ? notice("bad", prose(error)) : progress,
    );
  };
  render(document.getElementById("uploads"), transfers.length > 0 && card("Uploads", {}, h("ul", transfers.map(row))));
}

addEventListener("beforeunload", (event) => transfers.some((transfer) => !transfer.error) && event.preventDefault());
addEventListener("signedout", () => transfers.forEach(dismiss));
