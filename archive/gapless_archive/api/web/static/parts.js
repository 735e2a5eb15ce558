// What several views are made of.

import { queryOf } from "./api.js";
import { h } from "./dom.js";

const TONES = {
  ok: ["Active", "Ready", "Leader", "Succeeded", "CLOSED"],
  note: ["Validating", "Joining", "Running", "Queued", "OPEN", "TO_UPLOAD"],
  warning: ["Waiting", "Draining", "Cancelling", "quarantined", "worker lagged", "unverified", "minor"],
  fault: [
    "Lost",
    "Parked",
    "Behind",
    "source disconnected",
    "worker lost",
    "spool full",
    "batch lost",
    "subscription failed",
    "data lost",
    "major",
    "invalid",
  ],
};

export function address(view, parameters = {}) {
  const query = queryOf(parameters);
  return `#/${view}${query && "?"}${query}`;
}

/** Change the address without a new entry in the history, and without building the view again. */
export const remember = (view, parameters) => history.replaceState(null, "", address(view, parameters));

export const name = (text) => h("bdi.name", text);
export const channelLink = (channel) => h("a", { href: address("channel", { name: channel }) }, name(channel));
const toneOf = (word) => Object.keys(TONES).find((tone) => TONES[tone].includes(word)) ?? "plain";
export const badge = (word) => word && h(`span.badge.${toneOf(word)}`, word);
export const empty = (text) => h("p.empty", text);

export function card(title, ...contents) {
  const [heading, ...beside] = [title].flat();
  return h("section.card", h("div.card-head", h("h2", heading), beside), contents);
}

/** Each column is [title, row => contents, class]. */
export function table(columns, rows) {
  const head = h(
    "tr",
    columns.map(([title, , kind = ""]) => h(`th.${kind}`, { scope: "col" }, title)),
  );
  const body = rows.map((row) =>
    h(
      "tr",
      columns.map(([, cell, kind = ""]) => h(`td.${kind}`, cell(row))),
    ),
  );
  return h("div.scroll", h("table", h("thead", head), h("tbody", body)));
}

export function steps(list) {
  const unique = [...new Map(list.map((step) => [step.text, step])).values()];
  const item = (step) => h("li", withCode(step.text), step.command && h("code.command", step.command));
  return unique.length > 0 && h("ul.steps", unique.map(item));
}

/** What the archive says that a cause means, and what to do about it. */
export function explanation({ meaning, remedy }) {
  const command = remedy.command && h("code.command", remedy.command);
  return h("p.dim", `${meaning[0].toUpperCase()}${meaning.slice(1)}. `, withCode(remedy.text), command);
}

function withCode(text) {
  return text.split("`").map((part, index) => (index % 2 ? h("code", part) : part));
}

export function select(label, options, chosen, onchange) {
  const items = Object.entries(options).map(([value, text]) =>
    h("option", { value, selected: value === chosen }, text),
  );
  return h("select", { "aria-label": label, onchange: (event) => onchange(event.target.value) }, items);
}
