# Prometheus alert rules for H2C. The first assumes that the scrape job is called h2c.
groups:
  - name: h2c
    rules:
      - alert: H2CDown
        expr: up{job="h2c"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer"
      - alert: H2CRestarting
        expr: resets(h2c_uptime_seconds[30m]) > 2
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} keeps restarting; its journal says why"
      - alert: H2CLinkDown
        expr: h2c_port_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Port {{ $labels.port }} of {{ $labels.instance }} has no link"
      - alert: H2CDriveOut
        expr: h2c_drive_up == 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is running without {{ $labels.drive }}; h2c status says why"
      - alert: H2CStoreLost
        expr: h2c_drive_store_lost == 1 and ignoring (drive) h2c_uptime_seconds < 86400
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} found no store on {{ $labels.drive }}, and made an empty one"
      - alert: H2CDriveUnreliable
        expr: sum without (worker) (increase(h2c_ssd_drives_back_total[1h])) > 2
        labels: { severity: warning }
        annotations:
          summary: "A drive of {{ $labels.instance }} keeps failing and recovering"
      - alert: H2CCorruptSegments
        expr: sum without (worker) (increase(h2c_ssd_corrupt_total[1h])) > 100
        labels: { severity: warning }
        annotations:
          summary: "A drive of {{ $labels.instance }} returns damaged segments, which become misses"
      - alert: H2CThreadOverloaded
        expr: rate(h2c_thread_busy_seconds_total[5m]) > 0.95
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The thread of {{ $labels.roles }} on {{ $labels.instance }} has no time to spare"
      - alert: H2CPortMissingFrames
        expr: rate(h2c_port_receive_missed_total[5m]) > 0.001 * rate(h2c_port_receive_packets_total[5m])
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not read port {{ $labels.port }} fast enough"
      - alert: H2CDropping
        expr: |
          sum without (worker) (rate(h2c_drops_total{reason=~"no_buffer|ring_full|pit_full|face_limit|send_.*|no_neighbour|oversized_frame|bad_checksum|ssd_read_busy"}[5m]))
            > ignoring (reason) group_left 0.01 * sum without (worker) (rate(h2c_interests_in_total[5m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} loses over 1% of its traffic to {{ $labels.reason }}"
      - alert: H2CReloadRefused
        expr: h2c_config_ok == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its config file, and would not restart with it"
