// History charts and sparklines, as SVG.

const MARGIN = { left: 42, right: 10, top: 8, bottom: 22 };
const MAX_DRAWN_POINTS = 400;
const TIME_STEPS = [
  ...[1, 2, 5, 10, 15, 30].map((seconds) => seconds * 1000),
  ...[1, 2, 5, 10, 15, 30].map((minutes) => minutes * MINUTE),
  ...[1, 2, 3, 6, 12].map((hours) => hours * HOUR),
  ...[1, 2, 7, 14].map((days) => days * DAY),
];

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].map((factor) => factor * power).find((step) => step >= least);
}

function multiplesBetween(low, high, step) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, n) => (first + n) * step);
}

/** Of each run of points keep the most notable, so that a one-window spike is still drawn. */
function thin(points, field) {
  const run = Math.ceil(points.length / MAX_DRAWN_POINTS);
  const note = (point) => point.alerts.length * 10 + (point[field] ?? 0);
  const kept = [];
  for (let start = 0; start < points.length; start += run) {
    kept.push(points.slice(start, start + run).reduce((a, b) => (note(b) > note(a) ? b : a)));
  }
  return { kept, run };
}

/** Stretches of points with a value and no missing window between them. */
function stretches(points, field, widestStep) {
  const found = [];
  let previous = null;
  for (const point of points.filter((point) => isShown(point[field]))) {
    if (previous === null || point.at - previous.at > widestStep) found.push([]);
    found.at(-1).push(point);
    previous = point;
  }
  return found;
}

function monthTicks(first, last, least) {
  const needed = least / (31 * DAY);
  const step = [1, 2, 3, 6].find((months) => months >= needed) ?? 12 * Math.ceil(needed / 12);
  const monthOf = (time) => 12 * (new Date(time).getUTCFullYear() - 1970) + new Date(time).getUTCMonth();
  return multiplesBetween(monthOf(first), monthOf(last), step)
    .map((month) => Date.UTC(1970, month))
    .filter((time) => time >= first)
    .map((time) => [time, datePart(time).slice(0, 7)]);
}

function timeTicks(monitor, points, [first, last], room) {
  const least = (last - first) / Math.max(Math.floor(room / 95), 1);
  if (!monitor.window) {
    const every = Math.max(Math.ceil(points.length / Math.floor(room / 95)), 1);
    return points.filter((_, index) => index % every === 0).map((point) => [point.at, short(point.count)]);
  }
  const unit = Math.max(least, Math.min(monitor.step, DAY));
  const step = TIME_STEPS.find((candidate) => candidate >= unit);
  if (!step) return monthTicks(first, last, unit);
  const label = (time) => (step % DAY || time % DAY ? clockPart(time, step) : datePart(time));
  return multiplesBetween(first, last, step).map((time) => [time, label(time)]);
}

function pointSummary(monitor, point) {
  return [
    windowName(monitor, point) + (monitor.window && !point.final ? " (open)" : ""),
    !monitor.fields &&
      `Distance ${figure(point.distance)}` +
        (point.lower === point.upper ? "" : ` (${figure(point.lower)} to ${figure(point.upper)})`),
    point.score !== null && `Nearest field: ${shareOfLimit(point.score)} of its limit`,
    !monitor.fields && point.floor !== null && `Noise floor ${figure(point.floor)}`,
    point.shift !== null && `Shift ${figure(point.shift)}`,
    point.shiftLimit !== null && `Alert limit ${figure(point.shiftLimit)}`,
    point.learning && "Still learning",
    monitor.window && plural(point.count, "record"),
    point.expected !== null && `About ${whole(point.expected)} expected`,
    point.alerts.length > 0 && `Alert: ${point.alerts.join(", ")}`,
  ]
    .filter(Boolean)
    .join("\n");
}

/**
 * `field` as a line over the area of `floor` and under `limit`, with alerts shaded and the window on show marked.
 * Values above `ceiling` are drawn at the top.
 */
function historyChart({ monitor, points, shown, field, floor, limit, interval, ceiling = Infinity, width, height }) {
  const { kept, run } = thin(points, field);
  const step = monitor.step ?? 1;
  // A window is drawn over the last step of the time that it covers.
  const offset = monitor.window ? step / 2 : 0;
  const span = [points[0].at - offset - step / 2, points.at(-1).at - offset + step / 2];

  // As in a sparkline, a floor on the scale keeps noise looking small.
  // The limit of a small or early window can be huge, so only the typical one and that on show set the scale.
  const limits = kept.map((p) => p[limit]).filter(isShown).sort((a, b) => a - b);
  const highest = Math.max(
    0.05,
    limits[limits.length >> 1] ?? 0,
    shown[limit] ?? 0,
    ...kept.flatMap((p) => [Math.min(p[field] ?? 0, ceiling), p[floor] ?? 0, interval ? p.upper : 0]),
  );
  const gridStep = roundStep(highest / (height > 140 ? 4 : 2));
  const top = Math.ceil(highest / gridStep) * gridStep;
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const xOfTime = (time) => MARGIN.left + ((right - MARGIN.left) * (time - span[0])) / (span[1] - span[0]);
  const x = (point) => xOfTime(point.at - offset);
  const y = (value) => bottom - ((bottom - MARGIN.top) * Math.min(value, top)) / top;

  const isOpen = (point) => monitor.window && !point.final;
  const closed = kept.filter((point) => !isOpen(point));
  const place = (point, value) => `${x(point).toFixed(1)},${y(value).toFixed(1)}`;
  const trace = (name, draw) => stretches(closed, name, (2 * run - 0.5) * step).map(draw).join("");
  const line = (name) => trace(name, (part) => `M${part.map((p) => place(p, p[name])).join("L")}h0`);
  const area = (upper, lower) =>
    trace(upper, (part) => {
      const back = part.map((p) => place(p, p[lower] ?? 0)).reverse();
      return `M${[...part.map((p) => place(p, p[upper])), ...back].join("L")}Z`;
    });
  const slot = Math.max(xOfTime(span[0] + run * step) - MARGIN.left, 2);
  const column = (point, attributes) =>
    h("rect", { x: x(point) - slot / 2, width: slot, y: MARGIN.top, height: bottom - MARGIN.top, ...attributes });
  const dot = (point, name) =>
    point[field] !== null && h("circle", { class: name, cx: x(point), cy: y(point[field]), r: 3.5 });

  return h(
    "svg",
    { class: `chart ${field}`, viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `History of ${field}` },
    multiplesBetween(0, top, gridStep).map((value) => [
      h("line", { class: "grid", x1: MARGIN.left, x2: right, y1: y(value), y2: y(value) }),
      h("text", { class: "y", x: MARGIN.left - 8, y: y(value) + 4 }, shortNumbers.format(value)),
    ]),
    timeTicks(monitor, points, span, right - MARGIN.left)
      .filter(([time]) => xOfTime(time) < width - 32)
      .map(([time, label]) => h("text", { class: "x", x: xOfTime(time), y: height - 5 }, label)),
    h("g", {}, closed.filter((p) => p.alerts.length).map((p) => column(p, { class: "alerting" }))),
    h("g", {}, limit && closed.filter((p) => p.learning).map((p) => column(p, { class: "learning" }))),
    h("path", { class: "floor", d: area(floor, null) }),
    h("path", { class: "floor-edge", d: line(floor) }),
    limit && h("path", { class: "limit", d: line(limit) }),
    interval && h("path", { class: "interval", d: area("upper", "lower") }),
    h("path", { class: "line", d: line(field) }),
    h("line", { class: "cursor", x1: x(shown), x2: x(shown), y1: MARGIN.top, y2: bottom }),
    h("g", {}, isOpen(points.at(-1)) && dot(points.at(-1), "open"), !isOpen(shown) && dot(shown, "shown")),
    h(
      "g",
      {},
      kept.map((p) => column(p, { class: "target", "data-tip": pointSummary(monitor, p), ...action("pin", p.at) })),
    ),
  );
}

/** The scale reaches at least `least`, which keeps noise flat. */
function sparkline(values, least) {
  const [width, height] = [72, 20];
  const known = values.filter((value) => value !== null);
  const top = Math.max(least, ...known);
  const places = known.map((value, index) => [
    (width - 2 - ((width - 4) * (known.length - 1 - index)) / Math.max(known.length - 1, 1)).toFixed(1),
    (height - 2 - ((height - 4) * value) / top).toFixed(1),
  ]);
  return h(
    "svg",
    { class: "sparkline", width, height, "aria-hidden": "true" },
    places.length > 1 && h("path", { d: `M${places.join("L")}h0` }),
  );
}
