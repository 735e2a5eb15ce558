// One channel: the archive's diagnosis, its plot, its gaps and its moves.

import { get } from "../api.js";
import { h, update, visible } from "../dom.js";
import { duration, milliseconds, moment } from "../format.js";
import { address, badge, card, channelLink, empty, explanation, name, remember, steps, table } from "../parts.js";
import { plotPanel } from "../plot/panel.js";
import { Range } from "../plot/range.js";
import { poll } from "../poll.js";

// How many gaps and moves a diagnosis lists, and how many are shown on request.
const LISTED = 10;
const MOST = 1000;
const MOVES = [
  ["Time", (move) => moment(move.time_ns), "time"],
  ["State", (move) => badge(move.state)],
  ["Holders", (move) => move.holders.map((holder) => [h("span", holder), " "]), "holders"],
  ["Reason", (move) => move.reason, "dim"],
];

export function channelView(parameters, signal) {
  const channel = parameters.get("name") ?? "";
  const whole = parameters.has("history");
  const [summary, plot, history] = [h("div.split"), h("div"), h("div.split.even")];
  const compare = h("a.button", { href: address("plot", { channel }), hidden: true }, "Plot with others");

  function addPlot() {
    const changed = (view) => {
      remember("channel", { name: channel, history: whole ? "all" : "", ...view });
      compare.href = address("plot", { channel, ...view });
    };
    compare.hidden = false;
    plot.append(plotPanel({ channels: [channel], parameters, signal, changed }));
  }

  async function load() {
    const diagnosis = await get("diagnosis", { channel }, signal);
    update(summary, verdictOf(diagnosis), evidenceOf(diagnosis));
    if (!diagnosis.placement) return;
    if (!plot.firstChild) addPlot();
    const moves = whole ? (await get("moves", { channel, limit: MOST }, signal)).moves : diagnosis.moves;
    const gaps = whole ? (await get("gaps", { channel }, signal)).gaps.slice(-MOST).reverse() : diagnosis.gaps;
    const shown = diagnosis.causes.filter(({ cause }) => gaps.some((gap) => gap.cause === cause));
    const causes = h(
      "ul.causes.padded",
      shown.map((each) => h("li", badge(each.cause), explanation(each))),
    );
    const all = h("a", { href: address("channel", { name: channel, history: "all" }) }, "Show more");
    const more = (list) =>
      whole
        ? list.length === MOST && h("span.dim", `the newest ${MOST}`)
        : list.length === LISTED && all.cloneNode(true);
    update(
      history,
      card(["Gaps", more(gaps)], gaps.length ? [table(gapColumns(diagnosis), gaps), causes] : empty("None.")),
      card(["History of moves", more(moves)], moves.length ? table(MOVES, moves) : empty("None in 30 days.")),
    );
  }

  poll(signal, 2000, load, (message) => update(summary, h("p.empty.toned.fault", message)));
  return {
    title: visible(channel),
    contents: [h("div.title", h("h1", name(channel)), compare), summary, plot, history],
  };
}

function verdictOf({ verdict, findings, near_matches: near }) {
  const advice = steps([verdict, ...findings].flatMap((finding) => finding.steps));
  return h(
    `section.card.verdict.${verdict.level}`,
    { "data-code": verdict.code },
    h(`p.headline.${verdict.level}`, verdict.summary),
    findings.map((finding) => h(`p.finding.${finding.level}`, finding.summary)),
    near.length > 0 && [
      h("h2", "Did you mean"),
      h(
        "ul.near",
        near.map((each) => h("li", channelLink(each))),
      ),
    ],
    advice && [h("h2", "What to do"), advice],
  );
}

function evidenceOf({ evidence }) {
  const lines = evidence.map(({ label, text }) => [h("dt", label), h("dd", text)]);
  return lines.length > 0 && h("section.card", { "aria-label": "Evidence" }, h("dl.evidence", lines));
}

function gapColumns({ channel, now_ns }) {
  const ends = (gap) => [gap.from_ns, gap.to_ns ?? now_ns].map(milliseconds);
  const link = (gap) => {
    const [from, to] = ends(gap);
    // An open gap's end moves, and a link that changes under the pointer is a nuisance.
    const range = gap.to_ns === null ? Range.around(from, from + 60_000) : Range.around(from, to);
    return h("a", { href: address("channel", { name: channel, ...range.parameters() }) }, moment(gap.from_ns, 3));
  };
  const length = (gap) => duration(ends(gap)[1] - ends(gap)[0]) + (gap.to_ns === null ? ", ongoing" : "");
  return [
    ["From", link, "time"],
    ["Length", length, "number"],
    ["Cause", (gap) => badge(gap.cause)],
  ];
}
