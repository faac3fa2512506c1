# promtool test rules monitoring/alerts-test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'h2c_interests_in_total{instance="a",worker="0"}', values: 0+60000x30 }
      - { series: 'h2c_drops_total{instance="a",worker="0",reason="pit_full"}', values: 0+6000x30 }
      - { series: 'h2c_drops_total{instance="a",worker="none",reason="ring_full"}', values: 0+60x30 }
      - { series: 'h2c_drops_total{instance="a",worker="0",reason="no_route"}', values: 0+6000x30 }
      - { series: 'h2c_thread_busy_seconds_total{instance="a",roles="worker0"}', values: 0+59x30 }
      - { series: 'h2c_thread_busy_seconds_total{instance="a",roles="worker1"}', values: 0+30x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: H2CDropping
        exp_alerts:
          - exp_labels: { instance: a, reason: pit_full, severity: warning }
            exp_annotations: { summary: a loses over 1% of its traffic to pit_full }
      - eval_time: 25m
        alertname: H2CThreadOverloaded
        exp_alerts:
          - exp_labels: { instance: a, roles: worker0, severity: warning }
            exp_annotations: { summary: The thread of worker0 on a has no time to spare }
  - interval: 1m
    input_series:
      - { series: 'h2c_drive_up{instance="a",drive="/dev/x"}', values: 0x30 }
      - { series: 'h2c_drive_up{instance="a",drive="/dev/y"}', values: 1x30 }
      - { series: 'h2c_drive_store_lost{instance="a",drive="/dev/x"}', values: 0x30 }
      - { series: 'h2c_drive_store_lost{instance="a",drive="/dev/y"}', values: 1x30 }
      - { series: 'h2c_drive_store_lost{instance="b",drive="/dev/y"}', values: 1x30 }
      - { series: 'h2c_uptime_seconds{instance="a"}', values: 0+60x30 }
      - { series: 'h2c_uptime_seconds{instance="b"}', values: 86400+60x30 }
      - { series: 'h2c_ssd_drives_back_total{instance="a",worker="none"}', values: 0x9 1x9 2x4 3x5 }
      - { series: 'h2c_ssd_drives_back_total{instance="b",worker="none"}', values: 0x9 1x20 }
    alert_rule_test:
      - eval_time: 28m
        alertname: H2CDriveOut
        exp_alerts:
          - exp_labels: { instance: a, drive: /dev/x, severity: critical }
            exp_annotations: { summary: a is running without /dev/x; h2c status says why }
      - eval_time: 28m
        alertname: H2CStoreLost
        exp_alerts:
          - exp_labels: { instance: a, drive: /dev/y, severity: warning }
            exp_annotations: { summary: "a found no store on /dev/y, and made an empty one" }
      - eval_time: 28m
        alertname: H2CDriveUnreliable
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: A drive of a keeps failing and recovering }
