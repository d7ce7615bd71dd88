{{/*
What an upgrade has to know of the workload that is already in the cluster. `helm template` cannot look,
so it renders a first installation. Like the other templates, these take one topology's context.
*/}}

{{/* The topology's installed Deployments and StatefulSets, as a YAML list. */}}
{{- define "indep-agent.installed" -}}
{{- range $kind := list "Deployment" "StatefulSet" -}}
{{- range (lookup "apps/v1" $kind $.Release.Namespace "").items -}}
{{- if deepEqual .spec.selector.matchLabels (include "indep-agent.selector" $ | fromYaml) }}
- name: {{ .metadata.name | quote }}
  kind: {{ $kind }}
  replicas: {{ .spec.replicas }}
  {{- range .metadata.managedFields }}
  {{- if and (eq .manager "helm") (eq .operation "Apply") }}
  othersOwnReplicas: {{ not (hasKey (get .fieldsV1 "f:spec") "f:replicas") }}
  {{- end }}
  {{- end }}
  {{- $noted := dig "annotations" "indep-agent/volume" "" .metadata }}
  {{- range .spec.volumeClaimTemplates }}
  {{- /* The annotation has the size as it was written. The server respells it: 1.5Gi as 1536Mi. */}}
  volume: {{ $noted | default (include "indep-agent.volume" (dict "size" .spec.resources.requests.storage "storageClass" .spec.storageClassName)) | quote }}
  {{- end }}
{{- end -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{/* A volume's size and class as one text, from the `persistence` values. */}}
{{- define "indep-agent.volume" -}}
{{- printf "%s %s" .size (.storageClass | default "") | trim -}}
{{- end -}}

{{/*
The name of the Deployment or StatefulSet. Kubernetes refuses to change a StatefulSet's volumes, so another
size or class gets a StatefulSet of another name. Its workers fill their new volumes from Kafka.
*/}}
{{- define "indep-agent.workloadName" -}}
{{- $volume := include "indep-agent.volume" .Values.persistence -}}
{{- $kept := "" -}}
{{- $new := .name -}}
{{- range .installed -}}
{{- if and $.Values.persistence.enabled .volume -}}
{{- $new = include "indep-agent.name" (list $.name (sha256sum $volume | trunc 6)) -}}
{{- $kept = ternary .name $kept (eq .volume $volume) -}}
{{- end -}}
{{- end -}}
{{- $kept | default $new -}}
{{- end -}}

{{/*
The field `replicas` under autoscaling. An upgrade that drops the field sets it to 1, so it says how many run
now. It can be left out once the server knows that the field is not Helm's, which keeps rollbacks from
conflicting with the autoscaler.
*/}}
{{- define "indep-agent.autoscaledReplicas" -}}
{{- with first .installed -}}
{{- $isKept := and (eq .kind (include "indep-agent.kind" $)) (eq .name (include "indep-agent.workloadName" $)) -}}
{{- if not (and $isKept .othersOwnReplicas) -}}
replicas: {{ .replicas | int }}
{{- end -}}
{{- end -}}
{{- end -}}
