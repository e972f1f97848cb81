# For `promtool test rules`. In each case all is well for 20 minutes, and then it is not.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="xdpdns"}', values: 1x20 0x30 }
    alert_rule_test:
      - { alertname: XdpdnsDown, eval_time: 20m, exp_alerts: [] }
      - alertname: XdpdnsDown
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: xdpdns, severity: critical }
            exp_annotations: { summary: "The daemon does not answer scrapes." }
  - interval: 1m
    input_series:
      - { series: 'xdpdns_zone_up{job="xdpdns"}', values: 1x20 0x30 }
    alert_rule_test:
      - { alertname: XdpdnsNoUpstream, eval_time: 20m, exp_alerts: [] }
      - alertname: XdpdnsNoUpstream
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: xdpdns, severity: critical }
            exp_annotations: { summary: "Every upstream of a zone is down." }
  - interval: 1m
    input_series:
      - { series: 'xdpdns_upstream_up{job="xdpdns"}', values: 1x20 0x30 }
    alert_rule_test:
      - { alertname: XdpdnsUpstreamDown, eval_time: 20m, exp_alerts: [] }
      - alertname: XdpdnsUpstreamDown
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: xdpdns, severity: warning }
            exp_annotations: { summary: "An upstream is down." }
  - interval: 1m
    input_series:
      - { series: 'xdpdns_responses_total{job="xdpdns",path="xdp",rcode="NOERROR"}', values: 0+1000x50 }
      - { series: 'xdpdns_responses_total{job="xdpdns",path="daemon",rcode="SERVFAIL"}', values: 0+10x20 400+200x30 }
    alert_rule_test:
      - { alertname: XdpdnsFailing, eval_time: 20m, exp_alerts: [] }
      - alertname: XdpdnsFailing
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: xdpdns, severity: critical }
            exp_annotations: { summary: "Over 5% of replies are SERVFAIL." }
  - interval: 1m
    input_series:
      - { series: 'xdpdns_table_capacity_bytes{job="xdpdns"}', values: 65536x50 }
      - { series: 'xdpdns_queries_total{job="xdpdns",path="daemon",outcome="hit"}', values: 0+6000x50 }
      - { series: 'xdpdns_queries_total{job="xdpdns",path="xdp",outcome="hit"}', values: 0+6000x20 120000x30 }
    alert_rule_test:
      - { alertname: XdpdnsKernelIdle, eval_time: 20m, exp_alerts: [] }
      - alertname: XdpdnsKernelIdle
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: xdpdns, severity: warning }
            exp_annotations: { summary: "XDP is on, but only the daemon answers hits." }
  - interval: 1m
    input_series:
      - { series: 'xdpdns_queries_total{job="xdpdns",path="daemon",outcome="overloaded"}', values: 0+6x20 720+600x30 }
    alert_rule_test:
      - { alertname: XdpdnsShedding, eval_time: 20m, exp_alerts: [] }
      - alertname: XdpdnsShedding
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: xdpdns, severity: warning }
            exp_annotations: { summary: "Limits on fetches or waiting clients turn queries away." }
  - interval: 1m
    input_series:
      - { series: 'xdpdns_upstream_latency_seconds_bucket{job="xdpdns",le="0.1"}', values: 0+60x20 1200x30 }
      - { series: 'xdpdns_upstream_latency_seconds_bucket{job="xdpdns",le="1.0"}', values: 0+60x50 }
      - { series: 'xdpdns_upstream_latency_seconds_bucket{job="xdpdns",le="+Inf"}', values: 0+60x50 }
    alert_rule_test:
      - { alertname: XdpdnsSlowUpstream, eval_time: 20m, exp_alerts: [] }
      - alertname: XdpdnsSlowUpstream
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: xdpdns, severity: warning }
            exp_annotations: { summary: "An upstream takes over 250 ms for most replies." }
  - interval: 1m
    input_series:
      - { series: 'xdpdns_tcp_connections_max{job="xdpdns"}', values: 100x50 }
      - { series: 'xdpdns_tcp_connections_open{job="xdpdns"}', values: 90x20 91x30 }
    alert_rule_test:
      - { alertname: XdpdnsConnectionsFull, eval_time: 20m, exp_alerts: [] }
      - alertname: XdpdnsConnectionsFull
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: xdpdns, severity: warning }
            exp_annotations: { summary: "Over 90% of clients.max is in use." }
  - interval: 1m
    input_series:
      - { series: 'xdpdns_xdp_refused{job="xdpdns"}', values: 0x20 1x30 }
    alert_rule_test:
      - { alertname: XdpdnsProgramRefused, eval_time: 20m, exp_alerts: [] }
      - alertname: XdpdnsProgramRefused
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: xdpdns, severity: warning }
            exp_annotations: { summary: "The kernel refused the XDP program, so only sockets serve." }
  - interval: 1m
    input_series:
      - { series: 'xdpdns_list_failing{job="xdpdns",list="ads"}', values: 0x20 1x30 }
    alert_rule_test:
      - { alertname: XdpdnsListFailing, eval_time: 30m, exp_alerts: [] }
      - alertname: XdpdnsListFailing
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: xdpdns, list: ads, severity: warning }
            exp_annotations: { summary: "A list cannot be loaded, and its old rules stay in force." }
  - interval: 1m
    input_series:
      - { series: 'xdpdns_xdp_clients_repeating{job="xdpdns",interface="eth0"}', values: 0x20 1x30 }
    alert_rule_test:
      - { alertname: XdpdnsRepliesLost, eval_time: 20m, exp_alerts: [] }
      - alertname: XdpdnsRepliesLost
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: xdpdns, interface: eth0, severity: critical }
            exp_annotations: { summary: "Clients on eth0 do not get the kernel's replies." }
  - interval: 1m
    input_series:
      - { series: 'xdpdns_warnings{job="xdpdns",topic="listener"}', values: 0x20 1x30 }
    alert_rule_test:
      - { alertname: XdpdnsNotListening, eval_time: 20m, exp_alerts: [] }
      - alertname: XdpdnsNotListening
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: xdpdns, topic: listener, severity: critical }
            exp_annotations: { summary: "An address cannot be listened on." }
  - interval: 1m
    input_series:
      - { series: 'xdpdns_certificate_expiry_timestamp_seconds{job="xdpdns"}', values: 1800x50 }
    alert_rule_test:
      - { alertname: XdpdnsCertificateExpired, eval_time: 20m, exp_alerts: [] }
      - alertname: XdpdnsCertificateExpired
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: xdpdns, severity: critical }
            exp_annotations: { summary: "The certificate has expired." }
  - interval: 1m
    input_series:
      - { series: 'xdpdns_warnings{job="xdpdns",topic="certificate"}', values: 0x20 1x30 }
    alert_rule_test:
      - { alertname: XdpdnsCertificateExpiring, eval_time: 20m, exp_alerts: [] }
      - alertname: XdpdnsCertificateExpiring
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: xdpdns, topic: certificate, severity: warning }
            exp_annotations: { summary: "The certificate expires soon, or is not valid." }
  - interval: 1m
    input_series:
      - { series: 'xdpdns_warnings{job="xdpdns",topic="snapshot"}', values: 0x20 1x30 }
    alert_rule_test:
      - { alertname: XdpdnsWarning, eval_time: 20m, exp_alerts: [] }
      - alertname: XdpdnsWarning
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: xdpdns, topic: snapshot, severity: warning }
            exp_annotations: { summary: "xdpdns status shows a warning." }
