// Where the data comes from: the worker that served the page, or the page itself in a report.

const REQUEST_TIMEOUT = 10_000;

const POINT_FIELDS = [
  ...["at", "final", "count", "distance", "lower", "upper", "floor", "excess"],
  ...["shift", "shiftFloor", "alerts", "shiftLimit", "detectable", "learning"],
];

const readPoint = (values) => Object.fromEntries(POINT_FIELDS.map((name, at) => [name, values[at]]));

/** It has learned its baseline, and yet no change in this closed window could have raised an alert. */
const isBlind = (point) => point.final && point.learning === false && point.detectable === null;

const seriesKey = ({ monitor, segment }) => JSON.stringify([monitor, segment]);

async function fetchJson(address) {
  const response = await fetch(address, { signal: AbortSignal.timeout(REQUEST_TIMEOUT) });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response.json();
}

// Addresses are relative, so the page also works under a proxy's path prefix.
const workerSource = {
  overview: () => fetchJson("_page/overview"),
  detail({ monitor, segment }, at) {
    const query = Object.entries({ monitor, segment, at }).filter(([, value]) => value !== null);
    return fetchJson(`_page/detail?${new URLSearchParams(query)}`);
  },
};

function reportSource(report) {
  const details = new Map(report.details.map((detail) => [seriesKey(detail), detail]));
  return {
    overview: async () => report.overview,
    detail: async (series) => details.get(seriesKey(series)) ?? null,
  };
}

/** A row for each series, and one for each monitor that has no estimate yet. */
function readRows(overview, monitors) {
  const rows = overview.rows
    .filter((row) => monitors.has(row.monitor))
    .map((row) => ({ ...row, point: readPoint(row.point) }));
  const newest = new Map();
  for (const { monitor, point } of rows) {
    newest.set(monitor, Math.max(point.at, newest.get(monitor) ?? point.at));
  }
  for (const row of rows) {
    // Its monitor has gone on for other segments, further than an open window would explain.
    row.idle = row.point.at < newest.get(row.monitor) - 2 * (monitors.get(row.monitor).window ?? Infinity);
  }
  for (const monitor of monitors.keys()) {
    if (!newest.has(monitor)) rows.push({ monitor, segment: null, point: null, firing: [], trend: [] });
  }
  const aside = new Map(Object.entries(overview.set_aside));
  return rows.map((row) => ({ ...row, spec: monitors.get(row.monitor), aside: aside.get(row.monitor) }));
}

/** The paper's estimators give no noise floor, so their distance stands in for the excess. */
const strength = (row) => row.point?.excess ?? row.point?.distance ?? null;

/** Orders rows by their alerts, then by their strength. */
const urgency = (row) => row.firing.length * 10 + (strength(row) ?? -1);
