# Example Prometheus rules. Scrape /metrics as the job "mirror", with an operator's login in basic_auth.
groups:
  - name: mirror
    rules:
      - alert: MirrorDown
        expr: up{job="mirror"} == 0
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "The mirror at {{ $labels.instance }} does not answer."}
      - alert: MirrorDamaged
        expr: mirror_damaged > 0
        labels: {severity: critical}
        annotations: {summary: "Stored data is damaged. Run mirror audit --repair."}
      - alert: MirrorLowSpace
        expr: predict_linear(mirror_free_bytes[1d], 7 * 86400) < 0 or mirror_free_bytes < 10e9
        for: 1h
        labels: {severity: critical}
        annotations: {summary: "The state folder's disk is nearly full, or will be within a week."}
      - alert: MirrorSourceStale
        expr: mirror_source_stale == 1
        labels: {severity: warning}
        annotations: {summary: "No harvest of {{ $labels.source }} has finished for too long."}
      - alert: MirrorRecordsFailing
        expr: mirror_source_open_failures > 0
        for: 1d
        labels: {severity: warning}
        annotations: {summary: "Records of {{ $labels.source }} keep failing. See mirror failures."}
      - alert: MirrorDeliveryStuck
        expr: mirror_target_failing == 1 or mirror_target_refused > 0
        for: 6h
        labels: {severity: warning}
        annotations: {summary: "Delivery to {{ $labels.target }} is stuck."}
      - alert: MirrorAuditOverdue
        expr: time() - (mirror_audit_last_success_timestamp_seconds > 0) > 45 * 86400
        labels: {severity: warning}
        annotations: {summary: "No full audit has finished for 45 days."}
