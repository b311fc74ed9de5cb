{{- if not (or .Values.tls.secret .Values.tls.insecure) }}
{{- fail "set tls.secret, or tls.insecure=true on a network that you trust" }}
{{- end }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ .Release.Name | quote }}
  labels: {{- include "matchpoint.labels" . | nindent 4 }}
spec:
  replicas: 3
  serviceName: {{ .Release.Name }}-peers
  # A group forms only once all its first members are up.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: {{- include "matchpoint.labels" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "matchpoint.labels" . | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      # Those variables would start with MATCHPOINT_ if the release is named so.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      {{- if .Values.spread }}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {{- include "matchpoint.labels" . | nindent 18 }}
      {{- end }}
      containers:
        - name: matchpoint
          image: {{ required "set image to one that holds the binary" .Values.image | quote }}
          env:
            - name: POD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
          args:
            - serve
            - --name=$(POD_NAME)
            - --data-dir=/data/member-data
            - --listen={{ .Values.listenHost }}:2379
            - --peer-listen={{ .Values.listenHost }}:2380
            - --metrics-listen={{ .Values.listenHost }}:2381
            - --peers={{ include "matchpoint.peers" . }}
            - --allowed-hosts={{ .Release.Name }},{{ .Release.Name }}.{{ .Release.Namespace }}.svc
            - --log-format=json
            {{- if .Values.tls.secret }}
            - --tls-ca=/tls/ca.crt
            - --tls-cert=/tls/tls.crt
            - --tls-key=/tls/tls.key
            - --require-client-cert={{ .Values.tls.requireClientCertificates }}
            {{- else }}
            - --insecure
            {{- end }}
            {{- range .Values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          ports:
            - { name: clients, containerPort: 2379 }
            - { name: peers, containerPort: 2380 }
            - { name: metrics, containerPort: 2381 }
          # Recovery of a large log may take a while.
          startupProbe:
            httpGet: { path: /livez, port: metrics }
            periodSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: { path: /livez, port: metrics }
            timeoutSeconds: 15
            failureThreshold: 8
          # A full group must stay reachable, since deleting keys is the remedy.
          readinessProbe:
            httpGet: { path: "/readyz?exclude=NOSPACE", port: metrics }
            periodSeconds: 2
            timeoutSeconds: 10
          resources: {{ toJson .Values.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            {{- if .Values.tls.secret }}
            - { name: tls, mountPath: /tls, readOnly: true }
      volumes:
        - name: tls
          secret: { secretName: {{ quote .Values.tls.secret }}, defaultMode: 288 } # 0440
            {{- end }}
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: { storage: {{ quote .Values.storage.size }} }
