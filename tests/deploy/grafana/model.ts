// A dashboard's JSON as `@grafana/schema` types it. A key or a value that Grafana does not know fails to compile.
import type * as schema from "@grafana/schema";
import type * as stat from "@grafana/schema/dist/esm/raw/composable/stat/panelcfg/x/StatPanelCfg_types.gen";
import type * as timeline from "@grafana/schema/dist/esm/raw/composable/statetimeline/panelcfg/x/StateTimelinePanelCfg_types.gen";
import type * as table from "@grafana/schema/dist/esm/raw/composable/table/panelcfg/x/TablePanelCfg_types.gen";
import type * as series from "@grafana/schema/dist/esm/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen";
import type { PromQuery } from "@grafana/prometheus";

// JSON has an enum's values and not its members, and Grafana fills in the keys that are left out.
type Json<T> = T extends string ? `${T}` : T extends object ? { [Key in keyof T]?: Json<T[Key]> } : T;

type Panel<Type, Options, Custom> = Omit<schema.Panel, "type" | "options" | "fieldConfig" | "targets"> & {
  type: Type;
  options: Options;
  targets: PromQuery[];
  fieldConfig: {
    defaults: Omit<schema.FieldConfig, "custom"> & { custom: Custom };
    overrides: schema.FieldConfigSource["overrides"];
  };
};

type PrometheusAnnotation = Omit<schema.AnnotationQuery, "target"> & {
  target: PromQuery;
  titleFormat: string;
  textFormat: string;
  tagKeys: string;
};

export type Dashboard = Json<
  Omit<schema.Dashboard, "panels" | "annotations"> & {
    annotations: { list: PrometheusAnnotation[] };
    panels: (
      | Panel<"stat", stat.Options, never>
      | Panel<"state-timeline", timeline.Options, timeline.FieldConfig>
      | Panel<"table", table.Options, schema.TableFieldOptions>
      | Panel<"timeseries", series.Options, series.FieldConfig>
    )[];
  }
>;
