# An example for those who page through Alertmanager and the rules in ../prometheus/rules.yaml.
# Copy the two inner routes and their receivers into your own file.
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
        # Monitors only: a segment is a value from the data, and could mention a channel.
        title: "{{ .Status | toUpper }} {{ .GroupLabels.job }}: ties between columns changed"
        text: "{{ range .Alerts }}{{ .Labels.monitor }} ({{ .Labels.kind }})\n{{ end }}The worker's page names the suspect."
        fallback: "{{ .Status | toUpper }} {{ .GroupLabels.job }}"
  - name: platform-on-call
    pagerduty_configs:
      - routing_key_file: /etc/alertmanager/secrets/pagerduty-key
