hub:
  userpool_id: ek0example
  key_file: sa-key.json
store:
  url: "redis://:${REDIS_PASSWORD}@redis:6379"
  key_file: idbridge.key
admin:
  listen: 0.0.0.0:8080
  token: "${ADMIN_TOKEN}"
log:
  format: json
sources:
  - name: corp
    type: ad
    url: ldaps://dc1.corp.example
    bind: {user: svc-sync@corp.example, password: "${AD_PASSWORD}"}
    domain: example.com
