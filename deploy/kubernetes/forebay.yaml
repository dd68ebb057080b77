# Three routers that share the load, each on a node with a local SSD. Before `kubectl apply`:
#   1. Push the image of deploy/docker/Dockerfile to your registry, and set `image` below.
#   2. Set your origin below, and add a volume for each node, as in volume.yaml.
#   3. Copy deploy/docker/seccomp.json to /var/lib/kubelet/seccomp/forebay.json on each of those nodes.
#   4. kubectl create secret generic forebay \
#        --from-literal=network-secret=$(openssl rand -hex 32) --from-literal=admin-token=$(openssl rand -hex 32)
# To change the settings, edit the ConfigMap and wait until it has reached the pods. Then reload each pod:
#   kubectl exec forebay-0 -- forebay reload
apiVersion: v1
kind: ConfigMap
metadata:
  name: forebay
data:
  forebay.toml: |
    [ram]
    size = "4GiB"

    [[disk]]
    path = "/var/cache/forebay/store"
    size = "900GiB"

    [network]
    discover = ["forebay-members:8080"]

    [[link]]
    url = "http://origin.example:8000"

    # For TLS and HTTP/3, run `kubectl create secret tls forebay-tls --cert FILE --key FILE`, and add these:
    # [tls]
    # listen = "0.0.0.0:8443"
    # [http3]
    # listen = "0.0.0.0:8443"
    # advertised_port = 443
    # [[certificate]]
    # chain = "/etc/forebay-tls/tls.crt"
    # key = "/etc/forebay-tls/tls.key"
---
# The routers discover each other through this headless Service, whose name resolves to every ready pod.
apiVersion: v1
kind: Service
metadata:
  name: forebay-members
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: forebay}
  ports:
    - {name: http, port: 8080}
---
apiVersion: v1
kind: Service
metadata:
  name: forebay
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector: {app.kubernetes.io/name: forebay}
  ports:
    - {name: http, port: 80, targetPort: http}
    - {name: https, port: 443, targetPort: https}
    - {name: http3, port: 443, targetPort: http3, protocol: UDP}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: forebay
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: forebay}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: forebay
spec:
  serviceName: forebay-members
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: forebay}
  template:
    metadata:
      labels: {app.kubernetes.io/name: forebay}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8081"}
    spec:
      # Service links would add FOREBAY_* variables, which forebay would read as settings.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 70
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: forebay}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        # This profile allows io_uring. With RuntimeDefault, forebay falls back to reading on threads.
        seccompProfile: {type: Localhost, localhostProfile: forebay.json}
      containers:
        - name: forebay
          image: registry.example/forebay:0.1.0
          env:
            - {name: FOREBAY_CONFIG, value: /etc/forebay/forebay.toml}
            - name: FOREBAY_NETWORK_SECRET
              valueFrom:
                secretKeyRef: {name: forebay, key: network-secret}
            - name: FOREBAY_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: forebay, key: admin-token}
          ports:
            - {name: http, containerPort: 8080}
            - {name: https, containerPort: 8443}
            - {name: http3, containerPort: 8443, protocol: UDP}
            - {name: admin, containerPort: 8081}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          lifecycle:
            # Keep serving until the load balancer has stopped sending new viewers to this pod.
            preStop:
              sleep: {seconds: 10}
          resources:
            # `forebay check` prints a bound of 5312 MiB for the settings above. The rest is for the kernel's socket
            # buffers, and is enough for 10,000 slow viewers. A pod that uses more than its request may be evicted.
            requests: {cpu: "2", memory: 7Gi}
            limits: {memory: 7Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/forebay, readOnly: true}
            - {name: tls, mountPath: /etc/forebay-tls, readOnly: true}
            - {name: store, mountPath: /var/cache/forebay}
      volumes:
        - name: settings
          configMap: {name: forebay}
        - name: tls
          secret: {secretName: forebay-tls, optional: true}
  volumeClaimTemplates:
    - metadata:
        name: store
      spec:
        storageClassName: forebay-ssd
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 920Gi}
