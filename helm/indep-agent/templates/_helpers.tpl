{{/*
A name for a resource, from a list of the release's name and a suffix. One that has to be shortened or
respelled ends in a digest, so that two topologies never share it. A StatefulSet's name may be 52 long.
*/}}
{{- define "indep-agent.name" -}}
{{- $wanted := join "-" . -}}
{{- if and (regexMatch "^[a-z]([a-z0-9-]*[a-z0-9])?$" $wanted) (le (len $wanted) 52) -}}
{{- $wanted -}}
{{- else -}}
{{- $spelled := regexReplaceAll "[^a-z0-9]+" (lower $wanted) "-" -}}
{{- $spelled = regexReplaceAll "^([0-9])" $spelled "r${1}" -}}
{{- printf "%s-%s" ($spelled | trunc 45 | trimSuffix "-") (sha256sum $wanted | trunc 6) -}}
{{- end -}}
{{- end -}}

{{- define "indep-agent.labels" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end -}}

{{/* The ConfigMap's key for a path of `files`. A key cannot hold a slash. */}}
{{- define "indep-agent.fileKey" -}}
file-{{ sha256sum . | trunc 16 }}
{{- end -}}

{{/* The templates from here on take one topology's context, which workers.yaml builds. */}}

{{- define "indep-agent.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/component: {{ .name }}
{{- end -}}

{{- define "indep-agent.metadata" -}}
name: {{ .name }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "indep-agent.labels" . | nindent 2 }}
  app.kubernetes.io/component: {{ .name }}
{{- end -}}

{{- define "indep-agent.kind" -}}
{{- ternary "StatefulSet" "Deployment" .Values.persistence.enabled -}}
{{- end -}}

{{- define "indep-agent.files" -}}
{{- $topology := .topology -}}
{{- if kindIs "map" $topology -}}
{{- $topology = toYaml (merge (deepCopy $topology) (dict "name" .key)) -}}
{{- end -}}
{{- $settings := merge (dict "state_dir" "/var/lib/indep-agent/state") (deepCopy .Values.settings) -}}
{{- if .Values.persistence.enabled -}}
{{- $settings = merge $settings (dict "store" "rocksdb") -}}
{{- end -}}
{{- $files := dict "topology.yaml" $topology "settings.yaml" (toYaml $settings) -}}
{{- range $path, $text := .Values.files -}}
{{- if regexMatch "[\\x00\\x{FFFD}]" $text -}}
{{- fail (printf "files: %s is not UTF-8 text. Mount it with extraVolumes and extraVolumeMounts." $path) -}}
{{- end -}}
{{- $_ := set $files (include "indep-agent.fileKey" $path) $text -}}
{{- end -}}
{{- toYaml $files -}}
{{- end -}}
