# Two replicas on a Redis of your own. Name your image below, and make the secrets first:
#   kubectl create secret generic idbridge-files --from-file sa-key.json --from-file idbridge.key --from-file corp-ca.pem
#   kubectl create secret tls idbridge-tls --cert console.pem --key console.key
#   kubectl create secret generic idbridge-environment --from-env-file environment
# corp-ca.pem is the authority of the directory's certificate. The last secret holds AD_PASSWORD, ADMIN_TOKEN, REDIS_PASSWORD and SCIM_TOKEN.
apiVersion: v1
kind: ConfigMap
metadata:
  name: idbridge
data:
  idbridge.yaml: |
    hub:
      userpool_id: ek0example
      key_file: /run/secrets/idbridge/sa-key.json
    store:
      url: redis://redis:6379
      password: "${REDIS_PASSWORD}"
      key_file: /run/secrets/idbridge/idbridge.key
    admin:
      listen: 0.0.0.0:8080
      cert_file: /run/secrets/tls/tls.crt
      key_file: /run/secrets/tls/tls.key
      token: "${ADMIN_TOKEN}"
    log:
      format: json
    scim:
      listen: 0.0.0.0:8443
      cert_file: /run/secrets/tls/tls.crt
      key_file: /run/secrets/tls/tls.key
    sources:
      - name: corp
        type: ad
        url: ldaps://dc1.corp.example
        ca_file: /run/secrets/idbridge/corp-ca.pem
        bind: {user: svc-sync@corp.example, password: "${AD_PASSWORD}"}
        domain: example.com
      - name: provider
        type: scim
        token: "${SCIM_TOKEN}"
        domain: example.com
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: idbridge
spec:
  replicas: 2
  selector:
    matchLabels: {app: idbridge}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: {app: idbridge}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8080", prometheus.io/scheme: https}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: idbridge}
      containers:
        - name: idbridge
          image: idbridge
          args: [serve, --config, /etc/idbridge/idbridge.yaml]
          envFrom:
            - secretRef: {name: idbridge-environment}
          ports:
            - {name: admin, containerPort: 8080}
            - {name: scim, containerPort: 8443}
          livenessProbe:
            httpGet: {path: /healthz, port: admin, scheme: HTTPS}
          readinessProbe:
            httpGet: {path: /readyz, port: admin, scheme: HTTPS}
            periodSeconds: 2
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/idbridge, readOnly: true}
            - {name: files, mountPath: /run/secrets/idbridge, readOnly: true}
            - {name: tls, mountPath: /run/secrets/tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: idbridge}
        - name: files
          secret: {secretName: idbridge-files, defaultMode: 288}   # 0440
        - name: tls
          secret: {secretName: idbridge-tls, defaultMode: 288}
        - name: tmp
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: idbridge
spec:
  selector: {app: idbridge}
  ports:
    - {name: admin, port: 8080, targetPort: admin}
    - {name: scim, port: 8443, targetPort: scim}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: idbridge
spec:
  minAvailable: 1
  selector:
    matchLabels: {app: idbridge}
