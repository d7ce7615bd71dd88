# An example for those who page through Alertmanager and the rules in ../prometheus/rules.yaml.
# Copy the inner routes, in this order, and their receivers into your own file.
route:
  receiver: default
  routes:
    # One broken column fires every pair that it is in, so a topology's alerts make one message.
    - matchers: [alertname = IndepDependenceChanged]
      receiver: data-on-call
      group_by: [alertname, namespace, job]
      group_wait: 1m
      group_interval: 15m
      repeat_interval: 12h
    - matchers: [alertname =~ "Indep.+", severity = info]
      receiver: platform-channel
      group_by: [alertname, namespace, job]
      repeat_interval: 24h
    - matchers: [alertname =~ "Indep.+"]
      receiver: platform-on-call
      group_by: [alertname, namespace, job]

receivers:
  - name: default
  - name: data-on-call
    slack_configs:
      - api_url_file: /etc/alertmanager/secrets/slack-url
        channel: "#data-on-call"
        send_resolved: true
        title: "{{ .Status | toUpper }} {{ .GroupLabels.job }}: the data has changed"
        fallback: "{{ .Status | toUpper }} {{ .GroupLabels.job }}"
        # Monitors only: a segment is a value from the data, and could mention a channel.
        # Alerts are sorted by their labels, so those of one monitor's segments follow each other.
        text: |-
          {{ $previous := "" }}
          {{- range .Alerts.Firing }}
            {{- $line := printf "%s (%s)\n" .Labels.monitor .Labels.kind }}
            {{- if ne $line $previous }}{{ $line }}{{ end }}
            {{- $previous = $line }}
          {{- end }}
          {{- if .Alerts.Firing }}The worker's page names the suspect.{{ else }}No alert is firing.{{ end }}
  - name: platform-channel
    slack_configs:
      - api_url_file: /etc/alertmanager/secrets/slack-url
        channel: "#platform"
        title: "{{ .GroupLabels.alertname }} in {{ .GroupLabels.job }}"
        text: "{{ range .Alerts.Firing }}{{ .Labels.monitor }}\n{{ end }}"
  - name: platform-on-call
    pagerduty_configs:
      - routing_key_file: /etc/alertmanager/secrets/pagerduty-key
        # Alertmanager would send `error` for all of them.
        severity: "{{ .CommonLabels.severity }}"
