{{- range $key, $_ := .Values.overrides }}
{{- if not (hasKey $.Values.topologies $key) }}
{{- fail (printf "overrides.%s: there is no such entry in topologies." $key) }}
{{- end }}
{{- end }}

{{- range $key, $topology := .Values.topologies }}
{{- $values := mergeOverwrite (deepCopy (omit $.Values "topologies")) (get $.Values.overrides $key | default dict) }}
{{- if not (or $values.settings.broker $values.fromSecrets.broker) }}
{{- fail "Set settings.broker to the HOST:PORT of your Kafka." }}
{{- end }}
{{- $name := include "indep-agent.name" (list $.Release.Name $key) }}
{{- with dict "Chart" $.Chart "Release" $.Release "Values" $values "key" $key "name" $name "topology" $topology }}
{{- $_ := set . "installed" (include "indep-agent.installed" . | fromYamlArray) }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "indep-agent.metadata" . | nindent 2 }}
data: {{- include "indep-agent.files" . | nindent 2 }}
---
apiVersion: apps/v1
kind: {{ include "indep-agent.kind" . }}
metadata:
  {{- set (include "indep-agent.metadata" . | fromYaml) "name" (include "indep-agent.workloadName" .) | toYaml | nindent 2 }}
  {{- if .Values.persistence.enabled }}
  annotations:
    indep-agent/volume: {{ include "indep-agent.volume" .Values.persistence | quote }}
  {{- end }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicas | int }}
  {{- else }}
  {{- include "indep-agent.autoscaledReplicas" . | nindent 2 }}
  {{- end }}
  selector:
    matchLabels: {{- include "indep-agent.selector" . | nindent 6 }}
  {{- if .Values.persistence.enabled }}
  serviceName: {{ .name }}
  podManagementPolicy: Parallel
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ .Values.persistence.size | quote }}}
  {{- else }}
  # A worker that cannot start, as with a mistake in the topology, then replaces none that runs.
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  {{- end }}
  template: {{- include "indep-agent.pod" . | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata: {{- include "indep-agent.metadata" . | nindent 2 }}
spec:
  selector: {{- include "indep-agent.selector" . | nindent 4 }}
  # Each worker's page remembers as far back as that worker has run.
  sessionAffinity: ClientIP
  ports:
    - {name: http, port: {{ .Values.port | int }}, targetPort: http}
{{- if .Values.podDisruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "indep-agent.metadata" . | nindent 2 }}
spec:
  maxUnavailable: {{ .Values.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels: {{- include "indep-agent.selector" . | nindent 6 }}
{{- end }}
{{- if .Values.autoscaling.enabled }}
---
{{ include "indep-agent.autoscaler" . }}
{{- end }}
{{- end }}
{{- end }}
