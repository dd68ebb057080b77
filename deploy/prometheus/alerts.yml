# Alerts for forebay. Test them with `promtool test rules alerts_test.yml`.
groups:
  - name: forebay
    rules:
      - alert: ForebayDown
        # A target is a forebay if it has been one within a day, or if its job's name says so.
        expr: >
          up == 0
          and on (job, instance) (last_over_time(forebay_build_info[1d]) or up{job=~".*forebay.*"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: ForebayFailsViewers
        expr: >
          sum without (class) (rate(forebay_responses_total{class="5xx"}[5m]))
          / sum without (class) (rate(forebay_responses_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} answers over 1% of requests with 5xx."

      - alert: ForebayCutsResponsesOff
        expr: >
          rate(forebay_aborted_responses_total[5m])
          / sum without (class) (rate(forebay_responses_total[5m])) > 0.001
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cuts off over 0.1% of responses, because an origin breaks off."

      - alert: ForebayLinkDown
        expr: forebay_upstream_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The link {{ $labels.link }} of {{ $labels.instance }} keeps failing."

      - alert: ForebayOriginFails
        expr: >
          sum without (status) (rate(forebay_upstream_responses_total{status=~"5xx|error"}[5m]))
          / sum without (status) (rate(forebay_upstream_responses_total[5m])) > 0.05
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the requests over the link {{ $labels.link }} of {{ $labels.instance }} get 5xx or no answer."

      - alert: ForebayOriginSlow
        expr: >
          rate(forebay_upstream_response_seconds_sum[5m])
          / rate(forebay_upstream_response_seconds_count[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The origin of the link {{ $labels.link }} of {{ $labels.instance }} takes over 1 s to answer, on average."

      - alert: ForebayMissesNeedlessly
        expr: >
          rate(forebay_reasons_total{reason=~"set_cookie|new_query|authorization|vary_star"}[5m])
          / ignoring (reason) group_left sum without (class) (rate(forebay_responses_total[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 25% of the requests to {{ $labels.instance }} miss with the reason {{ $labels.reason }}."

      - alert: ForebayCannotServe
        expr: >
          rate(forebay_reasons_total{reason=~"overloaded|token_unchecked|no_credentials|origin_broke_off"}[5m])
          / ignoring (reason) group_left sum without (class) (rate(forebay_responses_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 1% of the requests to {{ $labels.instance }} fail with the reason {{ $labels.reason }}."

      - alert: ForebayViewersStall
        expr: >
          rate(forebay_cmcd_starvations_total[5m])
          / rate(forebay_cmcd_reports_total[5m]) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Players on the route {{ $labels.route }} of {{ $labels.instance }} report a stall in over 1% of their requests."

      - alert: ForebayCertificateExpires
        expr: >
          forebay_certificate_expiry_timestamp_seconds{certificate!="none"}
          - time() < 14 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The certificate {{ $labels.certificate }} of {{ $labels.instance }} expires within 14 days."

      - alert: ForebayDiskOut
        expr: forebay_disk_up{disk!="none"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not use {{ $labels.disk }}. Its log says why."

      - alert: ForebayDiskFaults
        expr: sum without (kind) (increase(forebay_disk_faults_total[1h])) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.disk }} of {{ $labels.instance }} has had over 10 faults in an hour."

      - alert: ForebayDiskWears
        expr: rate(forebay_disk_written_bytes_total[1h]) * 86400 / forebay_disk_size_bytes > 3
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.disk }} of {{ $labels.instance }} is written over 3 times a day. Set its writes_per_day."

      - alert: ForebayDiskSlow
        expr: rate(forebay_disk_read_seconds_sum[5m]) / rate(forebay_disk_read_seconds_count[5m]) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Reads from {{ $labels.disk }} of {{ $labels.instance }} take over 50 ms on average."

      - alert: ForebayPrefetchLate
        expr: >
          sum without (outcome) (rate(forebay_prefetch_batches_total{outcome="late"}[5m]))
          / sum without (outcome) (rate(forebay_prefetch_batches_total[5m])) > 0.2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Viewers of {{ $labels.instance }} wait for over 20% of batches. Swap is too small, or an SSD too slow."

      - alert: ForebayMemberDown
        expr: forebay_members{state="down"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach some members of its network."

      - alert: ForebayReloadRefused
        expr: forebay_last_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused its new settings, and runs with the old ones. Its log says why."

      - alert: ForebayAwaitsRestart
        expr: forebay_settings_awaiting_restart > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has settings that only an upgrade or a restart puts in force. Its log names them."

      - alert: ForebayShortOfDescriptors
        expr: process_open_fds / process_max_fds > 0.9 and on (job, instance) forebay_build_info
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses over 90% of its file descriptors."
