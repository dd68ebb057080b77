# Each alert must fire for the instance "edge", and must not fire for the instance "quiet".
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'up{instance="edge",job="forebay"}', values: 0x70}
      - {series: 'up{instance="quiet",job="forebay"}', values: 1x70}
      - {series: 'up{instance="renamed",job="cdn"}', values: 1x9 0x60}
      - {series: 'forebay_build_info{instance="renamed",job="cdn"}', values: 1x9}
      - {series: 'up{instance="another program",job="cdn"}', values: 0x70}
    alert_rule_test:
      - alertname: ForebayDown
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: forebay, severity: critical}
            exp_annotations: {summary: "edge does not answer scrapes."}
          - exp_labels: {instance: renamed, job: cdn, severity: critical}
            exp_annotations: {summary: "renamed does not answer scrapes."}

  - interval: 1m
    input_series:
      - {series: 'forebay_responses_total{instance="edge",job="forebay",class="5xx"}', values: 0+5x70}
      - {series: 'forebay_responses_total{instance="edge",job="forebay",class="2xx"}', values: 0+100x70}
      - {series: 'forebay_responses_total{instance="quiet",job="forebay",class="5xx"}', values: 0+5x70}
      - {series: 'forebay_responses_total{instance="quiet",job="forebay",class="2xx"}', values: 0+1000x70}
    alert_rule_test:
      - alertname: ForebayFailsViewers
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: forebay, severity: critical}
            exp_annotations: {summary: "edge answers over 1% of requests with 5xx."}

  - interval: 1m
    input_series:
      - {series: 'forebay_aborted_responses_total{instance="edge",job="forebay"}', values: 0+1x70}
      - {series: 'forebay_responses_total{instance="edge",job="forebay",class="2xx"}', values: 0+100x70}
      - {series: 'forebay_aborted_responses_total{instance="quiet",job="forebay"}', values: 0+1x70}
      - {series: 'forebay_responses_total{instance="quiet",job="forebay",class="2xx"}', values: 0+5000x70}
    alert_rule_test:
      - alertname: ForebayCutsResponsesOff
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: forebay, severity: warning}
            exp_annotations: {summary: "edge cuts off over 0.1% of responses, because an origin breaks off."}

  - interval: 1m
    input_series:
      - {series: 'forebay_upstream_up{instance="edge",job="forebay",link="transit"}', values: 0x70}
      - {series: 'forebay_upstream_up{instance="quiet",job="forebay",link="transit"}', values: 1x70}
    alert_rule_test:
      - alertname: ForebayLinkDown
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: forebay, link: transit, severity: critical}
            exp_annotations: {summary: "The link transit of edge keeps failing."}

  - interval: 1m
    input_series:
      - {series: 'forebay_disk_up{instance="edge",job="forebay",disk="/ssd/store"}', values: 0x70}
      - {series: 'forebay_disk_up{instance="quiet",job="forebay",disk="none"}', values: 0x70}
    alert_rule_test:
      - alertname: ForebayDiskOut
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: forebay, disk: /ssd/store, severity: critical}
            exp_annotations: {summary: "edge does not use /ssd/store. Its log says why."}

  - interval: 1m
    input_series:
      - {series: 'forebay_disk_faults_total{instance="edge",job="forebay",disk="/ssd/store",kind="damage"}', values: 0+1x70}
      - {series: 'forebay_disk_faults_total{instance="quiet",job="forebay",disk="/ssd/store",kind="damage"}', values: 50x70}
    alert_rule_test:
      - alertname: ForebayDiskFaults
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: forebay, disk: /ssd/store, severity: warning}
            exp_annotations: {summary: "/ssd/store of edge has had over 10 faults in an hour."}

  - interval: 1m
    input_series:
      - {series: 'forebay_disk_written_bytes_total{instance="edge",job="forebay",disk="/ssd/store"}', values: 0+4000x70}
      - {series: 'forebay_disk_size_bytes{instance="edge",job="forebay",disk="/ssd/store"}', values: 1000000x70}
      - {series: 'forebay_disk_written_bytes_total{instance="quiet",job="forebay",disk="/ssd/store"}', values: 0+1000x70}
      - {series: 'forebay_disk_size_bytes{instance="quiet",job="forebay",disk="/ssd/store"}', values: 1000000x70}
    alert_rule_test:
      - alertname: ForebayDiskWears
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: forebay, disk: /ssd/store, severity: warning}
            exp_annotations: {summary: "/ssd/store of edge is written over 3 times a day. Set its writes_per_day."}

  - interval: 1m
    input_series:
      - {series: 'forebay_disk_read_seconds_sum{instance="edge",job="forebay",disk="/ssd/store"}', values: 0+10x70}
      - {series: 'forebay_disk_read_seconds_count{instance="edge",job="forebay",disk="/ssd/store"}', values: 0+100x70}
      - {series: 'forebay_disk_read_seconds_sum{instance="quiet",job="forebay",disk="/ssd/store"}', values: 0+1x70}
      - {series: 'forebay_disk_read_seconds_count{instance="quiet",job="forebay",disk="/ssd/store"}', values: 0+100x70}
    alert_rule_test:
      - alertname: ForebayDiskSlow
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: forebay, disk: /ssd/store, severity: warning}
            exp_annotations: {summary: "Reads from /ssd/store of edge take over 50 ms on average."}

  - interval: 1m
    input_series:
      - {series: 'forebay_prefetch_batches_total{instance="edge",job="forebay",outcome="late"}', values: 0+50x70}
      - {series: 'forebay_prefetch_batches_total{instance="edge",job="forebay",outcome="used"}', values: 0+100x70}
      - {series: 'forebay_prefetch_batches_total{instance="quiet",job="forebay",outcome="late"}', values: 0+5x70}
      - {series: 'forebay_prefetch_batches_total{instance="quiet",job="forebay",outcome="used"}', values: 0+100x70}
    alert_rule_test:
      - alertname: ForebayPrefetchLate
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: forebay, severity: warning}
            exp_annotations: {summary: "Viewers of edge wait for over 20% of batches. Swap is too small, or an SSD too slow."}

  - interval: 1m
    input_series:
      - {series: 'forebay_members{instance="edge",job="forebay",state="down"}', values: 1x70}
      - {series: 'forebay_members{instance="quiet",job="forebay",state="down"}', values: 0x70}
      - {series: 'forebay_members{instance="quiet",job="forebay",state="up"}', values: 3x70}
    alert_rule_test:
      - alertname: ForebayMemberDown
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: forebay, state: down, severity: warning}
            exp_annotations: {summary: "edge cannot reach some members of its network."}

  - interval: 1m
    input_series:
      - {series: 'forebay_last_reload_failed{instance="edge",job="forebay"}', values: 1x70}
      - {series: 'forebay_last_reload_failed{instance="quiet",job="forebay"}', values: 0x70}
    alert_rule_test:
      - alertname: ForebayReloadRefused
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: forebay, severity: warning}
            exp_annotations: {summary: "edge has refused its new settings, and runs with the old ones. Its log says why."}

  - interval: 1m
    input_series:
      - {series: 'forebay_settings_awaiting_restart{instance="edge",job="forebay"}', values: 2x70}
      - {series: 'forebay_settings_awaiting_restart{instance="quiet",job="forebay"}', values: 0x70}
    alert_rule_test:
      - alertname: ForebayAwaitsRestart
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: forebay, severity: warning}
            exp_annotations: {summary: "edge has settings that only an upgrade or a restart puts in force. Its log names them."}

  - interval: 1m
    input_series:
      - {series: 'process_open_fds{instance="edge",job="forebay"}', values: 950x70}
      - {series: 'process_max_fds{instance="edge",job="forebay"}', values: 1024x70}
      - {series: 'forebay_build_info{instance="edge",job="forebay"}', values: 1x70}
      - {series: 'forebay_build_info{instance="quiet",job="forebay"}', values: 1x70}
      - {series: 'process_open_fds{instance="quiet",job="forebay"}', values: 500x70}
      - {series: 'process_max_fds{instance="quiet",job="forebay"}', values: 1024x70}
    alert_rule_test:
      - alertname: ForebayShortOfDescriptors
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: forebay, severity: warning}
            exp_annotations: {summary: "edge uses over 90% of its file descriptors."}

  - interval: 1m
    input_series:
      - {series: 'forebay_upstream_responses_total{instance="edge",job="cdn",link="a",status="error"}', values: 0+10x70}
      - {series: 'forebay_upstream_responses_total{instance="edge",job="cdn",link="a",status="2xx"}', values: 0+100x70}
      - {series: 'forebay_upstream_responses_total{instance="quiet",job="cdn",link="a",status="error"}', values: 0+1x70}
      - {series: 'forebay_upstream_responses_total{instance="quiet",job="cdn",link="a",status="2xx"}', values: 0+100x70}
    alert_rule_test:
      - alertname: ForebayOriginFails
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: cdn, link: a, severity: critical}
            exp_annotations: {summary: "Over 5% of the requests over the link a of edge get 5xx or no answer."}

  - interval: 1m
    input_series:
      - {series: 'forebay_upstream_response_seconds_sum{instance="edge",job="cdn",link="a"}', values: 0+200x70}
      - {series: 'forebay_upstream_response_seconds_count{instance="edge",job="cdn",link="a"}', values: 0+100x70}
      - {series: 'forebay_upstream_response_seconds_sum{instance="quiet",job="cdn",link="a"}', values: 0+50x70}
      - {series: 'forebay_upstream_response_seconds_count{instance="quiet",job="cdn",link="a"}', values: 0+100x70}
    alert_rule_test:
      - alertname: ForebayOriginSlow
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: cdn, link: a, severity: warning}
            exp_annotations: {summary: "The origin of the link a of edge takes over 1 s to answer, on average."}

  - interval: 1m
    input_series:
      - {series: 'forebay_reasons_total{instance="edge",job="cdn",reason="set_cookie"}', values: 0+30x70}
      - {series: 'forebay_reasons_total{instance="edge",job="cdn",reason="expired"}', values: 0+50x70}
      - {series: 'forebay_responses_total{instance="edge",job="cdn",class="2xx"}', values: 0+100x70}
      - {series: 'forebay_reasons_total{instance="quiet",job="cdn",reason="set_cookie"}', values: 0+20x70}
      - {series: 'forebay_reasons_total{instance="quiet",job="cdn",reason="expired"}', values: 0+50x70}
      - {series: 'forebay_responses_total{instance="quiet",job="cdn",class="2xx"}', values: 0+100x70}
    alert_rule_test:
      - alertname: ForebayMissesNeedlessly
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: cdn, reason: set_cookie, severity: warning}
            exp_annotations: {summary: "Over 25% of the requests to edge miss with the reason set_cookie."}

  - interval: 1m
    input_series:
      - {series: 'forebay_reasons_total{instance="edge",job="cdn",reason="overloaded"}', values: 0+30x70}
      - {series: 'forebay_responses_total{instance="edge",job="cdn",class="2xx"}', values: 0+1000x70}
      - {series: 'forebay_reasons_total{instance="quiet",job="cdn",reason="overloaded"}', values: 0+5x70}
      - {series: 'forebay_responses_total{instance="quiet",job="cdn",class="2xx"}', values: 0+1000x70}
    alert_rule_test:
      - alertname: ForebayCannotServe
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: cdn, reason: overloaded, severity: critical}
            exp_annotations: {summary: "Over 1% of the requests to edge fail with the reason overloaded."}

  - interval: 1m
    input_series:
      - {series: 'forebay_cmcd_starvations_total{instance="edge",job="cdn",route="a"}', values: 0+30x70}
      - {series: 'forebay_cmcd_reports_total{instance="edge",job="cdn",route="a"}', values: 0+1000x70}
      - {series: 'forebay_cmcd_starvations_total{instance="quiet",job="cdn",route="a"}', values: 0+5x70}
      - {series: 'forebay_cmcd_reports_total{instance="quiet",job="cdn",route="a"}', values: 0+1000x70}
    alert_rule_test:
      - alertname: ForebayViewersStall
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: cdn, route: a, severity: warning}
            exp_annotations: {summary: "Players on the route a of edge report a stall in over 1% of their requests."}

  - interval: 1m
    input_series:
      - {series: 'forebay_certificate_expiry_timestamp_seconds{instance="edge",job="cdn",certificate="a.pem"}', values: 1000000x70}
      - {series: 'forebay_certificate_expiry_timestamp_seconds{instance="quiet",job="cdn",certificate="a.pem"}', values: 2000000x70}
    alert_rule_test:
      - alertname: ForebayCertificateExpires
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: edge, job: cdn, certificate: a.pem, severity: warning}
            exp_annotations: {summary: "The certificate a.pem of edge expires within 14 days."}
