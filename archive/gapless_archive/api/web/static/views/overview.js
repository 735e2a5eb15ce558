// The whole installation: what is wrong, how much is recorded, and who records it.

import { get } from "../api.js";
import { h, update } from "../dom.js";
import { bytes, clock, count, counted, day, duration, milliseconds, percent, rate } from "../format.js";
import { address, badge, card, empty, explanation, name, remember, select, steps, table } from "../parts.js";
import { latest, poll } from "../poll.js";

const SPANS = { "10m": "Last 10 minutes", "1h": "Last hour", "24h": "Last 24 hours", "7d": "Last 7 days" };
const TROUBLES = ["disconnected", "waiting", "quarantined", "degraded", "conflicts", "ambiguous"];
// As the archive judges it.
const BEHIND_MS = 3000;

export function overviewView(parameters, signal) {
  const [top, coverage, workers, side] = [h("div.stack"), h("div.padded"), h("div"), h("div.stack")];
  const next = latest(signal);

  function followCoverage(last) {
    const own = next();
    poll(own, 5000, async () => update(coverage, coverageOf(await get("overview/coverage", { last }, own))));
  }

  const last = Object.hasOwn(SPANS, parameters.get("last")) ? parameters.get("last") : "1h";
  const chooser = select("Time shown", SPANS, last, (chosen) => {
    remember("", { last: chosen });
    followCoverage(chosen);
  });
  followCoverage(last);
  poll(signal, 1500, async () => {
    const overview = await get("overview", {}, signal);
    update(top, headline(overview), overview.findings.map(alarm), tiles(overview));
    update(workers, poolsOf(overview.pools));
    update(side, mastersOf(overview.masters), subscriptionsOf(overview));
  });
  return { title: "Overview", contents: [top, card(["Coverage", chooser], coverage), h("div.split", workers, side)] };
}

function headline({ channels: { wanted, recorded }, findings }) {
  if (!wanted) return h("h1.headline.plain", "No channel is to be recorded. Add a Subscription, or resume one.");
  const tone = recorded < wanted ? "fault" : findings.length ? "warning" : "ok";
  const missing = `${count(wanted - recorded)} of ${counted(wanted, "channel")} not being recorded`;
  return h(`h1.headline.${tone}`, recorded < wanted ? missing : "Every channel is being recorded");
}

const alarm = (finding) => h(`div.finding.${finding.level}`, h("p", finding.summary), steps(finding.steps));

function tiles({ channels, pools }) {
  const updates = pools.flatMap((pool) => pool.workers).reduce((sum, worker) => sum + worker.updates_per_second, 0);
  const report = (name) => address("reports", { name });
  const all = [
    ["Recorded", channels.recorded, address("channels"), ""],
    ["Updates a second", updates, report("top-rates"), ""],
    ["Now disconnected", channels.disconnected, report("disconnected"), "fault"],
    ["Never connected", channels.never_connected, report("never-connected"), "fault"],
    ["Waiting room", channels.waiting, report("waiting"), "warning"],
    ["Quarantined", channels.quarantined, report("quarantined"), "warning"],
    ["Suspended", channels.suspended, address("channels", { state: "Suspended" }), ""],
  ];
  const tile = ([label, number, href, tone]) =>
    h(`a.tile.${number ? tone : "zero"}`, { href }, h("span", label), " ", h("strong", count(number)));
  return h("div.tiles", all.map(tile));
}

function coverageOf({ from_ns, to_ns, coverage, steps: fractions, causes }) {
  if (coverage === null) return empty("No channel has been recorded in this time.");
  const [from, to] = [from_ns, to_ns].map(milliseconds);
  const when = (time) => (to - from > 3.6e6 ? `${day(time)} ${clock(time)}` : clock(time));
  const step = (fraction, index) => {
    const lost = fraction === null || fraction === 1 ? null : `--lost: max(2px, ${100 * (1 - fraction)}%)`;
    const share = fraction === null ? "no channels" : percent(fraction);
    const title = `${when(from + ((to - from) * index) / fractions.length)}: ${share}`;
    return h(fraction === null ? "i.none" : "i", { title, style: lost });
  };
  const cause = (each) => {
    const mean = duration((1000 * each.channel_seconds) / each.channels);
    return h("li", badge(each.cause), ` ${counted(each.channels, "channel")}, ${mean} on average`, explanation(each));
  };
  return h(
    "div.coverage",
    h("strong", percent(coverage)),
    h("div.strip", { role: "img", "aria-label": `Coverage over time: ${percent(coverage)}` }, fractions.map(step)),
    h("ul.causes", causes.length ? causes.map(cause) : h("li.dim", "No gaps.")),
    h("div.ends.dim", h("span", when(from)), h("span", when(to))),
  );
}

function poolsOf(pools) {
  const workers = pools.flatMap((pool) => pool.workers);
  const most = Math.max(1, ...workers.map((worker) => worker.channels));
  const draining = workers.filter((worker) => worker.state === "Draining");
  const left = counted(
    draining.reduce((sum, worker) => sum + worker.channels, 0),
    "channel",
  );
  const drains =
    draining.length > 0 && h("span.toned.warning", `${count(draining.length)} draining, ${left} to hand over`);
  const acquired = (cell) => (worker) => worker.role !== "Process" && cell(worker);
  const poolOf = (worker) => {
    const pool = pools.find((each) => each.workers[0] === worker);
    return pool && [h("b", pool.name), " ", h("span.dim", pool.role === "Acquire" ? "" : pool.role)];
  };
  const columns = [
    ["Pool", poolOf, "nowrap"],
    ["Worker", (worker) => [name(worker.name), " ", h("span.dim", worker.node)]],
    ["State", stateOf, "nowrap"],
    ["Channels", acquired((worker) => count(worker.channels)), "number"],
    [
      "Load",
      acquired((worker) => h("progress", { max: most, value: worker.channels, "aria-label": "Share of channels" })),
    ],
    ["Updates/s", acquired((worker) => rate(worker.updates_per_second)), "number"],
    ["Bytes/s", acquired((worker) => bytes(worker.bytes_per_second)), "number"],
    ["Backlog", acquired((worker) => bytes(worker.unstored_bytes)), "number"],
  ];
  return card(
    ["Pools and workers", drains],
    workers.length ? table(columns, workers) : empty("No worker has registered."),
  );
}

function stateOf(worker) {
  const delay = milliseconds(worker.delay_ns ?? 0);
  return [badge(worker.state), delay > BEHIND_MS && [" ", badge("Behind"), ` ${duration(delay)}`]];
}

function mastersOf(masters) {
  const line = (master) => h("li", name(master.name), badge(master.leader ? "Leader" : "Standby"));
  return card("Masters", masters.length ? h("ul.lines", masters.map(line)) : empty("No Master is running."));
}

function subscriptionsOf({ subscriptions, subscription_count: total }) {
  const troubles = ({ status }) => {
    const found = TROUBLES.filter((kind) => status[kind]).map((kind) => `${count(status[kind])} ${kind}`);
    if (status.source_failure) found.push("edit not in force");
    return status.suspended
      ? badge("Suspended")
      : h("span.toned.warning", [...found, ...(status.pool ? [] : ["no pool"])].join(", "));
  };
  const columns = [
    [
      "Name",
      (each) => [
        h("a", { href: address("channels", { subscription: each.name }) }, each.name),
        " ",
        h("span.dim", each.protocol),
      ],
    ],
    ["Channels", (each) => count(each.status.channels), "number"],
    ["Notes", troubles],
  ];
  const shown =
    total > subscriptions.length && h("span.dim", `${subscriptions.length} of ${count(total)}, troubled first`);
  return card(["Subscriptions", shown], total ? table(columns, subscriptions) : empty("There is none."));
}
