// The channel search. The archive filters and pages, so the browser never holds more than one page.

import { get } from "../api.js";
import { h, update } from "../dom.js";
import { regexOf, whenTyped } from "../finder.js";
import { counted, rate } from "../format.js";
import { address, badge, channelLink, empty, remember, select, table } from "../parts.js";
import { MAX_CHANNELS } from "../plot/panel.js";
import { latest, poll } from "../poll.js";

const PAGE = 100;
const STATES = ["Active", "Validating", "Waiting", "Suspended", "Removed", "Unlisted"];
const COLUMNS = [
  ["Channel", (channel) => channelLink(channel.name)],
  ["State", (channel) => [badge(channel.state), channel.quarantined && [" ", badge("quarantined")]], "nowrap"],
  ["Subscription", (channel) => channel.subscription],
  ["Holders", (channel) => channel.holders.join(", ")],
  ["Updates/s", (channel) => channel.updates_per_second > 0 && rate(channel.updates_per_second), "number"],
  ["Reason", (channel) => channel.reason, "dim"],
];

export function channelsView(parameters, signal) {
  const chosen = Object.fromEntries(
    ["q", "state", "subscription", "after"].map((key) => [key, parameters.get(key) ?? ""]),
  );
  const [results, summary] = [h("div"), h("span.summary", { role: "status" })];
  const next = latest(signal);

  function search() {
    const own = next();
    const { q, ...filters } = chosen;
    const load = async () => show(await get("channels", { ...filters, regex: regexOf(q), limit: PAGE }, own));
    poll(own, 5000, load, (message) => {
      update(summary);
      update(results, h("p.empty.toned.fault", message));
    });
  }

  function show({ channels, total, next: after }) {
    const link = (text, href) => h("a.button", { href }, text);
    const plot = address("plot", { channel: channels.map((channel) => channel.name) });
    update(
      summary,
      h("span.dim", counted(total, "channel"), chosen.subscription && ` of ${chosen.subscription}`),
      chosen.subscription && link("All Subscriptions", address("channels", { q: chosen.q, state: chosen.state })),
      total > 0 && total <= MAX_CHANNELS && link("Plot these", plot),
      chosen.after && link("First page", address("channels", { ...chosen, after: "" })),
      after && link("Next page", address("channels", { ...chosen, after })),
    );
    const why =
      chosen.q.trim() && h("a", { href: address("channel", { name: chosen.q.trim() }) }, "Look for near matches");
    update(results, channels.length ? table(COLUMNS, channels) : h("p.empty", "No channel matches. ", why));
  }

  function change(changes) {
    Object.assign(chosen, changes, { after: "" });
    remember("channels", chosen);
    search();
  }

  const input = h("input.wide", {
    type: "search",
    value: chosen.q,
    autofocus: true,
    spellcheck: "false",
    maxlength: 1000,
    placeholder: "Parts of a name, with * and ?, or a /regular expression/",
    "aria-label": "Filter by name",
  });
  whenTyped(input, signal, () => change({ q: input.value }));
  const states = { "": "Any state", ...Object.fromEntries(STATES.map((state) => [state, state])) };
  const bar = h(
    "div.toolbar",
    input,
    select("State", states, chosen.state, (state) => change({ state })),
    summary,
  );
  search();
  return { title: "Channels", contents: [h("h1", "Channels"), h("section.card", bar, results)] };
}
