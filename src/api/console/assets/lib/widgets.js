// The pieces that pages are made of. A tone is "good", "warn", "bad", "quiet", or nothing for the accent.

import { h, svg } from "./dom.js";
import { sentence, shortId, visible } from "./format.js";
import { icon } from "./icons.js";

/** A name that a user chose. */
export const name = (text) => h("bdi", visible(text));

/** A message from the API, in which commands stand between backticks. */
export const prose = (text) =>
  sentence(visible(text))
    .split("`")
    .map((part, at) => (at % 2 ? h("code", part) : part));

export const brand = () =>
  h("div.brand", h("img", { src: "assets/icon.svg", alt: "", width: 30, height: 30 }), "Carport");

export function pageHead(title, { about, back, actions } = {}) {
  const link = back && h("a.back", { href: back.href }, icon("back"), back.label);
  const heading = h("div", link, h("h1", title), about && h("p.muted", about));
  return h("header.page-head", heading, actions && h("div.buttons", actions));
}

export function card(title, { about, actions, class: kind, key = title } = {}, ...content) {
  const heading = h("div", h("h2", title), about && h("p.muted", about));
  const head = h("header", heading, actions && h("div.buttons", actions));
  return h("section.card", { class: kind, "data-key": key }, head, content);
}

export const button = (label, onclick, { kind, symbol, ...attributes } = {}) =>
  h("button", { type: "button", class: kind, onclick, ...attributes }, symbol && icon(symbol), label);

export const iconButton = (symbol, label, onclick, tone = "") =>
  button(null, onclick, { kind: `bare ${tone}`, symbol, title: label, "aria-label": label });

export const badge = (label, tone) => h("span.badge", { class: tone }, label);
export const state = (label, tone) => h("span.badge.dot", { class: tone }, label);

export function notice(tone, ...content) {
  const symbol = { good: "good", warn: "warning", bad: "warning" }[tone] ?? "info";
  return h("div.notice", { class: tone, role: tone === "bad" && "alert" }, icon(symbol), h("p", content));
}

export const empty = (symbol, title, advice) => h("div.empty", icon(symbol), h("h3", title), h("p.muted", advice));

export const bar = (value, max, label, tone) =>
  h("progress", { value: Math.min(value, max), max: max || 1, class: tone, "aria-label": label });

export const figure = (label, value, note, kind) =>
  h("div.figure", { class: kind }, h("dt", label), h("dd", h("strong", value)), h("dd.muted", note));

export const facts = (pairs) =>
  h(
    "dl.facts",
    pairs.filter(Boolean).map(([term, fact]) => [h("dt", term), h("dd", fact)]),
  );

/** A node as `GetStatus` describes it, or only its id. */
export const nodeName = ({ id, host }) => h("div", h("code", shortId(id)), host && h("small", name(host.name)));

/** Each column is `[heading, cell of an item, class]`. `key` tells items apart between refreshes. */
export function table(items, key, columns) {
  const heading = ([label, , kind]) =>
    h("th", { scope: "col", class: kind }, kind === "actions" ? h("span.unseen", label) : label);
  const cell =
    (item) =>
    ([label, content, kind]) =>
      h("td", { class: kind, "data-label": label }, kind === "actions" ? h("div", content(item)) : content(item));
  const row = (item) => h("tr", { "data-key": key(item) }, columns.map(cell(item)));
  return h("table", h("thead", h("tr", columns.map(heading))), h("tbody", items.map(row)));
}

/** The newest value is at the right edge, and `slots` of them fill the width. */
export function sparkline(values, slots) {
  const top = Math.max(1, ...values);
  const left = slots - values.length;
  const points = values.map((value, at) => `${left + at},${(1 - value / top).toFixed(3)}`).join(" ");
  return svg(
    "svg",
    { class: "spark", viewBox: `0 0 ${slots - 1} 1`, preserveAspectRatio: "none", "aria-hidden": "true" },
    svg("line", { x1: 0, y1: 1, x2: slots - 1, y2: 1 }),
    svg("polygon", { points: `${left},1 ${points} ${slots - 1},1` }),
    svg("polyline", { points }),
  );
}
