# Not run on a cluster. Build the image from the Dockerfile, then set its name, the issuer, the
# upstream and your ingress's network.
apiVersion: v1
kind: ConfigMap
metadata:
  name: docgate
data:
  gateway.toml: |
    listen = "0.0.0.0:8080"
    workers = 2
    trusted_proxies = ["10.42.0.0/24"]

    [metrics]
    listen = "0.0.0.0:9090"

    [[issuer]]
    issuer = "https://id.example.com"
    audience = "orders-api"

    [[upstream]]
    url = "http://orders:8080"
    dialect = "restheart"

    [policy]
    files = ["*.yaml"]
  orders.yaml: |
    acl:
      - _id: users-read-own-orders
        roles: [user]
        predicate: path-prefix('/orders') and method('GET')
        mongo:
          readFilter: { owner: "@user._id" }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: docgate
spec:
  replicas: 2
  selector:
    matchLabels: { app: docgate }
  template:
    metadata:
      labels: { app: docgate }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
    spec:
      automountServiceAccountToken: false
      # Longer than the preStop pause and drain_timeout_ms together.
      terminationGracePeriodSeconds: 35
      containers:
        - name: docgate
          image: docgate:0.1.0
          ports:
            - { name: http, containerPort: 8080 }
            - { name: metrics, containerPort: 9090 }
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
          lifecycle:
            # Traffic keeps coming until every node has heard that the pod is going.
            preStop:
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: 250m, memory: 256Mi }
            # The default [limits] allow 512 MB. The rest is for the policy and the kernel's sockets.
            limits: { memory: 768Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts:
            # The whole folder: Kubernetes never updates a file that is mounted with subPath.
            - { name: config, mountPath: /etc/docgate, readOnly: true }
      volumes:
        - name: config
          configMap: { name: docgate }
---
apiVersion: v1
kind: Service
metadata:
  name: docgate
spec:
  selector: { app: docgate }
  ports:
    - { name: http, port: 80, targetPort: http }
---
# The backend checks nothing, so only the gateway may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: orders-only-from-docgate
spec:
  podSelector:
    matchLabels: { app: orders }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app: docgate }
