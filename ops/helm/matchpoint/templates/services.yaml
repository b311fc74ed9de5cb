apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name | quote }}
  labels: {{- include "matchpoint.labels" . | nindent 4 }}
spec:
  selector: {{- include "matchpoint.labels" . | nindent 4 }}
  ports:
    - { name: clients, port: 2379 }
---
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}-peers
  labels: {{- include "matchpoint.labels" . | nindent 4 }}
spec:
  clusterIP: None
  # No member is ready until they have found each other.
  publishNotReadyAddresses: true
  selector: {{- include "matchpoint.labels" . | nindent 4 }}
  ports:
    - { name: peers, port: 2380 }
    - { name: metrics, port: 2381 }
