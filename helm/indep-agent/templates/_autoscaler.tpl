{{- define "indep-agent.autoscaler" -}}
{{- $scaling := .Values.autoscaling -}}
{{- if not (and $scaling.prometheusUrl .Values.serviceMonitor.enabled) -}}
{{- fail "autoscaling reads the lag from Prometheus: set autoscaling.prometheusUrl and serviceMonitor.enabled." -}}
{{- end -}}
{{- if gt (int $scaling.minReplicas) (int $scaling.maxReplicas) -}}
{{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas." -}}
{{- end -}}
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {{- include "indep-agent.metadata" . | nindent 2 }}
spec:
  scaleTargetRef:
    kind: {{ include "indep-agent.kind" . }}
    name: {{ include "indep-agent.workloadName" . }}
  minReplicaCount: {{ $scaling.minReplicas | int }}
  maxReplicaCount: {{ $scaling.maxReplicas | int }}
  advanced:
    horizontalPodAutoscalerConfig:
      # Every change moves shards and pauses them, so changes are kept far apart.
      behavior:
        scaleUp:
          stabilizationWindowSeconds: 120
        scaleDown:
          stabilizationWindowSeconds: 900
          policies: [{type: Pods, value: 1, periodSeconds: 300}]
  triggers:
    - type: prometheus
      metadata:
        serverAddress: {{ $scaling.prometheusUrl | quote }}
        query: sum(max by (topic, partition) (indep_source_lag_records{namespace="{{ .Release.Namespace }}", job="{{ .name }}"}))
        threshold: {{ $scaling.lagPerReplica | int64 | quote }}
{{- end -}}
