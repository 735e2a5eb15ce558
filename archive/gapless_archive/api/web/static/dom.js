// Building and updating elements. Strings only ever become text nodes and attribute values.

const UNSEEN = /(?!\n)[\p{C}\p{Zl}\p{Zp}]/gu;

/** With control and formatting characters as escapes, so that no name can hide or reorder what is around it. */
export function visible(text) {
  return String(text).replace(UNSEEN, (character) => `\\u{${character.codePointAt(0).toString(16)}}`);
}

/** As in h("a.name", {href}, "text"). Attributes are optional, and those named on... are listeners. */
export function h(selector, ...contents) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.filter(Boolean).join(" ");
  const attributes = contents[0]?.constructor === Object ? contents.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value === true) element.setAttribute(name, "");
    else if (value !== false && value != null) set(element, name, value);
  }
  element.append(...nodes(contents));
  return element;
}

function set(element, name, value) {
  // The Content-Security-Policy allows the property, and not the attribute.
  if (name === "style") element.style.cssText = value;
  else element.setAttribute(name, value);
}

function nodes(contents) {
  return contents
    .flat(Infinity)
    .filter((each) => each != null && each !== false && each !== "")
    .map((each) => (each instanceof Node ? each : document.createTextNode(visible(each))));
}

/** Replace what an element holds, keeping the nodes that are alike, and so the focus and any selected text.
 *  A kept node keeps its listeners: listen on the parent instead. */
export function update(parent, ...contents) {
  const wanted = nodes(contents);
  const present = [...parent.childNodes];
  wanted.forEach((node, index) => (present[index] ? become(present[index], node) : parent.append(node)));
  for (const node of present.slice(wanted.length)) node.remove();
}

function become(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (old.nodeName !== fresh.nodeName) return old.replaceWith(fresh);
  if (old instanceof Text) return void (old.data = fresh.data);
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) set(old, name, value);
  update(old, [...fresh.childNodes]);
}
