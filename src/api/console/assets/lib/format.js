// Numbers, sizes and times for people. Sizes are in powers of 1000, as on the command line.

const UNITS = ["B", "kB", "MB", "GB", "TB", "PB", "EB"];

export const number = (value) => value.toLocaleString("en");
export const rounded = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 100 ? 1 : 0 });
export const count = (value, noun, plural = `${noun}s`) => `${number(value)} ${value === 1 ? noun : plural}`;
export const sum = (items, of) => items.reduce((total, item) => total + (of(item) ?? 0), 0);
export const shortId = (id) => id.slice(0, 16);

export function size(bytes) {
  let unit = 0;
  for (; bytes >= 999.5 && unit < UNITS.length - 1; unit++) bytes /= 1000;
  return `${rounded(bytes)} ${UNITS[unit]}`;
}

export function parseSize(text) {
  const [, digits, prefix, binary] = /^\s*(\d+(?:\.\d+)?)\s*(?:([kmgtp])(i?)b?|b)\s*$/i.exec(text) ?? [];
  if (!digits) throw new Error("write the capacity with its unit, such as 500 GB or 2 TiB");
  return Math.round(digits * (binary ? 1024 : 1000) ** " kmgtp".indexOf(prefix?.toLowerCase() ?? " "));
}

/** From RFC 3339, or from microseconds since 1970. */
export function date(time) {
  const moment = new Date(typeof time === "number" ? time / 1000 : time);
  return moment.toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
}

export function span(seconds) {
  const units = [
    ["day", 86400],
    ["hour", 3600],
    ["minute", 60],
  ];
  const [unit, length] = units.find(([, length]) => seconds >= length) ?? ["second", 1];
  return count(Math.floor(seconds / length), unit);
}

/** The API's messages start in lower case and end without a stop. */
export const sentence = (text) => text.replace(/^./, (first) => first.toUpperCase()).replace(/(?<![.!?])$/, ".");

/** Spells out the characters that could hide or reorder part of a name. */
export function visible(text) {
  return text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (character) => `\\u{${character.codePointAt(0).toString(16)}}`);
}
