// One channel over a range, as points to draw. Times here are milliseconds, but for those that end in _ns.

import { get } from "../api.js";
import { figure, milliseconds } from "../format.js";

// Past this many samples, the archive is asked for bins, which keep spikes.
const MAX_SAMPLES = 8000;
const BINS = 800;
const NUMBER = /^(bool|enum|u?int\d+|float\d+)$/;
const isoOf = (time) => new Date(time).toISOString();

/** A point has `x`, and `y` unless the line breaks there. It is a sample (`value`, `time_ns`, `severity`), a bin
 *  (`low`, `high`, `count`), or a `gap`. */
export class Trace {
  metadata = {};
  type = null;
  points = [];
  // Points that lie in a gap, and so are on no line.
  strays = [];
  gaps = [];
  binWidth = 0;
  error = "";
  #describedAt = -Infinity;

  constructor(channel) {
    this.channel = channel;
  }

  /** Other values are shown one at a time, and the plot has their rate. */
  get isNumeric() {
    return this.type === null || NUMBER.test(this.type);
  }

  get units() {
    return this.isNumeric ? (this.metadata.units ?? "") : "updates/s";
  }

  get labels() {
    return this.type === "bool" ? ["false", "true"] : this.type === "enum" ? (this.metadata.labels ?? []) : [];
  }

  async load(from, to, signal) {
    try {
      await this.#describe(signal);
      const range = { channel: this.channel, from: isoOf(from), to: isoOf(to) };
      const [found, lost] = await Promise.all([this.#read(range, to - from, signal), get("gaps", range, signal)]);
      signal.throwIfAborted();
      const end = (gap) => (gap.to_ns === null ? Infinity : milliseconds(gap.to_ns));
      const confirmed = new Set(lost.confirmed_ns);
      this.gaps = lost.gaps.map((gap) => ({
        from: milliseconds(gap.from_ns),
        to: end(gap),
        cause: gap.cause,
        confirmed: confirmed.has(gap.to_ns),
      }));
      this.points = broken(found.points, this.gaps, from, Math.min(to, Date.now()), found.binWidth, found.doubted);
      const inGap = ({ x }) => x >= from && this.gaps.some((gap) => gap.from <= x && x < gap.to);
      this.strays = this.isNumeric ? found.points.filter(inGap) : [];
      this.binWidth = found.binWidth;
      this.error = "";
    } catch (error) {
      if (![400, 404, 503].includes(error.status)) throw error;
      Object.assign(this, { error: error.message, points: [], strays: [], gaps: [] });
    }
  }

  /** The point that holds at a time. */
  at(time) {
    return this.points.findLast((point) => point.x <= time);
  }

  /** A point's value with its units. A sample's is exact, as stored. */
  text(point) {
    if (point.count !== undefined) {
      const spread = point.low < point.high ? ` (${figure(point.low)} to ${figure(point.high)})` : "";
      return point.y === null ? "no number" : `${figure(point.y, this.isNumeric ? 7 : 3)} ${this.units}${spread}`;
    }
    const { value } = point;
    if (typeof value === "object") return "not a number";
    if (this.type === "enum" && this.labels[value]) return `${this.labels[value]} (${value})`;
    if (typeof value !== "number" || Number.isInteger(value)) return `${value} ${this.units}`;
    return `${figure(value, this.type === "float32" ? 7 : 17)} ${this.units}`;
  }

  async #describe(signal) {
    if (this.type !== null && performance.now() - this.#describedAt < 30_000) return;
    const { channel } = this;
    const asked = [get("channel", { channel }, signal), get("values", { channel, column: "type" }, signal)];
    const [details, newest] = await Promise.all(asked);
    [this.metadata, this.type, this.#describedAt] = [details.metadata ?? {}, newest.type[0], performance.now()];
  }

  async #read(range, length, signal) {
    if (!this.isNumeric)
      return ratesOf(await get("bins", { ...range, bins: Math.min(120, Math.ceil(length / 2000)) }, signal));
    const before = get("values", { channel: range.channel, at: range.from, gaps: true, column: "severity" }, signal);
    const [first, data] = await Promise.all([
      before,
      get("data", { ...range, column: "severity", limit: MAX_SAMPLES }, signal),
    ]);
    // The value that was already there when the range began, unless a gap lies between.
    const [earlier] = first.time_ns[0] === null ? [] : samplesOf(first);
    const [carried, doubted] = earlier && !first.gap[0] ? [[earlier]] : [[], earlier];
    if (!data.truncated) return { points: [...carried, ...samplesOf(data)], binWidth: 0, doubted };
    const bins = await get("bins", { ...range, bins: BINS }, signal);
    return { points: [...carried, ...binsOf(bins)], binWidth: milliseconds(bins.width_ns), doubted };
  }
}

function finite(value) {
  const number = value === null || value === "" || typeof value === "object" ? NaN : Number(value);
  return Number.isFinite(number) ? number : null;
}

function samplesOf({ time_ns, value, severity }) {
  return time_ns.map((time, i) => ({
    x: milliseconds(time),
    y: finite(value[i]),
    time_ns: time,
    value: value[i],
    severity: severity[i],
  }));
}

function binsOf({ time_ns, count, min, max, mean, severity }) {
  const bin = (time, i) => ({
    x: milliseconds(time),
    y: finite(mean[i]),
    low: finite(min[i]),
    high: finite(max[i]),
    count: count[i],
    severity: severity[i],
  });
  return time_ns.map(bin).filter((point) => point.count);
}

function ratesOf({ time_ns, count, width_ns }) {
  const binWidth = milliseconds(width_ns);
  return {
    points: time_ns.map((time, i) => ({ x: milliseconds(time), y: (1000 * count[i]) / binWidth, count: count[i] })),
    binWidth,
  };
}

/** A value holds until the next, and to the end of the range, but never into a gap. It holds again after one that is
 *  `confirmed`, and so does `doubted`, a value from before the range. */
export function broken(points, gaps, from, to, binWidth = 0, doubted = undefined) {
  const line = [];
  const add = (point) => line.push({ ...point, x: Math.max(point.x, from, line.at(-1)?.x ?? from) });
  let next = 0;
  for (const gap of gaps) {
    while (next < points.length && points[next].x < gap.from) add(points[next++]);
    if (line.length) add({ ...line.at(-1), x: gap.from });
    add({ x: gap.from, y: null, gap: gap.cause });
    // What is stamped inside a gap is the value that the source gave on connecting. It is known from the gap's end.
    let restated;
    while (next < points.length && points[next].x < gap.to) {
      const point = points[next++];
      if (point.x + binWidth >= gap.to || !binWidth) restated = point;
    }
    if (gap.confirmed) restated ??= points[next - 1] ?? doubted;
    if (gap.to <= to) add(restated ? { ...restated, x: gap.to } : { x: gap.to, y: null });
  }
  points.slice(next).forEach(add);
  if (line.length && line.at(-1).x < to) add({ ...line.at(-1), x: to });
  return line;
}
