apiVersion: v1
kind: ConfigMap
metadata:
  name: xdpdns
  labels:
    app.kubernetes.io/name: xdpdns
data:
  xdpdns.toml: |
    # The kubelet's clusterDNS. A change needs `kubectl rollout restart`.
    listen = ["169.254.20.10"]

    [xdp]
    # Loopback for pods on the host's network, and the node's end of each pod's link.
    interfaces = ["lo", "veth*", "cali*"]
    cache-size = "16MiB"
    keep-attached = true
    pin-dir = "/host/bpf/xdpdns"

    [cache]
    size = "32MiB"
    snapshot = "/var/lib/xdpdns/cache"

    [limits]
    # A stub resolver waits 5 s after a dropped query, and many processes may ask for one name at once.
    clients-per-query = 2000

    [metrics]
    listen = "0.0.0.0:9253"

    [process]
    watch-config = true

    # All other names go to the name servers in the node's /etc/resolv.conf. The address below is the
    # cluster's DNS service: see `kubectl -n kube-system get service kube-dns`.
    [[zone]]
    name = "cluster.local"
    servers = ["tcp://10.96.0.10"]

    [[zone]]
    name = "in-addr.arpa"
    servers = ["tcp://10.96.0.10"]

    [[zone]]
    name = "ip6.arpa"
    servers = ["tcp://10.96.0.10"]
