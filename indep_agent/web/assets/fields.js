// A monitor of whole records: its fields, its volume, its closest pairs and what it leaves out.

const FIELDS_PER_PAGE = 12;
const PAIRS_PER_PAGE = 8;
const LEFT_OUT_PER_PAGE = 5;
// A broken field can pass its limit a hundred times over, which would flatten the rest of the chart.
const HIGHEST_SCORE_DRAWN = 3;

const missingShare = (share) => (share === 0 ? "0%" : percent(share).replace("under ", "<"));
const pooledBadge = () => h("span", { class: "badge", "data-tip": GLOSSARY.pooled }, "pooled");

function recordFigures(spec, point, record) {
  const expected = point.expected !== null && `${point.final ? "" : "so far; "}${short(point.expected)} expected`;
  const unwatched = Object.keys(record?.left_out ?? {}).length;
  return h(
    "dl",
    { class: "figures" },
    tile("field-count", "Fields", record ? whole(record.fields.length) : UNDEFINED, unwatched > 0 && `${whole(unwatched)} left out`),
    countTile(point, record?.lost_share ? countNote(record) : expected),
    spec.unique && tile("repeats", "Repeats", isShown(record?.repeats) ? missingShare(record.repeats) : UNDEFINED, `of ${spec.unique}`),
    sightTile(point),
    point.volumeLimit !== null && tile("volume-limit", "Can see a fall of", roughly(point.volumeLimit), "in volume"),
  );
}

/** For each field that had an alert in the window, whether that is still firing or has ended. */
function alertStates(record, alerts) {
  const states = new Map((record.firing_fields ?? []).map((name) => [name, "firing"]));
  for (const { firing, resolved } of alerts) {
    const { kind, columns } = firing ?? resolved;
    if (kind === "field") states.set(columns[0], resolved ? "fired" : "firing");
  }
  return states;
}

function fieldState(field, record, states) {
  if (states.has(field.name)) {
    return h("span", { class: `badge ${states.get(field.name) === "firing" ? "firing" : "stopped"}` }, states.get(field.name));
  }
  if (record.learning) return h("span", { class: "badge learning" }, "learning");
  if (field.score === null) return null;
  if (field.score <= 1) return h("span", { class: "badge quiet" }, "quiet");
  const tip = "Over its limit, with no alert of its own. Another field may explain that, or it has not lasted.";
  return h("span", { class: "badge warning", "data-tip": tip }, "disturbed");
}

function scoreBar(score) {
  if (score === null) return UNDEFINED;
  const bar = (name, share) => h("rect", { class: name, width: `${100 * Math.min(share, 1)}%`, height: 6, rx: 3 });
  return [h("svg", { class: "bar", "aria-hidden": "true" }, bar("track", 1), bar(score > 1 ? "full" : "part", score)), shareOfLimit(score)];
}

function fieldRow(field, record, states) {
  const values = field.pooled ? "pooled" : plural(field.values, "value");
  return h(
    "tr",
    {},
    h(
      "td",
      { class: "name" },
      h("b", {}, field.name),
      h("small", { "data-tip": field.pooled && GLOSSARY.pooled }, field.type ? `${field.type} · ${values}` : "absent"),
    ),
    h("td", { class: "status" }, fieldState(field, record, states)),
    h(
      "td",
      { class: "number missing" },
      missingShare(field.missing),
      field.usual_missing !== null && h("small", {}, `usually ${missingShare(field.usual_missing)}`),
    ),
    h("td", { class: "number score" }, scoreBar(field.score)),
  );
}

function fieldTable(record, alerts, { fieldFilter, pages }) {
  if (!record.fields.length) return h("p", { class: "muted nothing" }, record.count > 0 ? "No field is watched in this window." : "This window has no records.");
  const states = alertStates(record, alerts);
  // Calm fields stay in the order of their names, so that rows hold still.
  const concern = (field) => (states.has(field.name) ? 2 : Number(field.score > 1));
  const fields = record.fields
    .filter((field) => matches(fieldFilter, [field.name]))
    .sort((a, b) => concern(b) - concern(a) || byName(a.name, b.name));
  const { page, shown } = paged(fields, pages.fields, FIELDS_PER_PAGE);
  return [
    h(
      "div",
      { class: "section-head" },
      h("h3", {}, "Fields"),
      (record.fields.length > FIELDS_PER_PAGE || fieldFilter !== "") &&
        h("input", { id: "field-filter", type: "search", value: fieldFilter, placeholder: "Find a field", "aria-label": "Find a field" }),
    ),
    h(
      "table",
      { class: "list", id: "fields" },
      h(
        "thead",
        {},
        h(
          "tr",
          {},
          h("th", {}, "Field"),
          h("th", {}, "State"),
          h("th", { class: "number" }, "Missing"),
          h("th", { class: "number", "data-tip": GLOSSARY.score }, "Of its limit"),
        ),
      ),
      h("tbody", {}, shown.map((field) => fieldRow(field, record, states))),
    ),
    !fields.length && h("p", { class: "muted nothing" }, "No field has such a name."),
    pager("fields", page, FIELDS_PER_PAGE, fields.length),
  ];
}

function recordCharts(spec, points, shown, width, trimmed) {
  if (!spec.window) return null;
  const common = { monitor: spec, width, height: 124 };
  const scored = points.map((point) => ({ ...point, scoreLimit: point.score === null ? null : 1 }));
  return h(
    "div",
    {},
    chartHead(
      `Records in a window${trimmed ? `, last ${whole(points.length)} windows` : ""}`,
      legendKey("expected", "expected"),
      legendKey("alerting", "alert"),
      points.some((point) => point.learning) && legendKey("learning", "learning"),
      !points.at(-1).final && legendKey("open", "open window"),
    ),
    historyChart({ ...common, points, shown, field: "count", limit: "expected" }),
    points.some((point) => point.score !== null) && [
      chartHead("The field nearest its limit", legendKey("limit", "alert limit")),
      historyChart({
        ...common,
        points: scored,
        shown: scored[points.indexOf(shown)],
        field: "score",
        limit: "scoreLimit",
        ceiling: HIGHEST_SCORE_DRAWN,
      }),
    ],
  );
}

function leftOut(record, pages) {
  const reasons = Object.entries(record.left_out ?? {});
  const { page, shown } = paged(reasons, pages.leftOut, LEFT_OUT_PER_PAGE);
  return (
    reasons.length > 0 &&
    h(
      "div",
      { id: "left-out" },
      h("div", { class: "section-head" }, h("h3", {}, "Left out")),
      h("ul", { class: "alerts" }, shown.map(([name, why]) => h("li", {}, h("b", {}, name), h("p", {}, why)))),
      pager("leftOut", page, LEFT_OUT_PER_PAGE, reasons.length),
    )
  );
}

function closestPairs({ detail, pinned, fieldFilter, pages }) {
  const { record } = windowOnShow(detail, pinned);
  if (!record?.pairs.length) return null;
  const pairs = record.pairs.filter((pair) => pair.columns.some((name) => matches(fieldFilter, [name])));
  const { page, shown } = paged(pairs, pages.pairs, PAIRS_PER_PAGE);
  const heading = (key, title) => h("th", { class: "number", "data-tip": GLOSSARY[key] }, title);
  const row = (pair) =>
    h(
      "tr",
      {},
      h("td", { class: "name" }, h("span", {}, pair.columns.join(" × "), pair.pooled && [" ", pooledBadge()])),
      h("td", { class: "number" }, figure(pair.distance)),
      h("td", { class: "number" }, figure(pair.noise_floor)),
      h("td", { class: "number" }, h("span", { class: `ratio ${strengthShade(pair.excess)}` }, figure(pair.excess))),
    );
  return [
    h("div", { class: "card-head" }, h("h2", {}, "Closest pairs"), h("span", { class: "muted" }, `${rowName(detail)}, in the window on show`)),
    h(
      "table",
      { class: "list", id: "pairs" },
      h("thead", {}, h("tr", {}, h("th", {}, "Fields"), heading("distance", "Distance"), heading("noise_floor", "Floor"), heading("excess", "Excess"))),
      h("tbody", {}, shown.map(row)),
    ),
    pager("pairs", page, PAIRS_PER_PAGE, pairs.length),
  ];
}
