# The thresholds are starting points. docs/monitoring.md says what to do about each alert.
groups:
  - name: xdpdns
    rules:
      - alert: XdpdnsDown
        expr: up{job="xdpdns"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "The daemon does not answer scrapes." }
      - alert: XdpdnsNoUpstream
        expr: xdpdns_zone_up == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "Every upstream of a zone is down." }
      - alert: XdpdnsUpstreamDown
        expr: xdpdns_upstream_up == 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "An upstream is down." }
      - alert: XdpdnsFailing
        expr: |
          sum without (path, rcode) (rate(xdpdns_responses_total{rcode="SERVFAIL"}[5m]))
            > 0.05 * sum without (path, rcode) (rate(xdpdns_responses_total[5m]))
        for: 10m
        labels: { severity: critical }
        annotations: { summary: "Over 5% of replies are SERVFAIL." }
      - alert: XdpdnsKernelIdle
        expr: |
          (sum without (path, outcome) (rate(xdpdns_queries_total{path="daemon",outcome="hit"}[5m])) > 10
            unless sum without (path, outcome) (rate(xdpdns_queries_total{path="xdp",outcome="hit"}[5m])) > 0)
            and xdpdns_table_capacity_bytes
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "XDP is on, but only the daemon answers hits." }
      - alert: XdpdnsProgramRefused
        expr: xdpdns_xdp_refused == 1
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "The kernel refused the XDP program, so only sockets serve." }
      - alert: XdpdnsRepliesLost
        expr: xdpdns_xdp_clients_repeating == 1
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "Clients on {{ $labels.interface }} do not get the kernel's replies." }
      - alert: XdpdnsShedding
        expr: sum without (path, outcome) (rate(xdpdns_queries_total{outcome=~"overloaded|over_limit"}[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Limits on fetches or waiting clients turn queries away." }
      - alert: XdpdnsSlowUpstream
        expr: histogram_quantile(0.5, rate(xdpdns_upstream_latency_seconds_bucket[5m])) > 0.25
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "An upstream takes over 250 ms for most replies." }
      - alert: XdpdnsConnectionsFull
        expr: xdpdns_tcp_connections_open > 0.9 * xdpdns_tcp_connections_max
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Over 90% of clients.max is in use." }
      - alert: XdpdnsListFailing
        expr: xdpdns_list_failing == 1
        for: 20m
        labels: { severity: warning }
        annotations: { summary: "A list cannot be loaded, and its old rules stay in force." }
      - alert: XdpdnsNotListening
        expr: xdpdns_warnings{topic="listener"} > 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "An address cannot be listened on." }
      - alert: XdpdnsCertificateExpired
        expr: xdpdns_certificate_expiry_timestamp_seconds < time()
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "The certificate has expired." }
      - alert: XdpdnsCertificateExpiring
        expr: xdpdns_warnings{topic="certificate"} > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "The certificate expires soon, or is not valid." }
      - alert: XdpdnsWarning
        expr: xdpdns_warnings{topic=~"access|connections|hosts|settings|reload|files|snapshot|log"} > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "xdpdns status shows a warning." }
