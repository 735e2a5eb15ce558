// What each trace says at one time.

import { h } from "../dom.js";
import { clock, counted, day, duration, moment, SEVERITIES } from "../format.js";
import { badge, channelLink } from "../parts.js";

export function legendOf(traces, time, removable) {
  const row = (trace, index) => {
    const remove = { type: "button", "data-remove": index, "aria-label": `Remove ${trace.channel}` };
    const [value, when] = readingOf(trace, trace.at(time));
    return h(
      "tr",
      h(
        "td",
        h(`i.swatch.series-${index}`),
        channelLink(trace.channel),
        " ",
        h("span.dim", trace.metadata.description),
      ),
      h("td.value", value),
      h("td.time.dim", when),
      removable && h("td.number", h("button.quiet", remove, "×")),
    );
  };
  return h("table.legend", h("tbody", traces.map(row)));
}

function readingOf(trace, point) {
  if (trace.error) return [h("span.toned.fault", trace.error)];
  if (point?.gap) return [["gap ", badge(point.gap)]];
  if (point?.value === undefined && point?.count === undefined) return [h("span.dim", "no sample")];
  const value = [trace.text(point).trim(), " ", badge(SEVERITIES[point.severity])];
  if (point.count === undefined) return [value, moment(point.time_ns, 9)];
  return [
    value,
    `${counted(point.count, "sample")} in ${duration(trace.binWidth)} at ${day(point.x)} ${clock(point.x)}`,
  ];
}
