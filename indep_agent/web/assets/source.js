// Where the data comes from: the worker that served the page, or the page itself in a report.

const REQUEST_TIMEOUT = 10_000;

const POINT_FIELDS = [
  ...["at", "final", "count", "distance", "lower", "upper", "floor", "excess"],
  ...["shift", "shiftFloor", "alerts", "shiftLimit", "detectable", "learning", "expected", "volumeLimit", "score"],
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

/** How many times its alert limit the worst window of an incident reached. */
function peakOf(incident, details) {
  const [from, until] = [Date.parse(incident.began) || -Infinity, Date.parse(incident.ended) || Infinity];
  const timesLimit = (point) =>
    Math.max(
      point.score ?? 0,
      point.shiftLimit ? point.shift / point.shiftLimit : 0,
      point.volumeLimit ? Math.abs(point.count - point.expected) / Math.max(point.count, point.expected, 1) / point.volumeLimit : 0,
    );
  return incident.series
    .flatMap((series) => details.get(seriesKey(series))?.points ?? [])
    .map(readPoint)
    .filter((point) => from < point.at && point.at <= until)
    .reduce((peak, point) => Math.max(peak, timesLimit(point)), 0);
}

function reportSource(report) {
  const details = new Map(report.details.map((detail) => [seriesKey(detail), detail]));
  const incidents = report.overview.incidents
    .map((incident) => ({ ...incident, peak: peakOf(incident, details) }))
    .sort((a, b) => b.peak - a.peak);
  return {
    overview: async () => ({ ...report.overview, incidents }),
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
  const firing = Map.groupBy(overview.alerts.filter((alert) => !alert.resolved), seriesKey);
  for (const row of rows) {
    const alerts = firing.get(seriesKey(row)) ?? [];
    // These have fired since the row's window closed.
    const early = alerts.filter((alert) => alert.kind === "stale" || Date.parse(alert.fired) > (row.point.final ? row.point.at : 0));
    row.firing = [...new Set([...row.firing, ...early.map((alert) => alert.kind)])];
    row.suspects = alerts.filter((alert) => alert.kind === "field").map((alert) => alert.columns[0]);
    // Its monitor has gone on for other segments, further than an open window would explain.
    row.idle = row.point.at < newest.get(row.monitor) - 2 * (monitors.get(row.monitor).window ?? Infinity);
  }
  for (const monitor of monitors.keys()) {
    if (!newest.has(monitor)) rows.push({ monitor, segment: null, point: null, firing: [], suspects: [], trend: [], scores: [] });
  }
  const aside = new Map(Object.entries(overview.set_aside));
  return rows.map((row) => ({ ...row, spec: monitors.get(row.monitor), aside: aside.get(row.monitor) }));
}

/** The paper's estimators give no noise floor, so their distance stands in for the excess. */
const strength = (row) => row.point?.excess ?? row.point?.distance ?? null;

/** Orders rows by whether they fire, then those of whole records first, then by their strength. */
const urgency = (row) => (row.firing.length ? 10 : 0) + (row.spec.fields && row.point ? 3 : 0) + (strength(row) ?? -1);
