// Stands in for Grafana's server, which is not on npm. It passes the data source's requests on to the
// Prometheus that served this page, and turns each series of an answer into a frame.
const { createDataFrame, dataFrameToJSON } = require("@grafana/data");
const { parseSampleValue } = require("@grafana/prometheus");
const { from } = require("rxjs");

const STEP_SECONDS = 1;

exports.server = { fetch: (request) => from(answer(request)) };

async function answer({ url, params, data }) {
  const resource = url.match(/\/resources(\/.*)/);
  if (resource) return { data: await askPrometheus(resource[1], params ?? data) };
  const results = await Promise.all(data.queries.map(async (query) => [query.refId, await run(query, data)]));
  return { data: { results: Object.fromEntries(results) } };
}

async function askPrometheus(path, parameters) {
  return (await fetch(`${path}?${new URLSearchParams(parameters)}`)).json();
}

async function run({ expr, instant, legendFormat, refId }, range) {
  const [start, end] = [range.from / 1000, range.to / 1000];
  const query = expr
    .replaceAll("$__rate_interval", "1m")
    .replaceAll("$__interval", `${STEP_SECONDS}s`)
    .replaceAll("$__range", `${Math.round(end - start)}s`);
  const { data, error } = instant
    ? await askPrometheus("/api/v1/query", { query, time: end })
    : await askPrometheus("/api/v1/query_range", { query, start, end, step: STEP_SECONDS });
  if (error) return { error };
  const frames = data.result.map(({ metric, value, values = [value] }) => ({
    fields: [
      { name: "Time", type: "time", values: values.map(([time]) => time * 1000) },
      {
        name: "Value",
        type: "number",
        labels: metric,
        values: values.map(([, sample]) => parseSampleValue(sample)),
        config: legendFormat ? { displayNameFromDS: legendOf(legendFormat, metric) } : {},
      },
    ],
  }));
  // An empty answer is one frame without fields.
  const meta = { executedQueryString: `Expr: ${query}\nStep: ${STEP_SECONDS}s` };
  const sent = (frames.length ? frames : [{ fields: [] }]).map((frame) => createDataFrame({ ...frame, refId, meta }));
  return { frames: sent.map(dataFrameToJSON) };
}

function legendOf(format, labels) {
  return format.replace(/\{\{(\w+)\}\}/g, (_, name) => labels[name] ?? "").trim();
}
