// Drawing with uPlot, which its own script has made a global. No other module uses it.

import { visible } from "../dom.js";
import { figure } from "../format.js";
import { colour } from "../theme.js";

const FONT = "12px system-ui, sans-serif";
const EXPAND_NULLS = 2;
// For each size of step in seconds: its label, and a second line when the year, month, day, hour or minute changes.
const DATE = "\n{YYYY}-{MM}-{DD}";
const TIME_LABELS = [
  [365 * 86400, "{YYYY}", null, null, null, null, null, null, 1],
  [28 * 86400, "{YYYY}-{MM}", null, null, null, null, null, null, 1],
  [86400, "{MM}-{DD}", "\n{YYYY}", null, null, null, null, null, 1],
  [60, "{HH}:{mm}", DATE, null, DATE, null, null, null, 1],
  [1, "{HH}:{mm}:{ss}", DATE, null, DATE, null, null, null, 1],
  [0.001, "{mm}:{ss}.{fff}", `${DATE} {HH}h`, null, `${DATE} {HH}h`, `${DATE} {HH}h`, null, null, 1],
];

const seriesColour = (index) => colour(`series-${index}`);

function axis(more) {
  const line = () => colour("grid");
  return {
    font: FONT,
    labelFont: FONT,
    stroke: () => colour("dim"),
    grid: { stroke: line, width: 1 },
    ticks: { stroke: line, width: 1, size: 4 },
    ...more,
  };
}

function valueAxis(units, labels, more) {
  const text = (tick) => (tick === null ? "" : labels.length ? visible(labels[tick] ?? tick) : figure(tick, 14));
  const size = (_, texts) => 16 + 7 * Math.min(18, Math.max(3, ...(texts ?? []).map((each) => each.length)));
  const steps = labels.length ? { incrs: [1, 2, 5, 10, 100, 1000, 10_000, 100_000] } : {};
  return axis({
    label: visible(units) || null,
    labelSize: 18,
    values: (_, ticks) => ticks.map(text),
    size,
    ...steps,
    ...more,
  });
}

/** With a margin, and never so narrow that a double cannot step through it. */
function padded(low, high) {
  if (!(low <= high)) return [0, 1];
  const size = Math.max(Math.abs(low), Math.abs(high));
  const margin = high > low ? Math.max((high - low) * 0.08, size * 1e-12) : size * 0.05 || 1;
  return [low - margin, high + margin];
}

function create(element, options, data, signal) {
  const size = () => ({ width: element.clientWidth, height: element.clientHeight });
  const plot = new uPlot({ legend: { show: false }, padding: [10, 30, 0, 4], ...size(), ...options }, data, element);
  const watcher = new ResizeObserver(() => plot.setSize(size()));
  watcher.observe(element);
  addEventListener("theme", () => plot.redraw(), { signal });
  signal.addEventListener("abort", () => {
    watcher.disconnect();
    plot.destroy();
  });
  return plot;
}

/** Traces with the same units share an axis. */
export const scaleOf = (trace) => `y ${trace.labels.length ? trace.labels : trace.units}`;

/** Returns a function that draws the traces as they now are. `on` has zoom(from, to), point(time) and pick(time). */
export function timeChart(element, traces, logarithmic, on, signal) {
  const isLog = (trace) => logarithmic && !trace.labels.length;
  const shown = (trace, value) => (isLog(trace) && !(value > 0) ? null : value);
  const groups = [...Map.groupBy(traces, scaleOf)];
  let ends = [0, 1];

  function rangeOf(members) {
    let [low, high] = [Infinity, -Infinity];
    for (const point of members.flatMap((trace) => [...trace.points, ...trace.strays])) {
      for (const value of [point.y, point.low, point.high, members[0].isNumeric ? null : 0]) {
        if (shown(members[0], value) != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
      }
    }
    if (!isLog(members[0])) return padded(low, high);
    return low <= high ? [10 ** Math.floor(Math.log10(low)), 10 ** Math.floor(Math.log10(high) + 1)] : [1, 10];
  }

  const scale = (members) => ({ distr: isLog(members[0]) ? 3 : 1, range: () => rangeOf(members) });
  const axisOf = ([key, members], index) => {
    const own =
      groups.length > 1 && members.length === 1 ? { stroke: () => seriesColour(traces.indexOf(members[0])) } : {};
    const further = index ? { grid: { show: false } } : {};
    return valueAxis(members[0].units, members[0].labels, { scale: key, side: index % 2 ? 1 : 3, ...own, ...further });
  };
  const seriesOf = (trace, index) => ({
    scale: scaleOf(trace),
    stroke: () => seriesColour(index),
    width: 1.5,
    paths: uPlot.paths.stepped({ align: 1 }),
    points: { show: false },
  });
  const timeAt = (left) => 1000 * plot.posToVal(left, "x");
  const plot = create(
    element,
    {
      scales: {
        x: { range: () => ends },
        ...Object.fromEntries(groups.map(([key, members]) => [key, scale(members)])),
      },
      axes: [axis({ values: TIME_LABELS, space: 90, size: 42 }), ...groups.map(axisOf)],
      series: [{}, ...traces.map(seriesOf)],
      cursor: { y: false, points: { show: false }, drag: { setScale: false, dist: 5 }, bind: { dblclick: () => null } },
      hooks: {
        drawAxes: [
          (u) => clipped(u, () => (shadeGaps(u, traces), traces.forEach((trace, i) => spread(u, trace, i, shown)))),
        ],
        setCursor: [(u) => on.point(u.cursor.left >= 0 ? timeAt(u.cursor.left) : null)],
        setSelect: [
          (u) => {
            if (u.select.width > 4) on.zoom(timeAt(u.select.left), timeAt(u.select.left + u.select.width));
            u.setSelect({ width: 0, height: 0 }, false);
          },
        ],
      },
    },
    [[], ...traces.map(() => [])],
    signal,
  );
  plot.over.addEventListener("click", (event) => on.pick(timeAt(event.offsetX)));

  return (from, to) => {
    ends = [from / 1000, to / 1000];
    const tables = traces.map((trace) => [
      increasing(trace.points),
      trace.points.map((point) => shown(trace, point.y)),
    ]);
    // The ends keep uPlot drawing axes and gaps where there are no samples.
    const all = [...tables, [ends]];
    // A null must reach over the times of the other traces, or the line would begin again at the first of them.
    plot.setData(
      uPlot.join(
        all,
        all.map((table) => table.map(() => EXPAND_NULLS)),
      ),
    );
  };
}

/** In seconds. Points at one time are set a microsecond apart, or joining would keep only the last. */
function increasing(points) {
  let last = -Infinity;
  return points.map((point) => (last = Math.max(point.x / 1000, last + 1e-6)));
}

function clipped({ ctx, bbox }, draw) {
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  draw();
  ctx.restore();
}

function pixelOf(plot, time) {
  const { left, width } = plot.bbox;
  return Math.min(Math.max(plot.valToPos(time / 1000, "x", true), left), left + width);
}

/** Each trace with gaps has a lane at the top, which says whose gap it is. The shortest gap is still two pixels wide. */
function shadeGaps(plot, traces) {
  const { ctx, bbox } = plot;
  const unit = devicePixelRatio;
  const gapped = traces.filter((trace) => trace.gaps.length);
  Object.assign(ctx, { font: `${11 * unit}px system-ui, sans-serif`, textAlign: "left", textBaseline: "top" });
  gapped.forEach((trace, lane) => {
    const top = bbox.top + 20 * unit * lane;
    const [shade, edge] = [colour("fault"), traces.length > 1 ? seriesColour(traces.indexOf(trace)) : colour("fault")];
    let free = 0;
    for (const gap of trace.gaps) {
      const left = pixelOf(plot, gap.from);
      const width = Math.max(pixelOf(plot, Math.min(gap.to, Date.now())) - left, 2 * unit);
      Object.assign(ctx, { fillStyle: shade, globalAlpha: 0.13 / gapped.length }).fillRect(
        left,
        bbox.top,
        width,
        bbox.height,
      );
      Object.assign(ctx, { fillStyle: edge, globalAlpha: 1 }).fillRect(left, top, width, 3 * unit);
      const room = ctx.measureText(gap.cause).width + 10 * unit;
      const start = Math.min(left, bbox.left + bbox.width - room);
      if (start < free) continue;
      ctx.fillText(gap.cause, start + 5 * unit, top + 7 * unit);
      free = start + room;
    }
  });
}

/** Each bin's least and greatest value, behind the line of its mean, and a dot for each point in a gap. */
function spread(plot, trace, index, shown) {
  Object.assign(plot.ctx, { fillStyle: seriesColour(index), globalAlpha: 0.35 });
  for (const { x, low, high } of [...trace.points, ...trace.strays]) {
    if (shown(trace, low) == null || high == null) continue;
    const [top, bottom] = [high, low].map((value) => plot.valToPos(value, scaleOf(trace), true));
    const [left, right] = [x, x + trace.binWidth].map((time) => Math.round(pixelOf(plot, time)));
    plot.ctx.fillRect(left, top, Math.max(1, right - left), bottom - top);
  }
  const size = 3 * devicePixelRatio;
  plot.ctx.globalAlpha = 1;
  for (const { x, y } of trace.strays) {
    if (shown(trace, y) == null) continue;
    plot.ctx.fillRect(pixelOf(plot, x) - size / 2, plot.valToPos(y, scaleOf(trace), true) - size / 2, size, size);
  }
}

/** Returns a function that draws an array against its index. `point` is told the index under the pointer. */
export function waveformChart(element, units, index, point, signal) {
  const plot = create(
    element,
    {
      scales: { x: { time: false }, y: { range: (_, low, high) => padded(low ?? NaN, high) } },
      axes: [axis({ size: 28 }), valueAxis(units, [])],
      series: [{}, { stroke: () => seriesColour(index), width: 1.25, points: { fill: () => seriesColour(index) } }],
      cursor: { y: false },
      hooks: { setCursor: [(u) => point(u.cursor.idx)] },
    },
    [[], []],
    signal,
  );
  return (values) => {
    const zoomed = values.length > 1 && values.length === plot.data[0].length && { ...plot.scales.x };
    plot.setData([values.map((_, position) => position), values]);
    if (zoomed?.min != null) plot.setScale("x", { min: zoomed.min, max: zoomed.max });
  };
}
