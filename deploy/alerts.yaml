# Prometheus rules. Every replica reports the same gauges, so they are not summed.
groups:
  - name: idbridge
    rules:
      - alert: IdbridgeDown
        expr: absent(idbridge_store_up == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No replica is up with a store that answers, so leavers stay signed in."
      - alert: IdbridgeUnhealthy
        expr: max by (job, kind) (idbridge_problem{kind!~"holds|paused|source"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Lock-outs may not arrive, for a problem of kind {{ $labels.kind }}. Run idbridge status for the cause and the cure."
      - alert: IdbridgeIsPaused
        expr: max by (job) (idbridge_problem{kind="paused"}) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Every change but lock-outs has been paused for an hour."
      - alert: IdbridgeLockOutIsLate
        expr: max by (job) (idbridge_queue_oldest_age_seconds{lane="urgent"}) > 60
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A suspension or a password change has waited for over a minute."
      - alert: IdbridgeCloudFailsCalls
        expr: sum by (job) (rate(idbridge_hub_calls_total{code!~"OK|NotFound|AlreadyExists"}[5m])) > 0.5 * sum by (job) (rate(idbridge_hub_calls_total[5m]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The cloud fails most calls."
      - alert: IdbridgeSourceFailing
        expr: max by (job, source) (idbridge_source_failing) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Source {{ $labels.source }} cannot be read."
      - alert: IdbridgeSourceIsStale
        expr: min by (job, source) (idbridge_source_lag_seconds) > 26 * 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Source {{ $labels.source }} has not been read for over a day."
      - alert: IdbridgeHolds
        expr: max by (job, source) (idbridge_holds) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Changes of source {{ $labels.source }} wait for approval."
      - alert: IdbridgeFailures
        expr: max by (job, source) (idbridge_failures) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "People or groups of source {{ $labels.source }} cannot be synced."
