// Small helpers. Strings always enter the page as text nodes, never as markup.
function make(tagAndClasses, properties = {}, ...children) {
  const [tag, ...classes] = tagAndClasses.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  element.append(...children);
  return Object.assign(element, properties);
}

function shape(tagAndClasses, attributes = {}, ...children) {
  const [tag, ...classes] = tagAndClasses.split(".");
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  element.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const number = (value) => value.toLocaleString("en-US");
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const decimal = (value) => (Number.isSafeInteger(value) ? `${value}` : `${+value.toPrecision(7)}`);

function unpack(base64) {
  const bytes = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate")));
}

// Appends the first few items, and a button for more. `render` gives the nodes of one item.
function appendSome(parent, items, few, render, from = 0) {
  const end = items.length <= from + few + 2 ? items.length : from + few;
  for (let index = from; index < end; index++) parent.append(...render(items[index], index));
  if (end === items.length) return parent;
  const more = make("button.more", {}, `${number(items.length - end)} more`);
  more.onclick = () => {
    const place = parent.children.length - 1;
    more.remove();
    appendSome(parent, items, 4 * few, render, end);
    const first = parent.children[place];
    (first.querySelector("button") ?? first).focus();
  };
  parent.append(more);
  return parent;
}

function nameButton(node, pick) {
  return make(`button.name.${node.op}`, { onclick: () => pick(node) }, node.name);
}
