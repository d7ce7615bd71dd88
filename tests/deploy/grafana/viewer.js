// Opens a dashboard with Grafana's own packages, and says what it would show. `@grafana/scenes` resolves the
// variables, `@grafana/prometheus` makes the queries, and `@grafana/data` transforms and formats the answers.
// What only the application has is set up here: its registries, and how a dashboard's JSON becomes a scene.
// The packages are required, not imported: their ES modules import names that their peers do not have yet.
const data = require("@grafana/data");
const { PrometheusDatasource } = require("@grafana/prometheus");
const runtime = require("@grafana/runtime");
const scenes = require("@grafana/scenes");
const { lastValueFrom, map } = require("rxjs");

const { server } = require("./server.js");

const theme = data.createTheme();
const FIELD_OPTIONS = ["unit", "min", "max", "decimals", "noValue", "color", "thresholds", "mappings", "links"];

data.standardTransformersRegistry.setInit(() =>
  Object.values(data.standardTransformers)
    .filter((each, at, all) => all.findIndex(({ id }) => id === each.id) === at)
    .map((each) => ({ id: each.id, name: each.name, transformation: () => each })),
);
data.standardFieldConfigEditorRegistry.setInit(() =>
  FIELD_OPTIONS.map((id) => ({ id, path: id, process: (value) => value, shouldApply: () => true })),
);
runtime.setBackendSrv(server);
runtime.setRunRequest((_, request, query) =>
  query(request).pipe(map((answer) => ({ state: "Done", series: [data.toDataFrame(answer.data)] }))),
);

let scene, source;
const interpolate = (text, scopedVars, format) => scenes.sceneGraph.interpolate(scene, text, scopedVars, format);

/** `search` is the query of the dashboard's URL, such as `var-job=payments`. */
window.openDashboard = async (dashboard, search) => {
  // A new source has no cached label values.
  const settings = { uid: "prometheus", type: "prometheus", access: "proxy", jsonData: {}, meta: {} };
  source = new PrometheusDatasource(settings, { replace: interpolate });
  const variables = dashboard.templating.list.map(toVariable);
  scene = new scenes.EmbeddedScene({
    $timeRange: new scenes.SceneTimeRange({ from: "now-2m", to: "now" }),
    $variables: new scenes.SceneVariableSet({ variables }),
    body: new scenes.SceneCanvasText({ text: "" }),
  });
  const given = data.urlUtil.parseKeyValue(search);
  for (const variable of variables) {
    variable.urlSync?.updateFromUrl(given);
    if (variable.validateAndUpdate) await lastValueFrom(variable.validateAndUpdate());
  }
  const panels = {};
  for (const panel of dashboard.panels) panels[`${panel.type}: ${panel.title}`] = await show(panel);
  return {
    choices: Object.fromEntries(variables.map(({ state }) => [state.name, state.options?.map(({ value }) => value)])),
    links: Object.fromEntries(dashboard.links.map((link) => [link.title, follow(link, variables)])),
    annotations: (await Promise.all((dashboard.annotations?.list ?? []).map(annotate))).flat(),
    panels,
  };
};

function toVariable({ type, name, query, current, multi, ...rest }) {
  if (type === "datasource") return new scenes.CustomVariable({ name, query: source.uid });
  if (type === "constant") return new scenes.ConstantVariable({ name, value: query });
  const state = { ...rest, name, query, isMulti: multi, defaultToAll: rest.includeAll, ...current };
  const variable = new scenes.QueryVariable(state);
  variable.setState({ datasource: { query: true, variables: source.variables } });
  return variable;
}

function follow(link, variables) {
  const passed = link.includeVars ? variables.map(({ state }) => `\${${state.name}:queryparam}`) : [];
  return interpolate(data.urlUtil.appendQueryToUrl(link.url ?? "", passed.join("&")));
}

async function query(targets) {
  const range = scenes.sceneGraph.getTimeRange(scene).state.value;
  const request = { targets, range, timezone: "utc", scopedVars: {}, app: "dashboard" };
  const answer = await lastValueFrom(source.query(request));
  if (answer.error) throw new Error(`${JSON.stringify(answer.error)} in ${targets.map(({ expr }) => expr)}`);
  return answer.data;
}

async function annotate(model) {
  const annotation = source.annotations.prepareAnnotation(structuredClone(model));
  const events = await lastValueFrom(source.annotations.processEvents(annotation, await query([annotation.target])));
  return events.map(({ title, text, tags }) => ({ title, text, tags }));
}

async function show(panel) {
  const answers = await query(panel.targets);
  const steps = panel.transformations ?? [];
  steps.forEach(({ id }) => data.standardTransformersRegistry.get(id));
  const began = performance.now();
  const transformed = await lastValueFrom(data.transformDataFrame(steps, answers));
  const transformSeconds = (performance.now() - began) / 1000;
  const options = { fieldConfig: panel.fieldConfig, replaceVariables: interpolate, theme, timeZone: "utc" };
  const frames = data.applyFieldOverrides({ ...options, data: transformed });
  const shown = {
    transformSeconds,
    emptyQueries: answers.filter((frame) => !frame.length).map((frame) => frame.refId),
    labelsOfQueries: answers.map(({ fields }) => fields.filter(({ type }) => type === "string").map(({ name }) => name)),
  };
  if (panel.type === "stat") {
    const [{ display }] = data.getFieldDisplayValues({ ...options, data: frames, ...panel.options });
    return { ...shown, ...appearance(display) };
  }
  if (panel.type === "table") return { ...shown, rows: frames.flatMap(rowsOf) };
  const lines = frames.filter((frame) => frame.length);
  return { ...shown, lines: lines.map((frame) => data.getFieldDisplayName(frame.fields[1], frame, frames)) };
}

/** Each row as an object, from a column's heading to its cell. */
function rowsOf(frame) {
  const cell = (field, row) => ({
    ...appearance(field.display(field.values[row])),
    links: field.getLinks({ valueRowIndex: row }).map(({ href }) => href),
  });
  return Array.from({ length: frame.length }, (_, row) =>
    Object.fromEntries(frame.fields.map((field) => [data.getFieldDisplayName(field, frame), cell(field, row)])),
  );
}

function appearance(display) {
  const hex = (color) => data.colorManipulator.asHexString(color).toLowerCase();
  const is = (name) => display.color && hex(theme.visualization.getColorByName(name)) === hex(display.color);
  return { text: data.formattedValueToString(display), color: ["green", "orange", "red"].find(is) ?? null };
}
