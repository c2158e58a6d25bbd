// Asks for the admin token.

import { signIn } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { field, form } from "../lib/forms.js";
import { brand } from "../lib/widgets.js";

export function signInPage(then) {
  const hint = ["On the node, ", h("code", "carport console"), " prints a link that signs you in."];
  const token = field("Admin token", "token", { type: "password", autocomplete: "current-password", hint });
  const submit = (values) => signIn(values.token.trim()).then(then);
  const content = form(
    [h("h1", "Sign in to the console"), token],
    h("button.primary", { type: "submit" }, "Sign in"),
    submit,
  );
  return h("main.sign-in", brand(), h("div.card", content));
}
