{{- if .Values.dashboards.enabled }}
{{- range $path, $_ := .Files.Glob "files/dashboards/*.json" }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "indep-agent.name" (list $.Release.Name "dashboard" (base $path | trimSuffix ".json")) }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- merge (include "indep-agent.labels" $ | fromYaml) $.Values.dashboards.labels | toYaml | nindent 4 }}
  annotations: {{- toYaml $.Values.dashboards.annotations | nindent 4 }}
{{- $dashboard := $.Files.Get $path }}
{{- with $.Values.prometheusRule.runbookUrl }}
{{- $dashboard = replace (toJson "/public/indep-agent/runbook.md") (toJson .) $dashboard }}
{{- end }}
data: {{- toYaml (dict (print "indep-agent-" (base $path)) $dashboard) | nindent 2 }}
{{- else }}
{{- fail "files/dashboards must be a symbolic link into config/. Check out with core.symlinks=true." }}
{{- end }}
{{- end }}
