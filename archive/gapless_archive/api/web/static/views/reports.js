// The reports. The archive says which there are, and what columns each has.

import { get } from "../api.js";
import { h, update } from "../dom.js";
import { bytes, count, moment, rate } from "../format.js";
import { address, badge, channelLink, empty, table } from "../parts.js";
import { poll } from "../poll.js";

const PAGE = 100;
// For each kind of column, its cell and its class.
const KINDS = {
  channel: [channelLink],
  text: [String],
  state: [badge],
  time: [moment, "time"],
  count: [count, "number"],
  rate: [rate, "number"],
  bytes: [bytes, "number"],
};

export function reportsView(parameters, signal) {
  const name = parameters.get("name") || "disconnected";
  const offset = Number(parameters.get("offset")) || 0;
  const [menu, body] = [h("nav.menu", { "aria-label": "Reports" }), h("section.card")];
  const entry = (report) => {
    const attributes = {
      href: address("reports", { name: report.name }),
      "aria-current": report.name === name && "page",
    };
    return h("a", attributes, report.title);
  };

  async function load() {
    if (!menu.firstChild) update(menu, (await get("reports", {}, signal)).reports.map(entry));
    update(body, pageOf(await get(`reports/${encodeURIComponent(name)}`, { offset, limit: PAGE }, signal), offset));
  }

  update(body, empty("Loading…"));
  poll(signal, 5000, load, (message) => update(body, h("p.empty.toned.fault", message)));
  return { title: "Reports", contents: [h("div.sidebar", menu, body)] };
}

function pageOf({ name, title, description, columns, rows, total }, offset) {
  const column = ({ key, title, kind }) => [
    title,
    (row) => row[key] !== null && KINDS[kind][0](row[key]),
    KINDS[kind][1],
  ];
  const link = (text, offset) => h("a.button", { href: address("reports", { name, offset }) }, text);
  const summary = h(
    "span.summary",
    rows.length > 0 && h("span.dim", `${count(offset + 1)}–${count(offset + rows.length)} of ${count(total)}`),
    offset > 0 && link("Previous", Math.max(0, offset - PAGE)),
    offset + PAGE < total && link("Next", offset + PAGE),
  );
  const heading = h("div.toolbar", h("div", h("h1", title), h("p.dim", description)), summary);
  return [heading, rows.length ? table(columns.map(column), rows) : empty("None.")];
}
