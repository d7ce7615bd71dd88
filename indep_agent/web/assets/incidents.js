// The incidents, which lead the page.

const INCIDENTS_PER_PAGE = 3;

const COMMAND_PURPOSES = { examples: "See its records", silence: "Silence it for an hour", accept: "Accept the change" };

const commandLine = (name, purpose, line) =>
  line && h("div", { class: `command ${name}` }, h("span", { class: "muted" }, purpose), h("code", {}, line));

/** Of an incident or an alert. Only one whose data went back is called resolved. */
const stateBadge = ({ resolved, outcome }) =>
  resolved
    ? h("span", { class: "badge" }, outcome && outcome !== "recovered" ? outcome : "resolved")
    : h("span", { class: "badge firing" }, "firing");

/** One pair may look the same with a swap in either column. Its incident has weighed the other monitors too. */
function swapCorrection({ id, columns, swapped_in: swapped }, incidents) {
  const incident = swapped && incidents.find(({ certain, alerts }) => certain && alerts.includes(id));
  const suspect = incident?.columns?.[0];
  return suspect !== swapped && columns.includes(suspect) && ` A swap in ${suspect} would look the same here, and the other monitors point to ${suspect}.`;
}

function instantName(instant) {
  const time = Date.parse(instant);
  return Number.isNaN(time) ? null : moment(time, time % DAY && (time % MINUTE ? 1000 : MINUTE));
}

function suspectHeading(incident) {
  if (!incident.columns.length) return "Whole records";
  const named = incident.certain ? incident.columns.slice(0, 1) : incident.columns;
  return [
    "Suspect ",
    named.map((column, at) => [at > 0 && " or ", h("code", { class: "suspect" }, column)]),
    incident.certain && incident.values.map((value) => h("span", { class: "badge value" }, valueLabel(value))),
  ];
}

/** The window to show of an incident's series: the latest while it fires live, and else where it began. */
const windowToOpen = (incident, series) => ((incident.resolved || report) && Date.parse(series.fired)) || null;

function incidentItem(incident, linked) {
  const [began, ended] = [incident.began, incident.ended].map(instantName);
  const when = [began && `${incident.resolved ? "from" : "since"} ${began}`, ended && `until ${ended}`];
  const facts = [
    when.filter(Boolean).join(" "),
    incident.affected && `about ${plural(incident.affected, "record")}`,
    incident.peak > 1 && `up to ${ratio(incident.peak, 1)} its limit`,
    incident.history && "in replayed history, so nobody was told",
  ];
  const opener = (series) =>
    h(
      "button",
      { class: "step", ...action("select", series.monitor, series.segment, windowToOpen(incident, series)) },
      rowName(series),
    );
  return h(
    "li",
    { class: classes(incident.resolved ? "over" : "open", incident.id === linked && "linked") },
    h(
      "div",
      { class: "incident-head" },
      stateBadge(incident),
      incident.silenced && h("span", { class: "badge warning" }, "silenced"),
      h("h3", {}, h("a", { href: `#${new URLSearchParams({ incident: incident.id })}` }, suspectHeading(incident))),
      h("span", { class: "muted" }, facts.filter(Boolean).join(" · ")),
    ),
    h("p", {}, incident.message),
    incident.id === linked && incident.ending && h("p", {}, incident.ending),
    (!incident.resolved || incident.id === linked) && [
      h(
        "div",
        { class: "incident-foot" },
        incident.series.map(opener),
        incident.more_series > 0 && h("span", { class: "muted" }, `and ${whole(incident.more_series)} more`),
      ),
      Object.entries(incident.commands).map(([name, line]) => commandLine(name, COMMAND_PURPOSES[name], line)),
    ],
  );
}

const silenceNotice = ({ monitor, until, lift }) =>
  h(
    "div",
    { class: "notice silenced" },
    `Notifications of ${monitor === null ? "all monitors" : `the monitor ${monitor}`} are silenced until ${moment(until, MINUTE)} UTC. `,
    "What still fires then is sent.",
    commandLine("lift", monitor === null ? "Lift every silence" : "Lift it", lift),
  );

function incidentSummary(overview) {
  const firing = overview.incidents.filter((incident) => !incident.resolved).length;
  const order = report && overview.incidents.length > 1 ? ", largest first" : "";
  if (overview.progress.incidents === "loading") return "Loading…";
  if (firing) return `${whole(firing)} firing${order}`;
  return overview.progress.incidents === "current" ? `None is firing${order}` : "None was firing when Kafka last answered";
}

function incidentList({ overview, filter, pages, incident: linked }) {
  const incidents = overview.incidents.filter((incident) =>
    matches(filter, [incident.names, ...incident.columns, incident.message, incident.began]),
  );
  // The list is on the page of a linked incident until the reader turns it.
  const place = incidents.findIndex((incident) => incident.id === linked);
  const { page, shown } = paged(incidents, pages.incidents ?? Math.floor(place / INCIDENTS_PER_PAGE), INCIDENTS_PER_PAGE);
  const hidden = overview.incidents.length - incidents.length;
  return [
    h(
      "div",
      { class: "card-head" },
      h("h2", {}, "Incidents"),
      h("span", { class: "muted" }, incidentSummary(overview), hidden > 0 && ` · the filter hides ${whole(hidden)}`),
    ),
    h("div", {}, overview.silences.map(silenceNotice)),
    h("ul", {}, shown.map((incident) => incidentItem(incident, linked))),
    pager("incidents", page, INCIDENTS_PER_PAGE, incidents.length),
  ];
}
