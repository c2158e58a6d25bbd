// Builds and updates elements. A string always becomes a text node, so no name can turn into markup.

const SVG = "http://www.w3.org/2000/svg";
const EVENTS = ["onclick", "onchange", "oninput", "onsubmit", "onclose", "ondragover", "ondragleave", "ondrop"];

const flatten = (children) => children.flat(Infinity).filter((child) => child !== false && child != null);

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (EVENTS.includes(name)) element[name] = value;
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...flatten(children));
  return element;
}

/** `h("p.muted", { title }, children...)`. The attributes may be left out, and so may any child, by `false`. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  const className = [...classes, attributes.class].filter(Boolean).join(" ") || null;
  return build(document.createElement(tag), { ...attributes, class: className }, children);
}

export const svg = (tag, attributes, ...children) => build(document.createElementNS(SVG, tag), attributes, children);

/** Makes `parent` show `children`, keeping the elements that it can, so that a refresh moves no focus or selection. */
export function render(parent, ...children) {
  const fresh = document.createDocumentFragment();
  fresh.append(...flatten(children));
  patchChildren(parent, fresh);
}

// An element with a `data-key` stands for one thing, and is never reused for another.
const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

function patchChildren(parent, fresh) {
  const unused = Map.groupBy(parent.childNodes, identity);
  const wanted = [...fresh.childNodes].map((node) => {
    const old = unused.get(identity(node))?.shift();
    return old ? patch(old, node) : node;
  });
  for (const node of [...unused.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of wanted) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function patch(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return old;
  }
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  for (const name of EVENTS) old[name] = fresh[name];
  if (old.type === "checkbox") old.checked = fresh.checked;
  patchChildren(old, fresh);
  return old;
}
