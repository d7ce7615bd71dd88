// The masthead, notices, the table of monitors and the list of alerts.

const ROWS_PER_PAGE = 15;
const ALERTS_PER_PAGE = 5;
const MOST_NOTICES = 4;

const byName = new Intl.Collator("en", { numeric: true }).compare;
const rowName = (row) => (row.segment === null ? row.monitor : `${row.monitor} ${row.segment}`);

// No figure goes into this order, so that rows hold still under the pointer.
function concern(row) {
  if (row.firing.length || row.aside || row.held_back_by) return 2 + row.firing.length;
  return row.point && !row.idle ? Number(row.warned || isBlind(row.point)) : -1;
}

const TABLE_COLUMNS = [
  { key: "name", title: "Monitor" },
  { key: "status", title: "Status", value: concern },
  { key: "trend", title: "Trend", class: "widest-only", fixed: true },
  { key: "excess", title: "Excess", class: "number", value: strength },
  { key: "shift", title: "Shift", class: "number", value: (row) => row.point?.shift },
  { key: "detectable", title: "Sees", class: "number wide-only", value: (row) => row.point?.detectable },
  { key: "count", title: "Records", class: "number widest-only", value: (row) => row.point?.count },
];

function sortRows(rows, { key, descending }) {
  const { value } = TABLE_COLUMNS.find((column) => column.key === key);
  const sign = descending ? -1 : 1;
  const names = (a, b) => byName(rowName(a), rowName(b));
  if (!value) return rows.toSorted((a, b) => sign * names(a, b));
  const undefinedLast = (row) => sign * (value(row) ?? sign * Number.MAX_VALUE);
  return rows.toSorted((a, b) => undefinedLast(a) - undefinedLast(b) || !a.spec.fields - !b.spec.fields || names(a, b));
}

/** Whether each word of a filter is in one of the texts. */
function matches(filter, texts) {
  const searched = texts.join(" ").toLowerCase();
  return filter.toLowerCase().split(/\s+/).every((word) => searched.includes(word));
}

const filterRows = (rows, filter) =>
  rows.filter((row) => matches(filter, [rowName(row), ...(row.spec.fields ?? row.spec.columns), ...row.suspects, ...row.firing]));

function watchedName({ fields, columns }) {
  if (!fields) return columns.join(" × ");
  return fields.length ? plural(fields.length, "field") : "all fields";
}

const alertBadges = (kinds) => kinds.map((kind) => h("span", { class: "badge firing" }, kind));

function masthead(topology, rows, connection) {
  const firing = rows.filter((row) => row.firing.length).length;
  const segments = rows.filter((row) => row.segment !== null).length;
  const learning = rows.filter((row) => row.point?.learning).length;
  const facts = [
    plural(topology.monitors.length, "monitor"),
    segments && plural(segments, "segment"),
    learning && `${whole(learning)} still learning`,
  ];
  return [
    h(
      "svg",
      { class: "logo", viewBox: "0 0 9 9", "aria-hidden": "true" },
      h("path", { d: "M0 0h4v4H0zM5 5h4v4H5z" }),
      h("path", { d: "M5 0h4v4H5zM0 5h4v4H0z", opacity: 0.35 }),
    ),
    h("span", { class: "product" }, "indep-agent"),
    h("h1", {}, topology.name),
    h("span", { class: "muted facts" }, facts.filter(Boolean).join(" · ")),
    h("span", { class: "muted", id: "zone" }, "Times in UTC"),
    firing > 0 && h("span", { class: "badge firing", id: "firing-count" }, `${whole(firing)} alerting`),
    h("span", { class: `connection ${connection.toLowerCase().replace(" ", "-")}`, id: "connection" }, connection),
  ];
}

/** What keeps monitors from reporting: as this worker knows it, and as the other workers' records say. */
function stoppages({ notices = [], rows, set_aside = {} }) {
  const isNew = (words) => !notices.some((text) => text.includes(words));
  const holders = new Set(rows.map((row) => row.held_back_by).filter(Boolean));
  const all = [
    ...notices,
    ...[...holders].filter(isNew).map((place) => `The partition ${place} keeps windows from closing.`),
    ...Object.keys(set_aside).map((name) => `The monitor ${name} is set aside`).filter(isNew).map((text) => `${text}.`),
  ];
  return all.length > MOST_NOTICES ? [...all.slice(0, MOST_NOTICES), `And ${whole(all.length - MOST_NOTICES)} more.`] : all;
}

function notices({ overview, connection, unknownLink }) {
  const notice = (level, text) => h("p", { class: `notice ${level}` }, text);
  return [
    connection === "Disconnected" &&
      notice("serious", "The worker does not answer. These are the last figures it gave; still trying."),
    connection === "No Kafka" &&
      notice("serious", "The worker cannot reach Kafka, so nothing is being watched. These are its last figures."),
    unknownLink && notice("", unknownLink),
    (overview.problems ?? []).map((problem) => notice("serious", `This worker is unhealthy: ${problem}`)),
    stoppages(overview).map((text) => notice("serious", text)),
    overview.unseen_fields?.length > 0 &&
      notice("", `No record has had these fields: ${overview.unseen_fields.join(", ")}. Check their spelling.`),
    overview.segments_left_out &&
      notice("", "There are more segments than this page keeps. It shows those that fire, and those updated last."),
  ];
}

function pager(name, page, size, total) {
  if (total <= size) return null;
  const last = Math.min((page + 1) * size, total);
  const turn = (label, to, allowed) =>
    h("button", { class: "step", disabled: !allowed && "", ...action("turn", name, to) }, label);
  return h(
    "div",
    { class: "pager" },
    h("span", { class: "muted" }, `${whole(page * size + 1)}–${whole(last)} of ${whole(total)}`),
    turn("Previous", page - 1, page > 0),
    turn("Next", page + 1, last < total),
  );
}

function paged(items, wantedPage, size) {
  const page = Math.max(Math.min(wantedPage ?? 0, Math.ceil(items.length / size) - 1), 0);
  return { page, shown: items.slice(page * size, (page + 1) * size) };
}

function columnHeading(column, sort) {
  const direction = sort.descending ? "descending" : "ascending";
  return h(
    "th",
    { class: column.class, "aria-sort": sort.key === column.key && direction },
    column.fixed
      ? column.title
      : h("button", { "data-tip": GLOSSARY[column.key], ...action("sort", column.key) }, column.title),
  );
}

function statusOf(row) {
  if (row.aside) return h("span", { class: "badge stopped" }, "set aside");
  if (row.firing.length) return alertBadges(row.firing);
  if (!row.point) return h("span", { class: "badge" }, "no data");
  if (row.held_back_by) return h("span", { class: "badge stopped" }, "held back");
  if (row.idle) return h("span", { class: "badge" }, "idle");
  if (isBlind(row.point)) return h("span", { class: "badge warning" }, "blind");
  const status = row.warned ? "warning" : row.point.learning ? "learning" : "quiet";
  return h("span", { class: `badge ${status}` }, status);
}

function monitorRow(row, selected) {
  const isSelected = selected && seriesKey(row) === seriesKey(selected);
  const segment = row.segment === null ? "" : `${row.spec.by} = ${row.segment} · `;
  return h(
    "tr",
    { class: classes("choice", isSelected && "selected"), ...action("select", row.monitor, row.segment) },
    h(
      "td",
      { class: "name" },
      h("button", { "aria-current": isSelected && "true" }, row.monitor),
      h("small", {}, segment && h("b", {}, segment), watchedName(row.spec)),
    ),
    h("td", { class: "status" }, statusOf(row)),
    h("td", { class: classes("widest-only", row.firing.length && "firing") }, row.spec.fields ? sparkline(row.scores, 1) : sparkline(row.trend, 0.1)),
    h("td", { class: "number" }, figure(strength(row))),
    h("td", { class: "number" }, figure(row.point?.shift)),
    h("td", { class: "number wide-only" }, roughly(row.point?.detectable)),
    h("td", { class: "number widest-only" }, row.point ? short(row.point.count) : UNDEFINED),
  );
}

function monitorTable(rows, { sort, pages, selected, filter }) {
  if (!rows.length) return h("p", { class: "muted nothing" }, filter ? "No monitor matches the filter." : "Loading…");
  const { page, shown } = paged(sortRows(rows, sort), pages.monitors, ROWS_PER_PAGE);
  return [
    h(
      "table",
      { class: "list monitors" },
      h("thead", {}, h("tr", {}, TABLE_COLUMNS.map((column) => columnHeading(column, sort)))),
      h("tbody", {}, shown.map((row) => monitorRow(row, selected))),
    ),
    pager("monitors", page, ROWS_PER_PAGE, rows.length),
  ];
}

function alertItem(alert, spec, incidents) {
  const at = (spec.window && Date.parse(alert.fired ?? alert.ended)) || null;
  const when = at && (alert.fired ? windowName(spec, { at }) : `until ${moment(at, spec.step)}`);
  return h(
    "li",
    { class: "choice", ...action("select", alert.monitor, alert.segment, at) },
    h(
      "div",
      {},
      stateBadge(alert),
      h("button", {}, rowName(alert)),
      h("span", { class: "muted" }, [alert.kind, when].filter(Boolean).join(" · ")),
    ),
    h("p", {}, alert.message, swapCorrection(alert, incidents)),
  );
}

function alertList({ overview, filter, pages }, monitors) {
  const began = (alert) => Date.parse(alert.fired ?? alert.ended) || 0;
  const alerts = overview.alerts
    .filter((alert) => matches(filter, [rowName(alert), ...alert.columns, alert.kind]))
    .reverse()
    .sort((a, b) => a.resolved - b.resolved || began(b) - began(a));
  const { page, shown } = paged(alerts, pages.alerts, ALERTS_PER_PAGE);
  return [
    h(
      "div",
      { class: "card-head" },
      h("h2", {}, "Alerts"),
      overview.alerts_left_out && h("span", { class: "muted" }, "Earlier ones are left out"),
    ),
    alerts.length
      ? h("ul", { class: "alerts" }, shown.map((item) => alertItem(item, monitors.get(item.monitor), overview.incidents)))
      : h("p", { class: "muted nothing" }, overview.progress.estimates === "loading" ? "Loading…" : filter ? "No alert matches the filter." : "No alerts."),
    pager("alerts", page, ALERTS_PER_PAGE, alerts.length),
  ];
}
