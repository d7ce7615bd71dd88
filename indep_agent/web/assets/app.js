// The page's state, what clicks do to it, and the loop that keeps it fresh.

const POLL_INTERVAL = 1000;
// A large topology is asked for less often, to spare the worker.
const POLL_INTERVAL_PER_ROW = 3;

const { topology, report, edition } = JSON.parse(document.getElementById("data").textContent);
const monitors = new Map(topology.monitors.map((spec) => [spec.name, spec]));
const source = report ? reportSource(report) : workerSource;

const state = {
  connection: report ? "Report" : "Connecting",
  overview: { rows: [], alerts: [], incidents: [] },
  rows: [],
  detail: null,
  filter: "",
  sort: { key: "status", descending: true },
  pages: { monitors: 0, alerts: 0 },
  // Until the reader chooses a series, the page follows the alerts.
  chosen: false,
  selected: null,
  pinned: null,
};

function render() {
  const rows = filterRows(state.rows, state.filter);
  const firing = state.rows.filter((row) => row.firing.length).length;
  document.title = `${firing ? `(${firing}) ` : ""}${topology.name} · indep-agent`;
  show("masthead", masthead(topology, state.rows, state.connection));
  show("notices", notices(state.overview, state.connection));
  show("incidents", incidentList(state.overview.incidents, state.rows, state.pages));
  show("monitors", monitorTable(rows, state));
  show("matrix", pairMatrix(inTopologyOrder(rows), state.selected));
  show("alerts", alertList(state.overview, rows, monitors, state.pages));
  if (!state.selected) return;
  const spec = monitors.get((state.detail ?? state.selected).monitor);
  const card = document.getElementById("detail");
  const width = card.clientWidth - 2 * parseFloat(getComputedStyle(card).paddingLeft);
  const aside = state.rows.find((row) => row.monitor === spec.name)?.aside;
  show(
    "detail",
    h("div", {}, aside && h("p", { class: "notice serious" }, aside)),
    state.detail
      ? seriesDetail(state.detail, spec, state.pinned, width)
      : [detailHead(state.selected, spec), !aside && waiting(topology, Boolean(report))],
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

async function loadDetail() {
  const { selected, pinned } = state;
  const detail = await source.detail(selected, pinned);
  // A slow answer must not replace that of a later click.
  if (selected === state.selected && pinned === state.pinned) state.detail = detail;
}

async function refresh() {
  try {
    const overview = await source.overview();
    // The worker came back with another topology or release.
    if (overview.edition !== edition) return location.reload();
    state.overview = overview;
    state.rows = readRows(overview, monitors);
    followAlerts();
    await loadDetail();
    if (!report) state.connection = overview.ready ? "Live" : "Starting";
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
  Object.assign(state, { chosen: true, selected, pinned });
  const link = Object.entries({ ...selected, at: pinned }).filter(([, value]) => value !== null);
  history.replaceState(null, "", `#${new URLSearchParams(link)}`);
  return loadDetail().catch(() => (state.connection = "Disconnected"));
}

function readLink() {
  const link = new URLSearchParams(location.hash.slice(1));
  if (!monitors.has(link.get("monitor"))) return;
  state.chosen = true;
  state.selected = { monitor: link.get("monitor"), segment: link.get("segment") };
  state.pinned = /^-?\d{1,15}$/.test(link.get("at")) ? Number(link.get("at")) : null;
}

const ACTIONS = {
  async select(monitor, segment, at = null) {
    await choose({ monitor, segment }, at);
    const card = document.getElementById("detail");
    const { top } = card.getBoundingClientRect();
    if (top < 0 || top > innerHeight / 2) card.scrollIntoView();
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
document.getElementById("filter").addEventListener("input", (event) => {
  Object.assign(state, { filter: event.target.value, pages: { monitors: 0, alerts: 0 } });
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
