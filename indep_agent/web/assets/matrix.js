// The strength of every watched pair of columns, as a triangle.

const MAX_MATRIX_COLUMNS = 16;
const STRENGTH_SHADES = [0.01, 0.03, 0.07, 0.15, 0.3, 0.5];

const pairKey = (a, b) => JSON.stringify([a, b].sort());

/** For each pair of columns the row that most deserves a look, and for each column the best of its pairs. */
function strongestPairs(rows) {
  const pairs = new Map();
  const columns = new Map();
  for (const row of rows) {
    const [a, b, third] = row.spec.columns;
    if (!row.point || row.spec.fields || third !== undefined || a === b) continue;
    const held = pairs.get(pairKey(a, b));
    if (!held || urgency(row) > urgency(held)) pairs.set(pairKey(a, b), row);
    for (const name of [a, b]) columns.set(name, Math.max(urgency(row), columns.get(name) ?? -1));
  }
  return { pairs, columns };
}

function strengthShade(excess) {
  const level = STRENGTH_SHADES.filter((least) => excess >= least).length;
  return level ? `under-${level}` : "even";
}

function matrixCell(row, selected) {
  if (!row) return h("td", { class: "unwatched" });
  const value = strength(row);
  const name = classes(
    "choice",
    strengthShade(value),
    row.firing.length && "blamed",
    selected && seriesKey(row) === seriesKey(selected) && "selected",
  );
  const tip = `${rowName(row)}\n${row.spec.columns.join(" × ")}\nExcess ${figure(value)}`;
  return h(
    "td",
    { class: name, "data-tip": tip, ...action("select", row.monitor, row.segment) },
    h("span", {}, value === null ? UNDEFINED : value.toFixed(2)),
  );
}

function pairMatrix(rows, selected) {
  const { pairs, columns } = strongestPairs(rows);
  if (pairs.size < 2) return null;
  const order = new Map([...new Set(rows.flatMap((row) => row.spec.columns))].map((name, at) => [name, at]));
  const names = [...columns.keys()]
    .sort((a, b) => columns.get(b) - columns.get(a))
    .slice(0, MAX_MATRIX_COLUMNS)
    .sort((a, b) => order.get(a) - order.get(b));
  const across = names.slice(0, -1);
  const longest = Math.max(...across.map((name) => name.length));
  const heading = (scope, name) => h("th", { scope, "data-tip": name }, h("span", {}, name));
  const scope = columns.size > names.length ? `, for ${names.length} of ${columns.size} columns` : "";
  return [
    h(
      "div",
      { class: "card-head" },
      h("h2", {}, "Pairs"),
      h("span", { class: "muted" }, `Excess in the latest window${scope}`),
    ),
    h(
      "table",
      { class: classes("heatmap matrix", longest * across.length > 70 && "upright", across.length > 11 && "dense") },
      names.slice(1).map((name, index) =>
        h(
          "tr",
          {},
          heading("row", name),
          across.map((other, at) => (at > index ? h("td", {}) : matrixCell(pairs.get(pairKey(name, other)), selected))),
        ),
      ),
      h("tr", {}, h("td", {}), across.map((name) => heading("col", name))),
    ),
  ];
}
