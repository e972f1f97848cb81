apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: xdpdns
  labels:
    app.kubernetes.io/name: xdpdns
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: xdpdns
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      # The old pod must end first. The kernel answers hits until the new one takes over.
      maxSurge: 0
      maxUnavailable: 10%
  template:
    metadata:
      labels:
        app.kubernetes.io/name: xdpdns
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9253"
    spec:
      hostNetwork: true
      # Gives the pod the node's /etc/resolv.conf.
      dnsPolicy: Default
      priorityClassName: system-node-critical
      automountServiceAccountToken: false
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      securityContext:
        # Kubernetes gives added capabilities to no other user.
        runAsUser: 0
        seccompProfile:
          type: RuntimeDefault
      initContainers:
        - name: node-setup
          image: xdpdns
          args: [node-setup, --config, /etc/xdpdns/xdpdns.toml]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [NET_ADMIN]
          volumeMounts:
            - name: config
              mountPath: /etc/xdpdns
              readOnly: true
      containers:
        - name: xdpdns
          image: xdpdns
          args: [run, --config, /etc/xdpdns/xdpdns.toml]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [BPF, PERFMON, NET_ADMIN, NET_BIND_SERVICE]
          ports:
            - name: metrics
              containerPort: 9253
          startupProbe:
            httpGet:
              path: /health
              port: metrics
            periodSeconds: 1
            failureThreshold: 120
          livenessProbe:
            httpGet:
              path: /health
              port: metrics
          readinessProbe:
            httpGet:
              path: /ready
              port: metrics
            periodSeconds: 2
          resources:
            requests:
              cpu: 25m
              memory: 96Mi
            limits:
              # The maps count too. After a restart there are two sets for a moment.
              memory: 256Mi
          volumeMounts:
            # Without subPath, so that a change reaches the running pod.
            - name: config
              mountPath: /etc/xdpdns
              readOnly: true
            # Not below /sys, where the runtimes' default AppArmor profiles forbid writing.
            - name: pins
              mountPath: /host/bpf
            - name: snapshot
              mountPath: /var/lib/xdpdns
            - name: control
              mountPath: /run/xdpdns
      volumes:
        - name: config
          configMap:
            name: xdpdns
        - name: pins
          hostPath:
            path: /sys/fs/bpf
            type: Directory
        - name: snapshot
          hostPath:
            path: /var/lib/xdpdns
            type: DirectoryOrCreate
        - name: control
          emptyDir:
            medium: Memory
