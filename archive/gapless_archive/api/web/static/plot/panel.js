// A plot with its controls: choosing the time, following the present, downloading and sharing.

import { download, queryOf } from "../api.js";
import { h, update } from "../dom.js";
import { clock, day, typedTime, zone } from "../format.js";
import { latest, poll } from "../poll.js";
import { scaleOf, timeChart } from "./chart.js";
import { legendOf } from "./legend.js";
import { Range } from "./range.js";
import { Trace } from "./trace.js";
import { Viewer } from "./viewer.js";

export const MAX_CHANNELS = 8;
const PRESETS = ["1m", "10m", "1h", "6h", "1d", "7d", "30d", "365d"];
const HINT = "Drag to zoom, double-click to zoom out. Keys: ← → pan, + − zoom, [ ] read values, End goes live.";

/** `changed` is told the parameters that would show the same again. With `remove`, channels can be taken out. */
export const plotPanel = (options) => new Panel(options).element;

class Panel {
  #chart = h("div.chart", { tabindex: 0, role: "img", "aria-label": `Plot. ${HINT}` });
  #legend = h("div.scroll");
  #viewing = h("div");
  #remark = h("p.remark", { role: "status" });
  #viewers = new Map();
  #buttons = new Map();
  #inputs = ["From", "To"].map((label) => h("input", { spellcheck: "false", "aria-label": label }));
  #layout = null;
  #draw = null;
  #ends = [0, 0];
  #pointer = null;

  constructor({ channels, parameters, signal, changed, remove }) {
    Object.assign(this, { signal, changed, remove, nextLoad: latest(signal), nextChart: latest(signal) });
    this.traces = channels.map((channel) => new Trace(channel));
    this.logarithmic = parameters.has("log");
    const hint = h("p.hint.dim", h("span", HINT), h("span", `Times are in ${zone()}.`));
    this.element = h(
      "section.card.plot",
      this.#toolbar(),
      this.#remark,
      this.#chart,
      this.#legend,
      this.#viewing,
      hint,
    );
    this.#chart.addEventListener("keydown", (event) => this.#pressed(event));
    this.#chart.addEventListener("dblclick", () => this.#show(this.range.zoomed(3)));
    this.#legend.addEventListener(
      "click",
      ({ target }) => target.dataset.remove && remove(channels[target.dataset.remove]),
    );
    this.#show(Range.of(parameters), parameters.get("at"));
  }

  #toolbar() {
    const button = (label, onclick, more = {}) => {
      this.#buttons.set(label, h("button", { type: "button", onclick, ...more }, label));
      return this.#buttons.get(label);
    };
    const preset = (last) => button(last, () => this.#show(Range.of(new URLSearchParams({ last }))));
    const move = (label, title, change) => button(label, () => this.#show(change()), { title, "aria-label": title });
    const toggleLive = () =>
      this.#show(this.range.live ? this.range.pinned(this.#ends[1]) : new Range(this.range.length));
    const toggleLog = () => {
      this.logarithmic = !this.logarithmic;
      this.#show(this.range, this.at);
    };
    for (const input of this.#inputs) input.addEventListener("change", () => this.#typed());
    return h(
      "div.toolbar",
      h("span.group", { role: "group", "aria-label": "Show the last" }, PRESETS.map(preset)),
      button("Live", toggleLive, { class: "live" }),
      h(
        "span.group",
        move("←", "Earlier", () => this.range.panned(-0.5, this.#ends[1])),
        move("−", "Zoom out", () => this.range.zoomed(2)),
        move("+", "Zoom in", () => this.range.zoomed(0.5)),
        move("→", "Later", () => this.range.panned(0.5, this.#ends[1])),
      ),
      h("span.ends", this.#inputs[0], "–", this.#inputs[1]),
      h(
        "span.summary",
        button("Log", toggleLog, { title: "Logarithmic axes" }),
        button("CSV", () => this.#download(), { title: "Download every sample of this time" }),
        button("Copy link", () => this.#share(), { title: "A link to this very time" }),
      ),
    );
  }

  /** `at` is the time whose waveforms and images are shown. By default it is the end of the range. */
  #show(range, at = null) {
    Object.assign(this, { range, at });
    this.#ends = range.ends(Date.now());
    this.changed(this.#parameters(range));
    const pressed = { Live: range.live, Log: this.logarithmic, [range.parameters().last]: true };
    for (const label of [...PRESETS, "Live", "Log"]) this.#buttons.get(label).ariaPressed = Boolean(pressed[label]);
    update(this.#remark);
    this.element.ariaBusy = true;
    const signal = this.nextLoad();
    // A fixed range is read again too, since a spool or a backfill may bring samples late.
    const period = range.live ? Math.min(Math.max(1000, range.length / 1200), 60_000) : 30_000;
    poll(
      signal,
      period,
      () => this.#load(signal),
      (message) => update(this.#remark, message),
    );
  }

  #parameters(range) {
    return { ...range.parameters(), at: this.at, log: this.logarithmic ? 1 : null };
  }

  async #load(signal) {
    const [from, to] = this.range.ends(Date.now());
    await Promise.all(this.traces.map((trace) => trace.load(from, to, signal)));
    signal.throwIfAborted();
    this.#ends = [from, to];
    this.#arrange();
    this.#draw(from, to);
    this.#point(this.#pointer);
    this.#inputs.forEach((input, end) => {
      if (input !== document.activeElement) input.value = `${day(this.#ends[end])} ${clock(this.#ends[end])}`;
    });
    const at = this.at ?? new Date(to).toISOString();
    await Promise.all([...this.#viewers.values()].map((viewer) => viewer.load(at, signal)));
    this.element.ariaBusy = false;
  }

  /** Units and types are known only once loaded, and may change. */
  #arrange() {
    const layout = JSON.stringify([this.logarithmic, this.traces.map(scaleOf)]);
    if (layout === this.#layout) return;
    this.#layout = layout;
    const signal = this.nextChart();
    const pick = (at) => this.#viewers.size && this.#show(this.range.pinned(this.#ends[1]), at);
    const on = {
      zoom: (from, to) => this.#show(Range.between(from, to)),
      point: (time) => this.#point(time),
      pick: (time) => pick(new Date(time).toISOString()),
    };
    const viewed = this.traces.filter((trace) => !trace.isNumeric);
    this.#viewers = new Map(
      viewed.map((trace) => [trace, new Viewer(trace, this.traces.indexOf(trace), pick, signal)]),
    );
    this.#viewing.replaceChildren(...[...this.#viewers.values()].map((viewer) => viewer.element));
    this.#chart.classList.toggle("low", viewed.length === this.traces.length);
    this.#draw = timeChart(this.#chart, this.traces, this.logarithmic, on, signal);
  }

  #point(time) {
    this.#pointer = time;
    update(this.#legend, legendOf(this.traces, time ?? Infinity, Boolean(this.remove)));
  }

  #pressed(event) {
    const [from, to] = this.#ends;
    const read = (step) =>
      this.#point(Math.min(Math.max((this.#pointer ?? to) + (step * (to - from)) / 100, from), to));
    const action = {
      ArrowLeft: () => this.#show(this.range.panned(-0.25, to)),
      ArrowRight: () => this.#show(this.range.panned(0.25, to)),
      "+": () => this.#show(this.range.zoomed(0.5)),
      "=": () => this.#show(this.range.zoomed(0.5)),
      "-": () => this.#show(this.range.zoomed(2)),
      End: () => this.#show(new Range(this.range.length)),
      "[": () => read(-1),
      "]": () => read(1),
    }[event.key];
    // Many keyboards need a modifier for brackets.
    if (!action || ((event.ctrlKey || event.metaKey || event.altKey) && !"[]".includes(event.key))) return;
    event.preventDefault();
    action();
  }

  #typed() {
    const [from, to] = this.#inputs.map((input) => typedTime(input.value));
    if (from < to) this.#show(Range.between(from, to));
    else update(this.#remark, from >= to ? "The start must be before the end." : "Write a time as 2026-03-01 14:00.");
  }

  async #download() {
    const channel = this.traces.filter((trace) => !trace.error).map((trace) => trace.channel);
    const stem = channel.length === 1 ? channel[0].replace(/[^\p{L}\p{N}]+/gu, "_").slice(0, 100) : "channels";
    const parameters = { channel, ...this.range.pinned(this.#ends[1]).parameters(), format: "csv" };
    update(this.#remark, "Downloading…");
    try {
      await download(channel.length === 1 ? "data" : "series", parameters, `${stem}.csv`, this.signal);
      update(this.#remark);
    } catch (error) {
      update(this.#remark, `The download failed: ${error.message}.`);
    }
  }

  async #share() {
    const [view, query] = location.hash.split("?");
    const kept = new URLSearchParams(query);
    const parameters = {
      name: kept.get("name"),
      channel: kept.getAll("channel"),
      ...this.#parameters(this.range.pinned(this.#ends[1])),
    };
    const link = `${location.origin}${location.pathname}${view}?${queryOf(parameters)}`;
    // Without TLS a browser offers no clipboard, so the link is also shown.
    const copied = await navigator.clipboard?.writeText(link).then(
      () => true,
      () => false,
    );
    const box = h("input.wide", { readonly: true, value: link, "aria-label": "Link" });
    this.#remark.replaceChildren(copied ? "Copied:" : "Copy this:", box);
    box.select();
  }
}
