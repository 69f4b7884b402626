rule_files: [../../../deploy/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'idbridge_holds{job="j",instance="a",source="corp"}', values: 0 0 1 1 1 1}
      - {series: 'idbridge_holds{job="j",instance="b",source="corp"}', values: 0 0 1 1 1 1}
      - {series: 'idbridge_store_up{job="j"}', values: 1 1 0 0 0 0}
    alert_rule_test:
      - {eval_time: 1m, alertname: IdbridgeHolds}
      - {eval_time: 1m, alertname: IdbridgeDown}
      - eval_time: 5m
        alertname: IdbridgeHolds
        exp_alerts:
          - exp_labels: {job: j, source: corp, severity: warning}
            exp_annotations: {summary: Changes of source corp wait for approval.}
      - eval_time: 5m
        alertname: IdbridgeDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No replica is up with a store that answers, so leavers stay signed in."}
