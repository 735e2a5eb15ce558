// Finding channels by part of their name.

import { get } from "./api.js";
import { h, update } from "./dom.js";
import { count } from "./format.js";
import { badge, name } from "./parts.js";
import { latest } from "./poll.js";

const SUGGESTIONS = 8;
const TYPING_MS = 120;

/** Words match anywhere, in order, in either case, and may hold * and ?. Text between slashes is an expression. */
export function regexOf(text) {
  const expression = text.trim().match(/^\/(.+)\/$/s);
  if (expression) return `.*(?:${expression[1]}).*`;
  const literal = (word) =>
    word
      .replace(/[\\^$.|+()[\]{}]/g, "\\$&")
      .replaceAll("*", ".*")
      .replaceAll("?", ".");
  return text.trim() && `(?i).*${text.trim().split(/\s+/).map(literal).join(".*")}.*`;
}

/** Calls back once typing has paused, with a signal that further typing aborts. */
export function whenTyped(input, parent, callback) {
  const next = latest(parent);
  input.addEventListener("input", () => {
    const signal = next();
    setTimeout(() => signal.aborted || callback(signal), TYPING_MS);
  });
}

/** A box that suggests names. Enter chooses the marked one, or else the text as it stands. */
export function finder(id, label, choose) {
  const list = h("ul.suggestions", { id, role: "listbox", "aria-label": label, hidden: true });
  const input = h("input", {
    type: "search",
    role: "combobox",
    placeholder: label,
    autocomplete: "off",
    spellcheck: "false",
    maxlength: 1000,
    "aria-label": label,
    "aria-controls": id,
    "aria-expanded": "false",
  });
  let found = [];
  let marked = -1;

  function show(channels, remark) {
    found = channels;
    list.hidden = !found.length && !remark;
    input.setAttribute("aria-expanded", String(!list.hidden));
    input.setAttribute("aria-activedescendant", marked < 0 ? "" : `${id}-${marked}`);
    const option = (channel, index) => {
      const attributes = { id: `${id}-${index}`, role: "option", "aria-selected": String(index === marked) };
      return h("li", attributes, name(channel.name), badge(channel.state));
    };
    update(list, found.map(option), remark && h("li.remark", { role: "presentation" }, remark));
  }

  function take(channel) {
    input.value = "";
    show([]);
    if (channel) choose(channel);
  }

  whenTyped(input, null, async (signal) => {
    const text = input.value;
    const page =
      text.trim() && (await get("channels", { regex: regexOf(text), limit: SUGGESTIONS }, signal).catch(Object));
    if (signal.aborted || input.value !== text || document.activeElement !== input) return;
    const more = page.total - SUGGESTIONS;
    const remark = page.total === 0 ? "No channel matches." : more > 0 && `and ${count(more)} more`;
    show(page.channels ?? [], page.message ?? remark);
  });
  input.addEventListener("input", () => (marked = -1));
  input.addEventListener("blur", () => show([]));
  input.addEventListener("keydown", (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step && found.length) {
      marked = (Math.max(marked, step < 0 ? 0 : -1) + step + found.length) % found.length;
      show(found, list.querySelector(".remark")?.textContent);
    } else if (event.key === "Enter" && !event.isComposing) take(found[marked]?.name ?? input.value.trim());
    else if (event.key === "Escape") take(null);
    else return;
    event.preventDefault();
  });
  // On the press, since a click would come after the box has lost the focus.
  list.addEventListener("mousedown", (event) => {
    event.preventDefault();
    const channel = found[[...list.children].indexOf(event.target.closest("li"))];
    if (channel) take(channel.name);
  });
  return h("div.finder", input, list);
}
