// The time that a plot shows: a length that ends now and moves on, or two fixed ends. All in milliseconds.

const UNITS = { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000 };
const LONGEST = 50 * 365 * UNITS.d;
const LATEST = Date.UTC(2200, 0);
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

export class Range {
  /** Without an end, it is live. */
  constructor(length, end = null) {
    this.length = clamp(Math.round(length), end === null ? 1000 : 2, LONGEST);
    this.end = end === null ? null : clamp(Math.round(end), -LONGEST, LATEST);
  }

  static between = (from, to) => new Range(to - from, to);

  static around(from, to) {
    const margin = Math.max(to - from, 2000);
    return Range.between(from - margin, to + margin);
  }

  /** From `from` and `to`, or else `last`, such as 10m. */
  static of(parameters) {
    const [from, to] = ["from", "to"].map((name) => Date.parse(parameters.get(name)));
    const [, number = 10, unit = "m"] = parameters.get("last")?.match(/^(\d+)([dhms])$/) ?? [];
    return from < to ? Range.between(from, to) : new Range(number * UNITS[unit]);
  }

  get live() {
    return this.end === null;
  }

  ends(now) {
    return [(this.end ?? now) - this.length, this.end ?? now];
  }

  pinned(now) {
    return new Range(this.length, this.end ?? now);
  }

  panned(fraction, now) {
    return new Range(this.length, (this.end ?? now) + fraction * this.length);
  }

  zoomed(factor) {
    return new Range(this.length * factor, this.live ? null : this.end + (this.length * (factor - 1)) / 2);
  }

  parameters() {
    if (!this.live) {
      const [from, to] = this.ends().map((time) => new Date(time).toISOString());
      return { from, to };
    }
    const unit = Object.keys(UNITS).find((each) => this.length % UNITS[each] === 0) ?? "s";
    return { last: `${Math.round(this.length / UNITS[unit])}${unit}` };
  }
}
