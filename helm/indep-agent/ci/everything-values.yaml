settings:
  broker: [kafka-0:9092, kafka-1:9092]
  tls_verify_hostname: true
topologies:
  orders:
    topics: [orders]
    monitors:
      all:
        pairs: [country, method, status]
        window: 5m
  # As text, so that Helm leaves NO (Norway) and 007 as they are written.
  Clicks_EU.with-a-name-that-is-too-long-for-a-kubernetes-service: |
    name: clicks
    topics: [clicks]
    null_values: [NO, 007]
    monitors:
      page_browser:
        columns: [page, browser]
overrides:
  orders:
    settings: {shards: 16, tls_verify_hostname: false}
    files: {references/usual.csv: "country,method,status\nNO,card,ok\n"}
    extraVolumes: [{name: models, persistentVolumeClaim: {claimName: models, readOnly: true}}]
    extraVolumeMounts: [{name: models, mountPath: /models, readOnly: true}]
    resources: {limits: {memory: 4Gi}}
    autoscaling: {enabled: true, maxReplicas: 8, lagPerReplica: 2000000}
autoscaling:
  prometheusUrl: http://prometheus.monitoring:9090
serviceMonitor: {enabled: true, labels: {release: monitoring}}
prometheusRule: {enabled: true, labels: {release: monitoring}, runbookUrl: "https://wiki.example.com/indep-agent"}
dashboards: {enabled: true, annotations: {grafana_folder: Data}}
podDisruptionBudget: {maxUnavailable: 25%}
image: {repository: team/indep-agent, tag: "1"}
imagePullSecrets: [{name: pull}]
port: 8080
serviceAccountName: indep
priorityClassName: low
extraEnv: [{name: INDEP_LOG_LEVEL, value: debug}]
podAnnotations: {team: data}
podLabels: {team: data}
nodeSelector: {kubernetes.io/arch: amd64}
tolerations: [{key: spot, operator: Exists}]
affinity:
  nodeAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 1
        preference: {matchExpressions: [{key: disk, operator: In, values: [ssd]}]}
topologySpreadConstraints:
  - {maxSkew: 1, topologyKey: topology.kubernetes.io/zone, whenUnsatisfiable: ScheduleAnyway}
