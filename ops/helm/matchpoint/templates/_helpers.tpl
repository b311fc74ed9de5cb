{{- define "matchpoint.labels" -}}
app.kubernetes.io/name: matchpoint
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* What follows a member's name in its host name. */}}
{{- define "matchpoint.domain" -}}
{{ .Release.Name }}-peers.{{ .Release.Namespace }}.svc
{{- end }}

{{- define "matchpoint.peers" -}}
{{- $peers := list }}
{{- range $index := until 3 }}
{{- $name := printf "%s-%d" $.Release.Name $index }}
{{- $peers = append $peers (printf "%s=%s.%s:2380" $name $name (include "matchpoint.domain" $)) }}
{{- end }}
{{- join "," $peers }}
{{- end }}
