# An image whose entry point is the binary, such as the one that ops/docker/up builds. It has no default.
image: ""
imagePullSecrets: []

tls:
  # A Secret with ca.crt, tls.crt and tls.key, which all members use. The certificate must be for servers and for
  # clients, and name NAME, NAME.NAMESPACE.svc and each NAME-N.NAME-peers.NAMESPACE.svc. NAME is the release's.
  secret: ""
  # Turn away clients that have no certificate from that CA.
  requireClientCertificates: true
  # Run with no TLS. Every pod that reaches a member can then read and change everything.
  insecure: false

storage:
  size: 20Gi
  # Empty for the cluster's default.
  className: ""

# The cache and the memory for clients each default to a quarter of the memory limit, within bounds.
resources:
  requests: { cpu: 500m, memory: 2Gi }
  limits: { memory: 2Gi }

# Give "[::]" in a cluster with IPv6.
listenHost: 0.0.0.0

# Never put two members on one Kubernetes node. Turn it off only for a trial.
spread: true
nodeSelector: {}
tolerations: []

# More flags of `matchpoint serve`, such as --history-retention=0.
extraArgs: []
