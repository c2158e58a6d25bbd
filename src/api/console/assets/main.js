// Chooses the page for the address, and draws the frame around it.

import { isSignedIn, signIn, signOut } from "./lib/api.js";
import { h } from "./lib/dom.js";
import { toast } from "./lib/forms.js";
import { icon } from "./lib/icons.js";
import { brand, button } from "./lib/widgets.js";
import { bucketAccess, buckets } from "./pages/buckets.js";
import { key, keys } from "./pages/keys.js";
import { layout } from "./pages/layout.js";
import { objects } from "./pages/objects.js";
import { overview } from "./pages/overview.js";
import { repair } from "./pages/repair.js";
import { signInPage } from "./pages/sign-in.js";

const THEME = "carport-theme";

/** `pages` are by depth: `#/buckets`, `#/buckets/NAME`, `#/buckets/NAME/access`. */
const SECTIONS = [
  { path: "", label: "Overview", symbol: "nodes", pages: [overview] },
  { path: "layout", label: "Layout", symbol: "layout", pages: [layout] },
  { path: "buckets", label: "Buckets", symbol: "bucket", pages: [buckets, objects, bucketAccess] },
  { path: "keys", label: "Keys", symbol: "key", pages: [keys, key] },
  { path: "repair", label: "Repair", symbol: "repair", pages: [repair] },
];

let leaving = new AbortController();

function switchTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const theme = (document.documentElement.dataset.theme || system) === "dark" ? "light" : "dark";
  // Back at the system's theme, the console follows the system again.
  document.documentElement.dataset.theme = theme === system ? "" : theme;
  localStorage.setItem(THEME, document.documentElement.dataset.theme);
}

function frame(current, main) {
  const link = (section) =>
    h(
      "a",
      { href: `#/${section.path}`, "aria-current": section === current && "page" },
      icon(section.symbol),
      section.label,
    );
  const session = h(
    "div.session",
    button(h("span", "Switch theme"), switchTheme, { symbol: "theme" }),
    button(h("span", "Sign out"), signOut, { symbol: "signOut" }),
  );
  const sidebar = h(
    "aside.sidebar",
    h("div", brand(), h("nav", { "aria-label": "Sections" }, SECTIONS.map(link)), session),
  );
  return h(
    "div.shell",
    button("Skip to the content", () => main.focus(), { kind: "skip" }),
    sidebar,
    main,
  );
}

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

async function route(event) {
  if (location.hash.startsWith("#token=")) {
    const token = decoded(location.hash.slice("#token=".length));
    history.replaceState(null, "", "#/");
    await signIn(token).catch((error) => toast(error.message, "bad"));
  }
  leaving.abort();
  leaving = new AbortController();
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  const app = document.getElementById("app");
  if (!isSignedIn()) {
    document.title = "Sign in · Carport";
    app.replaceChildren(signInPage(route));
    app.querySelector("input").focus();
    return;
  }
  const [path, query] = location.hash.slice(2).split("?");
  const [first, ...names] = path.split("/").map(decoded);
  const section = SECTIONS.find((section) => section.path === first) ?? SECTIONS[0];
  const main = h("main", { tabindex: -1 });
  document.title = `${names[0] || section.label} · Carport`;
  app.replaceChildren(frame(section, main));
  const view = { main, signal: leaving.signal, query: new URLSearchParams(query) };
  (section.pages[names.length] ?? section.pages[0])(view, ...names);
  if (event) main.focus({ preventScroll: true });
  scrollTo(0, 0);
}

document.documentElement.dataset.theme = localStorage.getItem(THEME) ?? "";
addEventListener("hashchange", route);
addEventListener("signedout", route);
route();
