// Figures and times as text. Times are shown in the browser's zone.

const two = (number) => String(number).padStart(2, "0");

export const count = (number) => Number(number).toLocaleString("en-US", { maximumFractionDigits: 0 });
export const rate = (number) => (number < 100 ? String(Number(number.toPrecision(3))) : count(number));
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export function bytes(number) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(Number(number), 1)) / 10), units.length - 1);
  const scaled = Number(number) / 1024 ** power;
  return `${scaled.toFixed(power && scaled < 100 ? 1 : 0)} ${units[power]}`;
}

/** Rounded down, so that only the whole shows 100%. */
export const percent = (fraction) => `${Math.floor(fraction * 1e5) / 1e3}%`;

export function duration(milliseconds) {
  const seconds = Math.max(0, milliseconds) / 1000;
  for (const [unit, size] of [
    ["days", 86400],
    ["h", 3600],
    ["min", 60],
  ]) {
    if (seconds >= 2 * size) return `${count(Math.floor(seconds / size))} ${unit}`;
  }
  return `${seconds.toFixed(seconds < 1 ? 2 : seconds < 10 ? 1 : 0)} s`;
}

/** Milliseconds, which is as near as a double comes. */
export const milliseconds = (nanoseconds) => Number(nanoseconds) / 1e6;

export function clock(time) {
  const date = new Date(time);
  return `${two(date.getHours())}:${two(date.getMinutes())}:${two(date.getSeconds())}`;
}

export function day(time) {
  const date = new Date(time);
  return `${date.getFullYear()}-${two(date.getMonth() + 1)}-${two(date.getDate())}`;
}

function split(nanoseconds) {
  const fraction = ((BigInt(nanoseconds) % 10n ** 9n) + 10n ** 9n) % 10n ** 9n;
  return [Number((BigInt(nanoseconds) - fraction) / 10n ** 6n), String(fraction).padStart(9, "0")];
}

/** With that many digits of the second, all exact. */
export function moment(nanoseconds, digits = 0) {
  const [time, fraction] = split(nanoseconds);
  return `${day(time)} ${clock(time)}${digits ? "." : ""}${fraction.slice(0, digits)}`;
}

/** For the archive: ISO 8601, to the nanosecond. */
export function iso(nanoseconds) {
  const [time, fraction] = split(nanoseconds);
  return new Date(time).toISOString().replace(".000", `.${fraction}`);
}

/** Milliseconds, or NaN. Without an offset it is in the browser's zone. */
export function typedTime(text) {
  const form = /^(\d{4}-\d\d-\d\d)(?:[ T](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[+-]\d\d:\d\d)?)?$/;
  const [, date, time = "00:00", offset = ""] = text.trim().match(form) ?? [];
  // Date.parse would take 30 February for a day in March.
  return date && day(`${date}T12:00`) === date ? Date.parse(`${date}T${time}${offset}`) : NaN;
}

export function zone() {
  const offset = -new Date().getTimezoneOffset();
  const size = Math.abs(offset);
  return offset ? `UTC${offset > 0 ? "+" : "−"}${two(Math.floor(size / 60))}:${two(size % 60)}` : "UTC";
}

/** A computed number, such as a mean or a tick. */
export function figure(number, digits = 7) {
  const rounded = Number(Number(number).toPrecision(digits));
  const size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e10) ? rounded.toExponential() : String(rounded);
}

export const SEVERITIES = ["", "minor", "major", "invalid"];
