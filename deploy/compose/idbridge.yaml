hub:
  userpool_id: ek0example
  key_file: sa-key.json
store:
  url: redis://redis:6379
  password: "${REDIS_PASSWORD}"
  key_file: idbridge.key
admin:
  listen: 0.0.0.0:8080   # of the container; only the host's loopback leads to it
  cert_file: console.pem
  key_file: console.key
  token: "${ADMIN_TOKEN}"
log:
  format: json
sources:
  - name: corp
    type: ad
    url: ldaps://dc1.corp.example
    ca_file: corp-ca.pem
    bind: {user: svc-sync@corp.example, password: "${AD_PASSWORD}"}
    domain: example.com
