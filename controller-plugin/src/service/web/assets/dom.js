// Builds and updates elements. A string only ever becomes a text node or the value of an attribute,
// so nothing that a user wrote can become markup.

export const byId = (id) => document.getElementById(id);

// Children may be nested in arrays. Those that are false, null or empty are left out.
const present = (children) => children.flat(Infinity).filter(Boolean);

export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...present(children));
  return element;
}

export function withAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

// Makes an SVG element.
export function shape(tag, attributes, text) {
  const element = withAttributes(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes);
  if (text !== undefined) element.textContent = text;
  return element;
}

// Gives `parent` these children, and keeps the nodes that it can. A refresh therefore takes away
// neither the keyboard's focus nor selected text. The children must have no event handlers.
export function update(parent, ...children) {
  const wanted = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  const existing = [...parent.childNodes];
  wanted.forEach((node, n) => (existing[n] ? patch(existing[n], node) : parent.append(node)));
  existing.slice(wanted.length).forEach((node) => node.remove());
}

function patch(old, node) {
  if (old.isEqualNode(node)) return;
  if (old instanceof Element && old.cloneNode().isEqualNode(node.cloneNode())) {
    update(old, [...node.childNodes]);
  } else {
    old.replaceWith(node);
  }
}
