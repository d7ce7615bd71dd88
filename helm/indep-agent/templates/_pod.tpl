{{- define "indep-agent.pod" -}}
{{- $secretFiles := dict -}}
metadata:
  labels:
    {{- merge (include "indep-agent.selector" . | fromYaml) .Values.podLabels | toYaml | nindent 4 }}
  annotations:
    # A worker reads its files once, so a change to them must replace the pods.
    checksum/config: {{ include "indep-agent.files" . | sha256sum | quote }}
    {{- with .Values.podAnnotations }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  automountServiceAccountToken: false
  # Or a Service called "indep" would set INDEP_PORT.
  enableServiceLinks: false
  terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds | int }}
  securityContext: {{- toYaml .Values.podSecurityContext | nindent 4 }}
  {{- range $field := list "serviceAccountName" "priorityClassName" "imagePullSecrets" "nodeSelector" "tolerations" "affinity" }}
  {{- with get $.Values $field }}
  {{- toYaml (dict $field .) | nindent 2 }}
  {{- end }}
  {{- end }}
  {{- with .Values.topologySpreadConstraints }}
  topologySpreadConstraints:
    {{- /* Without a selector, a constraint counts no pod and so spreads nothing. */}}
    {{- $ownPods := dict "matchLabels" (include "indep-agent.selector" $ | fromYaml) }}
    {{- range . }}
    - {{ ternary . (merge (dict "labelSelector" $ownPods) .) (hasKey . "labelSelector") | toJson }}
    {{- end }}
  {{- end }}
  containers:
    - name: worker
      image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      command: [indep-agent]
      args: [worker, /etc/indep-agent/topology.yaml, --config, /etc/indep-agent/settings.yaml]
      env:
        - {name: INDEP_HOST, value: 0.0.0.0}
        - {name: INDEP_PORT, value: {{ .Values.port | int | quote }}}
        {{- range $setting, $secret := .Values.fromSecrets }}
        - name: INDEP_{{ upper $setting }}
          {{- if hasSuffix "_file" $setting }}
          {{- $_ := set $secretFiles $setting $secret }}
          value: /etc/indep-agent-secrets/{{ $setting }}
          {{- else }}
          valueFrom:
            secretKeyRef: {{- toYaml $secret | nindent 14 }}
          {{- end }}
        {{- end }}
        {{- with .Values.extraEnv }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      ports:
        - {name: http, containerPort: {{ .Values.port | int }}}
      # A worker is healthy while it recovers its state, however long that takes. It is only not ready.
      startupProbe:
        httpGet: {path: /healthz, port: http}
        periodSeconds: 2
        timeoutSeconds: 5
        failureThreshold: 60
      livenessProbe:
        httpGet: {path: /healthz, port: http}
        periodSeconds: 10
        timeoutSeconds: 5
        failureThreshold: 6
      readinessProbe:
        httpGet: {path: /readyz, port: http}
        periodSeconds: 5
        timeoutSeconds: 5
      resources: {{- toYaml .Values.resources | nindent 8 }}
      securityContext: {{- toYaml .Values.securityContext | nindent 8 }}
      terminationMessagePolicy: FallbackToLogsOnError
      volumeMounts:
        - {name: config, mountPath: /etc/indep-agent, readOnly: true}
        - {name: state, mountPath: /var/lib/indep-agent}
        - {name: tmp, mountPath: /tmp}
        {{- if $secretFiles }}
        - {name: secrets, mountPath: /etc/indep-agent-secrets, readOnly: true}
        {{- end }}
        {{- with .Values.extraVolumeMounts }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  volumes:
    - name: config
      configMap:
        name: {{ .name }}
        {{- with .Values.files }}
        items:
          - {key: topology.yaml, path: topology.yaml}
          - {key: settings.yaml, path: settings.yaml}
          {{- range $path, $_ := . }}
          - {key: {{ include "indep-agent.fileKey" $path }}, path: {{ quote $path }}}
          {{- end }}
        {{- end }}
    - {name: tmp, emptyDir: {}}
    {{- if not .Values.persistence.enabled }}
    - {name: state, emptyDir: {}}
    {{- end }}
    {{- if $secretFiles }}
    - name: secrets
      projected:
        sources:
          {{- range $setting, $secret := $secretFiles }}
          - secret:
              name: {{ $secret.name | quote }}
              items: [{key: {{ $secret.key | quote }}, path: {{ $setting }}}]
          {{- end }}
    {{- end }}
    {{- with .Values.extraVolumes }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end -}}
