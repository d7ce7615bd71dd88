// The page's state, what clicks do to it, and the loop that keeps it fresh.

const POLL_INTERVAL = 1000;
// A large topology is asked for less often, to spare the worker.
const POLL_INTERVAL_PER_ROW = 3;

const { topology, report, edition } = JSON.parse(document.getElementById("data").textContent);
const monitors = new Map(topology.monitors.map((spec) => [spec.name, spec]));
const source = report ? reportSource(report) : workerSource;

const state = {
  connection: report ? "Report" : "Connecting",
  overview: { rows: [], alerts: [], incidents: [], silences: [], progress: { estimates: "loading", incidents: "loading" } },
  rows: [],
  detail: null,
  filter: "",
  fieldFilter: "",
  sort: { key: "status", descending: true },
  // By list, the page that the reader has turned to.
  pages: {},
  // Until the reader chooses a series, the page follows the alerts.
  chosen: false,
  selected: null,
  pinned: null,
  // The id of the incident that the address names.
  incident: null,
  // What to say if the address names something that is not here.
  unknownLink: null,
  // What the address names, until it has appeared and been scrolled to.
  scrollTarget: null,
};

function render() {
  const rows = filterRows(state.rows, state.filter);
  const firing = state.rows.filter((row) => row.firing.length).length;
  const spec = state.selected && monitors.get(state.selected.monitor);
  document.title = `${firing ? `(${firing}) ` : ""}${topology.name} · indep-agent`;
  show("masthead", masthead(topology, state.rows, state.connection));
  show("notices", notices(state));
  show("incidents", incidentList(state));
  show("monitors", monitorTable(rows, state));
  show("matrix", spec?.fields && state.detail ? closestPairs(state) : pairMatrix(inTopologyOrder(rows), state.selected));
  show("alerts", alertList(state, monitors));
  if (spec) renderDetail(spec);
  const target = state.scrollTarget && document.querySelector(state.scrollTarget);
  if (target) {
    state.scrollTarget = null;
    const { top } = target.getBoundingClientRect();
    if (top < 0 || top > innerHeight / 2) target.scrollIntoView();
  }
}

function renderDetail(spec) {
  const card = document.getElementById("detail");
  const width = card.clientWidth - 2 * parseFloat(getComputedStyle(card).paddingLeft);
  const aside = state.rows.find((row) => row.monitor === spec.name)?.aside;
  show(
    "detail",
    h("div", {}, aside && h("p", { class: "notice serious" }, aside)),
    state.detail ? seriesDetail(state, spec, width) : [detailHead(state.selected, spec), !aside && noEstimates(state)],
  );
}

function inTopologyOrder(rows) {
  const order = new Map([...monitors.keys()].map((name, index) => [name, index]));
  return rows.toSorted((a, b) => order.get(a.monitor) - order.get(b.monitor));
}

function followAlerts() {
  const current = state.selected && state.rows.find((row) => seriesKey(row) === seriesKey(state.selected));
  if (state.chosen && (current || state.selected.segment !== null)) return;
  const candidates = state.chosen ? state.rows.filter((row) => row.monitor === state.selected.monitor) : state.rows;
  const best = candidates.reduce((a, b) => (urgency(b) > urgency(a) ? b : a));
  const stays = current?.point && (current.firing.length || !best.firing.length);
  if (!stays) state.selected = { monitor: best.monitor, segment: best.segment };
}

/** Open the incident that the address names, once it is known. */
function followIncident() {
  if (state.incident === null || state.chosen) return;
  const incident = state.overview.incidents.find(({ id }) => id === state.incident);
  const isMissing = !incident && state.overview.progress.incidents !== "loading";
  state.unknownLink = isMissing && `The incident ${state.incident} is not among the recent ones that this page keeps.`;
  const series = incident?.series[0];
  if (!series) return;
  const selected = { monitor: series.monitor, segment: series.segment };
  Object.assign(state, { chosen: true, selected, pinned: windowToOpen(incident, series) });
}

async function loadDetail() {
  const { selected, pinned } = state;
  // Should the request fail, one series must not stay on show as another.
  if (state.detail && seriesKey(state.detail) !== seriesKey(selected)) state.detail = null;
  const detail = await source.detail(selected, pinned);
  // A slow answer must not replace that of a later click.
  if (selected === state.selected && pinned === state.pinned) state.detail = detail;
}

function connectionOf({ progress, ready, has_run: hasRun }) {
  if (progress.estimates === "cut off") return "No Kafka";
  if (!ready) return hasRun ? "Recovering" : "Starting";
  return progress.estimates === "loading" ? "Loading" : "Live";
}

async function refresh() {
  try {
    const overview = await source.overview();
    // The worker came back with another topology or release.
    if (overview.edition !== edition) return location.reload();
    state.overview = overview;
    state.rows = readRows(overview, monitors);
    followIncident();
    followAlerts();
    await loadDetail();
    if (!report) state.connection = connectionOf(overview);
  } catch {
    state.connection = "Disconnected";
  }
  render();
}

async function poll() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(poll, Math.max(POLL_INTERVAL, POLL_INTERVAL_PER_ROW * state.rows.length));
  }
}

function choose(selected, pinned) {
  Object.assign(state, { chosen: true, selected, pinned, unknownLink: null });
  const link = `#${new URLSearchParams(Object.entries({ ...selected, at: pinned }).filter(([, value]) => value !== null))}`;
  if (link !== location.hash) history.pushState(null, "", link);
  return loadDetail().catch(() => (state.connection = "Disconnected"));
}

function readLink() {
  const link = new URLSearchParams(location.hash.slice(1));
  const [monitor, incident] = [link.get("monitor"), link.get("incident")];
  const chosen = monitors.has(monitor);
  Object.assign(state, {
    chosen,
    incident,
    // A dashboard's link always gives a segment, which is empty for a monitor that has none.
    selected: chosen ? { monitor, segment: monitors.get(monitor).by ? link.get("segment") : null } : null,
    pinned: chosen && /^-?\d{1,15}$/.test(link.get("at")) ? Number(link.get("at")) : null,
    unknownLink: monitor !== null && !chosen && `This topology has no monitor ${monitor}.`,
    scrollTarget: chosen ? "#detail:has(.figures)" : incident && "#incidents .linked",
  });
  if (incident !== null) delete state.pages.incidents;
}

const ACTIONS = {
  async select(monitor, segment, at = null) {
    await choose({ monitor, segment }, at);
    state.scrollTarget = "#detail";
  },
  pin: (at) => choose(state.selected, at),
  sort(key) {
    state.sort = { key, descending: key === state.sort.key ? !state.sort.descending : key !== "name" };
    state.pages.monitors = 0;
  },
  turn: (list, page) => (state.pages[list] = page),
};

document.addEventListener("click", async (event) => {
  const wanted = event.target.closest("[data-action]");
  if (!wanted) return;
  const [name, ...values] = JSON.parse(wanted.getAttribute("data-action"));
  await ACTIONS[name](...values);
  render();
});
document.addEventListener("input", ({ target }) => {
  Object.assign(state, { [target.id === "filter" ? "filter" : "fieldFilter"]: target.value, pages: {} });
  render();
});
addEventListener("resize", render);
addEventListener("hashchange", () => {
  readLink();
  refresh();
});

followPointerWithTooltip();
readLink();
(report ? refresh : poll)();
