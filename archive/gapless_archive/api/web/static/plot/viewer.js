// One sample at a time of a channel whose values are not numbers: a waveform, an image, text or a structure.

import { get } from "../api.js";
import { h, update } from "../dom.js";
import { figure, iso, moment, SEVERITIES } from "../format.js";
import { badge, empty, name } from "../parts.js";
import { latest } from "../poll.js";
import { waveformChart } from "./chart.js";
import { drawImage, layoutOf, shapeOf } from "./image.js";

const MAX_TEXT = 20_000;

export class Viewer {
  #caption = h("span.dim");
  #readout = h("span.readout");
  #body = h("div");
  #form = null;
  #draw = null;
  #sample = null;

  /** `stepped` is told the time of the sample that the user steps to. */
  constructor(trace, index, stepped, signal) {
    Object.assign(this, { trace, index, nextForm: latest(signal) });
    const step = (label, direction) => {
      const onclick = async () => {
        if (!this.#sample) return;
        const at = iso(BigInt(this.#sample.time_ns) + BigInt(direction));
        const found = await get("take", { channel: trace.channel, at, count: direction }, signal).catch(() => null);
        if (found?.time_ns.length) stepped(iso(found.time_ns[0]));
      };
      return h("button", { type: "button", onclick }, label);
    };
    const buttons = h("span.summary", this.#readout, step("Previous sample", -1), step("Next sample", 1));
    this.element = h("div.viewer", h("div.toolbar", name(trace.channel), this.#caption, buttons), this.#body);
  }

  /** Show the last sample at or before a time, which is ISO 8601. */
  async load(at, signal) {
    const found = await get(
      "values",
      { channel: this.trace.channel, at, gaps: true, column: ["severity", "type"] },
      signal,
    );
    const sample = Object.fromEntries(Object.entries(found).map(([column, [cell]]) => [column, cell]));
    const isNew = !this.#form || sample.time_ns !== this.#sample?.time_ns;
    this.#sample = sample.time_ns === null ? null : sample;
    if (isNew) this.#show(sample);
    const shape = sample.type?.endsWith("[]")
      ? `${sample.type.slice(0, -2)}[${shapeOf(sample.value).join(" × ")}]`
      : sample.type;
    const doubt = sample.gap && [" before a gap: ", badge(sample.gap)];
    update(
      this.#caption,
      this.#sample && [`${shape} at ${moment(sample.time_ns, 9)} `, badge(SEVERITIES[sample.severity]), doubt],
    );
  }

  #show({ type, value, time_ns }) {
    const numbers = type?.endsWith("[]") && type !== "string[]";
    const isWaveform = numbers && shapeOf(value).length === 1;
    const form = time_ns === null ? "none" : isWaveform ? "waveform" : numbers && layoutOf(value) ? "image" : "text";
    if (form !== this.#form) this.#draw = this.#build((this.#form = form), this.nextForm());
    this.#draw(value);
  }

  #build(form, signal) {
    const holder = h(`div.${form}`);
    this.#body.replaceChildren(holder);
    update(this.#readout);
    if (form === "none") return () => update(holder, empty("It has no sample at or before this time."));
    if (form === "image") return this.#buildImage(holder);
    if (form === "text") return (value) => update(holder, h("pre", { tabindex: 0 }, textOf(value)));
    const units = this.trace.metadata.units ?? "";
    const point = (index) =>
      update(this.#readout, index != null && `[${index}] ${this.#sample?.value[index]} ${units}`);
    const draw = waveformChart(holder, units, this.index, point, signal);
    return (values) => draw(values.map((value) => (Number.isFinite(Number(value)) ? Number(value) : null)));
  }

  #buildImage(holder) {
    const onmousemove = (event) => {
      const x = Math.min(canvas.width - 1, Math.floor((event.offsetX * canvas.width) / canvas.clientWidth));
      const y = Math.min(canvas.height - 1, Math.floor((event.offsetY * canvas.height) / canvas.clientHeight));
      if (x >= 0 && y >= 0) update(this.#readout, `[${y}, ${x}] ${layoutOf(this.#sample.value)[2](y, x).join(", ")}`);
    };
    const canvas = h("canvas", { role: "img", "aria-label": `Image of ${this.trace.channel}`, onmousemove });
    const scale = h("div.scale.dim");
    holder.append(canvas, scale);
    return (value) => {
      const [low, high] = drawImage(canvas, value);
      update(scale, low <= high && [figure(high), shapeOf(value).length === 2 && h("i"), figure(low)]);
    };
  }
}

function textOf(value) {
  const text = typeof value === "string" ? value : JSON.stringify(value, null, 2);
  return text.length > MAX_TEXT ? `${text.slice(0, MAX_TEXT)}\n… The rest is in the CSV.` : text;
}
