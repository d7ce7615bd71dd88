// One monitor and segment in full, at one window.

function describeMonitor(spec, segment) {
  const slide = spec.slide_text ? `, every ${spec.slide_text}` : "";
  return [
    watchedName(spec),
    segment !== null && `${spec.by} = ${segment}`,
    spec.window ? `${spec.window_text} windows${slide}` : "whole stream",
  ]
    .filter(Boolean)
    .join(" · ");
}

function detailHead({ monitor, segment }, spec, controls) {
  return h(
    "div",
    { class: "card-head detail-head" },
    h("div", {}, h("h2", {}, monitor), h("p", { class: "muted" }, describeMonitor(spec, segment))),
    controls,
  );
}

const emptyPanel = (title, text) => h("div", { class: "empty" }, h("h3", {}, title), h("p", { class: "muted" }, text));

const isLoading = ({ progress }) => progress.estimates === "loading" || progress.earlier === "loading";

/** Why a series has nothing to show. */
function noEstimates({ selected, overview }) {
  if (isLoading(overview)) return emptyPanel("Loading…", "The worker is reading past estimates.");
  if (selected.segment !== null) {
    return emptyPanel("This segment is not here", "It has had no estimate, or is not among those that this page keeps.");
  }
  if (report) return emptyPanel("No estimates", "No record of the file reached this monitor.");
  return emptyPanel(
    "Waiting for the first estimate",
    `It appears here a few seconds after records reach ${topology.topics.join(", ")}. If they are flowing already, ` +
      "look in the worker's log and the rejected topic for records that could not be used.",
  );
}

function noSuchWindow(spec, points, { pinned, overview }) {
  const name = spec.window ? `The window ${windowName(spec, { at: pinned })}` : "That estimate";
  const kept = spec.window ? `It has ${plural(points.length, "window")}, from ${windowName(spec, points[0])} on. ` : "";
  return isLoading(overview)
    ? emptyPanel("Loading…", "The worker is reading past estimates.")
    : emptyPanel(`${name} is not here`, `This page keeps only recent estimates. ${kept}The estimates topic has the rest.`);
}

function windowControls(spec, points, shown, isPinned) {
  const index = points.indexOf(shown);
  const step = (label, name, point) =>
    h("button", { class: "step", "aria-label": name, disabled: !point && "", ...action("pin", point?.at) }, label);
  return h(
    "div",
    { class: "window-controls" },
    h("span", { id: "window-name" }, windowName(spec, shown)),
    spec.window && !shown.final && h("span", { class: "badge" }, "open"),
    step("‹", "Earlier", points[index - 1]),
    step("›", "Later", points[index + 1]),
    h("button", { class: "step", disabled: !isPinned && "", ...action("pin", null) }, "Latest"),
  );
}

function shiftNote(point) {
  if (point.shiftLimit !== null) return `fires from about ${figure(point.shiftLimit)}`;
  return point.shiftFloor !== null && `noise about ${figure(point.shiftFloor)}`;
}

function sightNote(point) {
  if (point.learning) return "still learning";
  return point.detectable !== null && "of records moving";
}

const countNote = (record) => (record?.lost_share ? `${percent(record.lost_share)} lost` : record?.estimator);

const tile = (key, title, value, note) =>
  h("div", { "data-tip": GLOSSARY[key] }, h("dt", {}, title), h("dd", { id: key }, value), h("small", {}, note));

const sightTile = (point) =>
  (point.detectable !== null || point.learning !== null) &&
  tile("detectable", "Can see", isBlind(point) ? "nothing" : roughly(point.detectable), sightNote(point));

const countTile = (point, note) => tile("count", "Records", point.count < 1e7 ? whole(point.count) : short(point.count), note);

function figures(point, record) {
  const interval = point.lower === null ? "" : `${figure(point.lower)} to ${figure(point.upper)}`;
  const isExact = record ? record.exact : point.lower !== null && point.lower === point.upper;
  return h(
    "dl",
    { class: "figures" },
    tile("distance", record?.metric === "l2" ? "L2 distance" : "Distance", figure(point.distance), isExact ? "exact" : interval),
    tile("excess", "Excess", figure(point.excess), point.floor !== null && `over a floor of ${figure(point.floor)}`),
    tile("shift", "Shift", figure(point.shift), shiftNote(point)),
    sightTile(point),
    tile("p_value", "p-value", chance(record?.p_value), isShown(record?.p_value) && "against independence"),
    countTile(point, countNote(record)),
  );
}

const endOf = (event) => Date.parse(event.window_end);

/** The alerts that were firing in a window, each as its `firing` event and any `resolved` one. */
function alertsAt(spec, point, alerts, isLatest) {
  return alerts.filter(({ firing, resolved }) => {
    const { kind } = firing ?? resolved;
    if (kind === "stale" && !resolved) return isLatest;
    if (!spec.window) return point.alerts.includes(kind) && !resolved;
    // One that fired in an open window may be over, or not yet in the record, when that is published.
    if (firing && endOf(firing) === point.at) return true;
    return point.alerts.includes(kind) && !(firing && endOf(firing) > point.at) && !(resolved && endOf(resolved) < point.at);
  });
}

function verdict(point, record) {
  if (point.distance === null || point.floor === null || record?.metric === "l2") return null;
  const chanceAlone = `chance alone would account for ${percent(point.floor)}`;
  return h(
    "p",
    { class: "verdict" },
    record?.p_value > 0.01 || point.excess === 0
      ? `No sign of dependence: the columns are ${percent(point.distance)} from independent, and ${chanceAlone}.`
      : `${percent(point.distance)} of the records would have to move for the columns to be independent; ${chanceAlone}.`,
  );
}

function alertRemark(spec, point, { firing, resolved }, incidents) {
  const { kind } = firing ?? resolved;
  const since = (words, event) => spec.window && endOf(event) && h("strong", {}, `${words} ${windowName(spec, { at: endOf(event) })}. `);
  return h(
    "p",
    { class: classes("notice", resolved ? "past" : "serious") },
    h("span", { class: classes("badge", !resolved && "firing") }, kind),
    " ",
    // The message has the figures of the window in which the alert began.
    firing && [endOf(firing) < point.at && since("Began in", firing), firing.message],
    firing && swapCorrection(firing, incidents),
    // An alert of the open window that is accepted ends with the times of the last closed one.
    resolved && [" ", endOf(resolved) >= point.at && since("Ended in", resolved), resolved.message],
  );
}

function remarks(spec, point, record, alerts, incidents) {
  const untold = point.alerts.filter((kind) => !alerts.some(({ firing, resolved }) => (firing ?? resolved).kind === kind));
  return h(
    "div",
    {},
    alerts.map((alert) => alertRemark(spec, point, alert, incidents)),
    untold.map((kind) => h("p", { class: "notice serious" }, alertBadges([kind]), " This alert was firing in this window.")),
    !alerts.length && !untold.length && !spec.fields && verdict(point, record),
    point.learning &&
      h("p", { class: "notice calm" }, "Still learning how much the records usually move. Until then only a gross change fires."),
    (record?.warnings ?? []).map((warning) => h("p", { class: "notice" }, warning)),
  );
}

const legendKey = (name, label) => h("span", {}, h("i", { class: name }), label);

const chartHead = (title, ...keys) =>
  h("div", { class: "section-head" }, h("h3", {}, title), h("div", { class: "legend" }, keys));

function charts(spec, points, shown, width, trimmed) {
  const common = { monitor: spec, points, shown, width };
  const scope = trimmed ? `, last ${whole(points.length)} estimates` : "";
  return h(
    "div",
    {},
    chartHead(
      `Distance from independence${spec.window ? "" : ", by records counted"}${scope}`,
      points.some((point) => point.lower !== point.upper) && legendKey("interval", "95% interval"),
      legendKey("floor", "noise floor"),
      legendKey("alerting", "alert"),
      spec.window && !points.at(-1).final && legendKey("open", "open window"),
    ),
    historyChart({ ...common, field: "distance", floor: "floor", interval: true, height: 168 }),
    points.some((point) => point.shift !== null) && [
      chartHead(
        "Shift from the reference pattern",
        points.some((point) => point.shiftLimit !== null) && legendKey("limit", "alert limit"),
        points.some((point) => point.learning) && legendKey("learning", "learning"),
      ),
      historyChart({ ...common, field: "shift", floor: "shiftFloor", limit: "shiftLimit", height: 124 }),
    ],
  );
}

function finePrint(record) {
  const facts = [
    isShown(record.mutual_information) && `Mutual information ${figure(record.mutual_information)} nats`,
    isShown(record.cramers_v) && `Cramér's V ${figure(record.cramers_v)}`,
    isShown(record.agreement) && `Agreement ${figure(record.agreement)}`,
    `State ${whole(Math.ceil(record.state_bytes / 1024))}\u00a0KiB`,
    record.since && `Counting since ${record.since}`,
  ];
  return h("p", { class: "muted fine-print" }, facts.filter(Boolean).join(" · "));
}

/** A series' points, and the one on show with its record. That is undefined if the pinned window is not kept. */
function windowOnShow(detail, pinned) {
  const points = detail.points.map(readPoint);
  const newest = points.at(-1);
  const firedIn = (point) => detail.alerts.some(({ firing, resolved }) => firing && !resolved && endOf(firing) === point.at);
  const latest = firedIn(newest) ? newest : (points.findLast((point) => point.final) ?? newest);
  const shown = pinned === null ? latest : points.find((point) => point.at === pinned);
  return { points, shown, isLatest: shown === latest, record: shown && detail.records[shown.at] };
}

function seriesDetail(state, spec, width) {
  const { detail, pinned } = state;
  const { points, shown, isLatest, record } = windowOnShow(detail, pinned);
  if (!shown) {
    const latest = h("button", { class: "step", ...action("pin", null) }, "Latest");
    return [detailHead(detail, spec, latest), noSuchWindow(spec, points, state)];
  }
  const alerts = alertsAt(spec, shown, detail.alerts, isLatest);
  // Only the open window's record can say why it does not close.
  const open = detail.records[points.at(-1).at];
  const lagWarnings = open?.held_back_by && open !== record ? open.warnings.filter((text) => !record?.warnings.includes(text)) : [];
  const top = [
    detailHead(detail, spec, windowControls(spec, points, shown, pinned !== null)),
    spec.fields ? recordFigures(spec, shown, record) : figures(shown, record),
    remarks(spec, shown, record, alerts, state.overview.incidents),
    h("div", {}, lagWarnings.map((warning) => h("p", { class: "notice serious" }, warning))),
  ];
  const notKept = h("p", { class: "muted nothing" }, "The table of this window is no longer kept; only its figures are.");
  if (spec.fields) {
    return [
      top,
      h("div", {}, record ? fieldTable(record, alerts, state) : notKept),
      points.length > 1 && recordCharts(spec, points, shown, width, detail.trimmed),
      record && [leftOut(record, state.pages), finePrint(record)],
    ];
  }
  const events = alerts.map((alert) => alert.firing).filter(Boolean);
  return [
    top,
    record && strataAndUnits(record),
    points.length > 1 && charts(spec, points, shown, width, detail.trimmed),
    record ? [heatmaps(spec, shown, record, events), topCells(record), finePrint(record)] : notKept,
  ];
}
