// The incidents, which lead the page.

const RESOLVED_PER_PAGE = 3;
const FIRING_PER_PAGE = 3;

function instantName(instant) {
  const time = Date.parse(instant);
  return Number.isNaN(time) ? null : moment(time, time % DAY && (time % MINUTE ? 1000 : MINUTE));
}

function suspectHeading(incident) {
  const named = incident.certain ? incident.columns.slice(0, 1) : incident.columns;
  return h(
    "h3",
    {},
    "Suspect ",
    named.map((column, at) => [at > 0 && " or ", h("code", { class: "suspect" }, column)]),
    incident.certain && incident.values.map((value) => h("span", { class: "badge value" }, valueLabel(value))),
  );
}

/** Opens one of an incident's monitors: at its latest window while it fires, and else where it began. */
function openMonitor(incident, monitor, rows) {
  const own = rows.filter((row) => row.monitor === monitor);
  const row = own.find((row) => incident.segments.includes(row.segment)) ?? own[0];
  return action("select", monitor, row?.segment ?? null, (incident.resolved && Date.parse(incident.fired)) || null);
}

function incidentItem(incident, rows) {
  const [began, ended] = [incident.began, incident.ended].map(instantName);
  const when = [began && `${incident.resolved ? "from" : "since"} ${began}`, ended && `until ${ended}`];
  const facts = [when.filter(Boolean).join(" "), incident.history && "in replayed history, so nobody was told"];
  const head = h(
    "div",
    { class: "incident-head" },
    h("span", { class: classes("badge", !incident.resolved && "firing") }, incident.resolved ? "resolved" : "firing"),
    suspectHeading(incident),
    h("span", { class: "muted" }, facts.filter(Boolean).join(" · ")),
  );
  if (incident.resolved) {
    const [first] = incident.monitors;
    const opens = first !== undefined && openMonitor(incident, first, rows);
    return h("li", { class: classes("over", opens && "choice"), "data-tip": incident.message, ...opens }, head);
  }
  return h(
    "li",
    { class: "open" },
    head,
    h("p", {}, incident.message),
    h(
      "div",
      { class: "incident-foot" },
      incident.monitors.map((name) => h("button", { class: "step", ...openMonitor(incident, name, rows) }, name)),
      incident.more_monitors > 0 && h("span", { class: "muted" }, `and ${whole(incident.more_monitors)} more`),
      incident.accept && h("span", { class: "muted accept" }, "If this is the new normal: ", h("code", {}, incident.accept)),
    ),
  );
}

function incidentList(incidents, rows, pages) {
  const part = (name, items, size) => {
    const { page, shown } = paged(items, pages[name] ?? 0, size);
    return [h("ul", {}, shown.map((item) => incidentItem(item, rows))), pager(name, page, size, items.length)];
  };
  const firing = incidents.filter((incident) => !incident.resolved);
  return [
    h(
      "div",
      { class: "card-head" },
      h("h2", {}, "Incidents"),
      h("span", { class: "muted" }, firing.length ? `${whole(firing.length)} firing` : "None is firing"),
    ),
    part("firing", firing, FIRING_PER_PAGE),
    part("resolved", incidents.filter((incident) => incident.resolved), RESOLVED_PER_PAGE),
  ];
}
