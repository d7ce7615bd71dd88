# What to watch. Each entry gets workers of its own, and its key is the topology's name unless it gives one.
# An entry is a mapping, or the text of a topology file (--set-file topologies.NAME=FILE).
topologies: {}

# The workers' settings file, such as `broker: kafka:9092`. The chart sets host, port and state_dir.
settings: {}

# Settings read from existing Secrets, such as `sasl_password: {name: kafka-user, key: password}`.
# A setting that ends in _file is mounted as a file; any other becomes an environment variable.
fromSecrets: {}

# Text files that a topology names, such as a schema, by their path from the topology's folder:
# --set-file 'files.proto/order\.proto=order.proto'. They share the 1 MiB of the topology's ConfigMap.
files: {}

# For a larger or binary file, such as a reference in Parquet. Give the topology its absolute path.
extraVolumes: []
extraVolumeMounts: []

# For one topology, other values of: settings, fromSecrets, files, extraVolumes, extraVolumeMounts,
# replicas, resources, persistence, autoscaling.
overrides: {}

# No image is published. Build the Dockerfile and push it where the cluster can pull it.
image:
  repository: indep-agent
  # The chart's appVersion when empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

replicas: 1
resources:
  requests: {cpu: 500m, memory: 512Mi}
  limits: {memory: 2Gi}

# Of the page, the API, the metrics and the probes.
port: 6066

# Time for a stopping worker to checkpoint and hand over its shards.
terminationGracePeriodSeconds: 60

# Keeps state in RocksDB on a volume, in a StatefulSet. Kafka holds the state either way.
# Another size or class replaces the StatefulSet, with new volumes.
persistence:
  enabled: false
  size: 5Gi
  storageClass: ""

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# Scales on source lag. Needs KEDA, and a Prometheus that scrapes the workers through serviceMonitor.
autoscaling:
  enabled: false
  prometheusUrl: ""
  minReplicas: 1
  maxReplicas: 4
  # Records of lag that call for one more worker.
  lagPerReplica: 500000

# These two need the Prometheus Operator. Give them the labels that your Prometheus selects.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
  # Where your copy of docs/runbook.md is served. When set, the alerts and the dashboards link to it.
  runbookUrl: ""

# ConfigMaps for Grafana's dashboard sidecar.
dashboards:
  enabled: false
  labels: {grafana_dashboard: "1"}
  annotations: {}

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

serviceAccountName: ""
priorityClassName: ""
extraEnv: []
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
# A constraint without a labelSelector counts the pods of its own topology.
topologySpreadConstraints: []
