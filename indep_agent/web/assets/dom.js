// Building and updating elements. Strings only ever become text nodes or attribute values, never markup.

const SVG_TAGS = new Set(["svg", "g", "path", "rect", "line", "circle", "text"]);

const isShown = (value) => value !== null && value !== undefined && value !== false;

// Control characters and direction marks in the data would hide or reorder the text around them.
const UNSAFE = /[\x00-\x09\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/g;
const printable = (text) => text.replace(UNSAFE, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`);

function h(tag, attributes, ...children) {
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (isShown(value)) element.setAttribute(name, value);
  }
  const nodes = children.flat(Infinity).filter(isShown);
  element.append(...nodes.map((node) => (typeof node === "string" ? printable(node) : node)));
  return element;
}

const classes = (...names) => names.filter(Boolean).join(" ");

/** Attributes that make an element call one of the page's actions when it is clicked. */
const action = (name, ...values) => ({ "data-action": JSON.stringify([name, ...values]) });

/** Give an element new content, keeping the nodes that match so that focus and scrolling survive. */
function show(id, ...children) {
  patchChildren(document.getElementById(id), h("div", {}, children));
}

function patchChildren(current, wanted) {
  const nodes = [...wanted.childNodes];
  nodes.forEach((node, index) => {
    const old = current.childNodes[index];
    if (!old) current.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (!old.isEqualNode(node)) patch(old, node);
  });
  while (current.childNodes.length > nodes.length) current.lastChild.remove();
}

function patch(current, wanted) {
  if (current.nodeType === Node.TEXT_NODE) {
    current.data = wanted.data;
    return;
  }
  for (const name of current.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) current.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (current.getAttribute(name) !== value) current.setAttribute(name, value);
  }
  patchChildren(current, wanted);
}

function followPointerWithTooltip() {
  const tooltip = document.getElementById("tooltip");
  const follow = (event) => {
    const text = event.target.closest?.("[data-tip]")?.getAttribute("data-tip");
    tooltip.hidden = !text;
    if (!text) return;
    tooltip.textContent = printable(text);
    const room = document.documentElement;
    const left = Math.min(event.clientX + 14, room.clientWidth - tooltip.offsetWidth - 8);
    const fitsBelow = event.clientY + 18 + tooltip.offsetHeight < room.clientHeight;
    tooltip.style.left = `${Math.max(left, 8)}px`;
    tooltip.style.top = `${event.clientY + (fitsBelow ? 18 : -10 - tooltip.offsetHeight)}px`;
  };
  document.addEventListener("pointermove", follow);
  // A finger does not hover.
  document.addEventListener("pointerup", follow);
  document.addEventListener("scroll", () => (tooltip.hidden = true), true);
}
