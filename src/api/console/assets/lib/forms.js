// Fields, dialogs and short messages.

import { h, render } from "./dom.js";
import { icon } from "./icons.js";
import { button, iconButton, notice, prose } from "./widgets.js";

const TOAST_MILLISECONDS = { good: 3500, bad: 9000 };
const PLAIN_TEXT = { autocomplete: "off", autocapitalize: "off", spellcheck: "false" };

export function toast(message, tone = "good") {
  const element = h("div.toast", { class: tone }, icon(tone === "good" ? "good" : "warning"), h("p", prose(message)));
  document.getElementById("toasts").append(element);
  setTimeout(() => element.remove(), TOAST_MILLISECONDS[tone]);
}

/** An event handler that shows the error if `work` fails. */
export const attempt = (work) => (event) => work(event).catch((error) => toast(error.message, "bad"));

const labelled = (label, control, hint) => h("label.field", h("span", label), control, hint && h("small", hint));

export const field = (label, name, { hint, ...attributes } = {}) =>
  labelled(label, h("input", { name, required: true, ...PLAIN_TEXT, ...attributes }), hint);

/** Each option is `[value, label]`. */
export function select(label, name, options, { hint, chosen } = {}) {
  const option = ([value, text]) => h("option", { value, selected: value === chosen }, text);
  return labelled(label, h("select", { name }, options.map(option)), hint);
}

export const choice = (label, name, { hint, ...attributes } = {}) =>
  h(
    "label.choice",
    h("input", { type: "checkbox", name, ...attributes }),
    h("span", h("strong", label), hint && h("small", hint)),
  );

export function copyable(label, text) {
  async function copy({ currentTarget }) {
    const code = currentTarget.previousSibling;
    // The clipboard API needs HTTPS or localhost.
    if (navigator.clipboard) await navigator.clipboard.writeText(text);
    else {
      getSelection().selectAllChildren(code);
      document.execCommand("copy");
    }
    render(currentTarget, icon("check"));
    setTimeout(() => render(currentTarget, icon("copy")), 1500);
  }
  return h("div.copyable", h("code", text), iconButton("copy", `Copy the ${label}`, attempt(copy)));
}

export const shown = (label, text) => h("div.field", h("span", label), copyable(label.toLowerCase(), text));

/** A form that calls `submit` with its values, once at a time, and shows the error if that fails. */
export function form(content, buttons, submit) {
  const problem = h("div", { hidden: true });
  async function onsubmit(event) {
    event.preventDefault();
    const submitter = event.target.querySelector("[type=submit]");
    if (submitter.ariaDisabled) return;
    submitter.ariaDisabled = "true";
    try {
      await submit(Object.fromEntries(new FormData(event.target)));
    } catch (error) {
      problem.hidden = false;
      render(problem, notice("bad", prose(error.message)));
    }
    submitter.ariaDisabled = null;
  }
  return h("form", { onsubmit }, content, problem, buttons);
}

/**
 * Opens a modal form, and resolves with whether it was carried out. Without `submit` it only informs.
 * A `danger` dialog starts with the focus on Cancel.
 */
export function dialog(title, content, { verb = "Done", submit, danger = false } = {}) {
  const { promise, resolve } = Promise.withResolvers();
  const buttons = h(
    "div.buttons",
    submit && button("Cancel", () => element.close()),
    h("button.primary", { type: "submit", class: danger && "bad" }, verb),
  );
  const body = form([h("h2", { id: "dialog-title" }, title), content], buttons, async (values) => {
    await submit?.(values);
    element.close("done");
  });
  const element = h("dialog", { "aria-labelledby": "dialog-title" }, body);
  element.onclose = () => {
    element.remove();
    resolve(element.returnValue === "done");
  };
  document.body.append(element);
  element.showModal();
  return promise;
}

export const confirm = (title, explanation, verb, submit = () => {}) =>
  dialog(title, h("p", explanation), { verb, submit, danger: true });
