// Browses one folder of a bucket.

import { call, downloadUrl } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { attempt, confirm, dialog, field } from "../lib/forms.js";
import { date, size, visible } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { live } from "../lib/live.js";
import { button, empty, iconButton, name, table } from "../lib/widgets.js";
import { bucketHead } from "./buckets.js";
import { bucketHref } from "./grants.js";
import { share } from "./share.js";
import { uploadFiles } from "./uploads.js";

const PAGE = 100;

export function objects(view, bucket) {
  const folder = view.query.get("folder") ?? "";
  const href = (folder) => `${bucketHref(bucket)}?${new URLSearchParams({ folder })}`;
  // Where each page up to the one that is shown begins.
  let starts = [null];
  let filter = "";

  const load = () =>
    Promise.all([
      call("GetBucket", { name: bucket }),
      call("ListObjects", { bucket, prefix: folder + filter, after: starts.at(-1), limit: PAGE }),
    ]);

  function turnTo(pages) {
    starts = pages;
    page.refresh();
  }

  function crumbs() {
    const parts = folder.match(/[^/]*\//g) ?? [];
    const crumb = (label, depth) =>
      h(
        "a",
        { href: href(parts.slice(0, depth).join("")), "aria-current": depth === parts.length && "page" },
        name(label),
      );
    const rest = parts.map((part, at) => [h("span.muted", "/"), crumb(part.slice(0, -1) || "(no name)", at + 1)]);
    return h("nav.crumbs", { "aria-label": "Folder" }, crumb(bucket, 0), rest);
  }

  function newFolder() {
    const hint = "A folder exists for as long as it holds an object.";
    const submit = ({ name }) => (location.hash = href(`${folder}${name.replace(/^\/+|\/+$/g, "")}/`));
    dialog("New folder", field("Name", "name", { hint, pattern: ".*[^\\/].*" }), { verb: "Open", submit });
  }

  function toolbar() {
    const oninput = ({ target }) => {
      filter = target.value;
      turnTo([null]);
    };
    const onchange = attempt(async ({ target }) => {
      const files = [...target.files];
      target.value = "";
      await uploadFiles(bucket, folder, files);
    });
    return h(
      "div.buttons",
      h("input.filter", {
        type: "search",
        placeholder: "Name starts with…",
        "aria-label": "Name starts with",
        oninput,
      }),
      button("New folder", newFolder, { symbol: "folder" }),
      button("Upload", ({ currentTarget }) => currentTarget.nextSibling.click(), { kind: "primary", symbol: "upload" }),
      h("input", { type: "file", multiple: true, hidden: true, onchange }),
    );
  }

  async function remove(key) {
    const explanation = ["Unless the bucket keeps versions, ", h("strong", name(key)), " cannot be brought back."];
    if (await confirm("Delete the object?", explanation, "Delete", () => call("DeleteObject", { bucket, key })))
      page.refresh();
  }

  function listing(info, { folders, objects }) {
    const entries = [...folders.map((key) => ({ key, isFolder: true })), ...objects];
    if (!entries.length) {
      return filter
        ? empty("file", "Nothing starts with that", "Upper and lower case differ.")
        : empty("upload", "Nothing here yet", "Drop files here, or choose Upload.");
    }
    const label = (key) => key.slice(folder.length) || "(folder marker)";
    const title = ({ key, isFolder }) =>
      isFolder
        ? h("a.with-icon", { href: href(key) }, icon("folder"), name(label(key)))
        : h("span.with-icon", icon("file"), name(label(key)));
    const download = async (key) => h("a", { href: await downloadUrl(bucket, key), download: "" }).click();
    const actions = ({ key, isFolder }) =>
      !isFolder && [
        iconButton(
          "download",
          `Download ${visible(label(key))}`,
          attempt(() => download(key)),
        ),
        iconButton(
          "link",
          `Share ${visible(label(key))}`,
          attempt(() => share(info, key)),
        ),
        iconButton("trash", `Delete ${visible(label(key))}`, () => remove(key), "bad"),
      ];
    return table(entries, (entry) => entry.key, [
      ["Name", title],
      ["Size", (entry) => !entry.isFolder && size(entry.size), "number"],
      ["Modified", (entry) => !entry.isFolder && date(entry.modified), "date"],
      ["Actions", actions, "actions"],
    ]);
  }

  function pager(next) {
    const turn = (label, pages, isPossible) =>
      button(label, () => isPossible && turnTo(pages), { kind: "small", "aria-disabled": !isPossible && "true" });
    const buttons = [
      turn("Previous", starts.slice(0, -1), starts.length > 1),
      turn("Next", [...starts, next], next !== null),
    ];
    return h(
      "div.body",
      { "data-key": "pager" },
      h("div.spread", h("span.muted", `Page ${starts.length}`), h("div.buttons", buttons)),
    );
  }

  function dropZone() {
    const mark = (event, isOver) => {
      event.preventDefault();
      event.currentTarget.classList.toggle("dropping", isOver);
    };
    const ondrop = attempt(async (event) => {
      mark(event, false);
      const items = [...event.dataTransfer.items];
      if (items.some((item) => item.webkitGetAsEntry()?.isDirectory)) throw new Error("drop files, not folders");
      await uploadFiles(bucket, folder, [...event.dataTransfer.files]);
    });
    return { ondragover: (event) => mark(event, true), ondragleave: (event) => mark(event, false), ondrop };
  }

  const draw = ([info, listed]) => [
    ...bucketHead(info, "Objects"),
    h(
      "section.card.objects",
      dropZone(),
      h("header", crumbs(), toolbar()),
      listing(info, listed),
      (listed.next !== null || starts.length > 1) && pager(listed.next),
    ),
  ];
  const page = live(view, { load, draw, placeholder: bucketHead({ name: bucket }, "Objects") });
  addEventListener("uploaded", page.refresh, { signal: view.signal });
}
