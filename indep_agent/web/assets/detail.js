// One monitor and segment in full, at one window.

function describeMonitor(spec, segment) {
  const slide = spec.slide_text ? `, every ${spec.slide_text}` : "";
  return [
    spec.columns.join(" × "),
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

function waiting(topology, isReport) {
  const topics = topology.topics.join(", ");
  return h(
    "div",
    { class: "empty" },
    h("h3", {}, isReport ? "No estimates" : "Waiting for the first estimate"),
    h(
      "p",
      { class: "muted" },
      isReport
        ? "No record of the file reached this monitor."
        : `It appears here a few seconds after records reach ${topics}. If they are flowing already, ` +
            "look in the worker's log and the rejected topic for records that could not be used.",
    ),
  );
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

function figures(point, record) {
  const tile = (key, title, value, note) =>
    h("div", { "data-tip": GLOSSARY[key] }, h("dt", {}, title), h("dd", { id: key }, value), h("small", {}, note));
  const interval = point.lower === null ? "" : `${figure(point.lower)} to ${figure(point.upper)}`;
  const isExact = record ? record.exact : point.lower !== null && point.lower === point.upper;
  return h(
    "dl",
    { class: "figures" },
    tile("distance", record?.metric === "l2" ? "L2 distance" : "Distance", figure(point.distance), isExact ? "exact" : interval),
    tile("excess", "Excess", figure(point.excess), point.floor !== null && `over a floor of ${figure(point.floor)}`),
    tile("shift", "Shift", figure(point.shift), shiftNote(point)),
    (point.detectable !== null || point.learning !== null) &&
      tile("detectable", "Can see", isBlind(point) ? "nothing" : roughly(point.detectable), sightNote(point)),
    tile("p_value", "p-value", chance(record?.p_value), isShown(record?.p_value) && "against independence"),
    tile("count", "Records", point.count < 1e7 ? whole(point.count) : short(point.count), countNote(record)),
  );
}

/** The firing events of the alerts that cover a window. */
function eventsAt(spec, point, alerts) {
  const endOf = (event) => Date.parse(event.window_end);
  const covers = ({ firing, resolved }) =>
    spec.window ? endOf(firing) <= point.at && !(resolved && endOf(resolved) <= point.at) : !resolved;
  return alerts
    .filter((alert) => alert.firing && point.alerts.includes(alert.firing.kind) && covers(alert))
    .map((alert) => alert.firing);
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

function remarks(spec, point, record, events) {
  const message = (kind) => {
    const event = events.find((event) => event.kind === kind);
    if (!event) return "This alert is firing.";
    // The message has the figures of the window in which the alert began.
    const at = Date.parse(event.window_end);
    return [at < point.at && h("strong", {}, `Began in ${windowName(spec, { at })}. `), event.message];
  };
  return h(
    "div",
    {},
    point.alerts.length
      ? point.alerts.map((kind) => h("p", { class: "notice serious" }, alertBadges([kind]), " ", message(kind)))
      : verdict(point, record),
    point.learning &&
      h("p", { class: "notice calm" }, "Still learning how much this table usually moves. Until then only a gross change fires."),
    (record?.warnings ?? []).map((warning) => h("p", { class: "notice" }, warning)),
  );
}

function charts(spec, points, shown, width, trimmed) {
  const key = (name, label) => h("span", {}, h("i", { class: name }), label);
  const head = (title, ...keys) =>
    h("div", { class: "section-head" }, h("h3", {}, title), h("div", { class: "legend" }, keys));
  const common = { monitor: spec, points, shown, width };
  const scope = trimmed ? `, last ${whole(points.length)} estimates` : "";
  return h(
    "div",
    {},
    head(
      `Distance from independence${spec.window ? "" : ", by records counted"}${scope}`,
      points.some((point) => point.lower !== point.upper) && key("interval", "95% interval"),
      key("floor", "noise floor"),
      key("alerting", "alert"),
      spec.window && !points.at(-1).final && key("open", "open window"),
    ),
    historyChart({ ...common, field: "distance", floor: "floor", interval: true, height: 168 }),
    points.some((point) => point.shift !== null) && [
      head(
        "Shift from the reference pattern",
        points.some((point) => point.shiftLimit !== null) && key("limit", "alert limit"),
        points.some((point) => point.learning) && key("learning", "learning"),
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

function seriesDetail(detail, spec, pinned, width) {
  const points = detail.points.map(readPoint);
  const latest = points.findLast((point) => point.final) ?? points.at(-1);
  const shown = points.find((point) => point.at === pinned) ?? latest;
  const record = detail.records[shown.at];
  const events = eventsAt(spec, shown, detail.alerts);
  // Only the open window's record can say why it does not close.
  const open = detail.records[points.at(-1).at];
  const lagWarnings = open?.held_back_by && open !== record ? open.warnings.filter((text) => !record?.warnings.includes(text)) : [];
  return [
    detailHead(detail, spec, windowControls(spec, points, shown, shown.at === pinned)),
    figures(shown, record),
    remarks(spec, shown, record, events),
    h("div", {}, lagWarnings.map((warning) => h("p", { class: "notice serious" }, warning))),
    points.length > 1 && charts(spec, points, shown, width, detail.trimmed),
    record
      ? [heatmaps(spec, shown, record, events), topCells(record), finePrint(record)]
      : h("p", { class: "muted nothing" }, "The table of this window is no longer kept; only its figures are."),
  ];
}
