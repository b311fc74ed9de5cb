apiVersion: v2
name: matchpoint
description: Three members of a replicated, transactional store that speaks the etcd v3 API
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
