# Fill this in, and put secrets such as AD_PASSWORD=... in /etc/idbridge/environment.
# /usr/share/doc/idbridge has the manual, and an example with every key.

hub:
  userpool_id:
  key_file: sa-key.json

store:
  url: sqlite:/var/lib/idbridge/idbridge.db
  key_file: /var/lib/idbridge/idbridge.key

admin:
  listen: 127.0.0.1:8080
  # token: "${ADMIN_TOKEN}"

sources:
  - name: corp
    type: ad
    url: ldaps://dc1.corp.example
    bind: {user: svc-sync@corp.example, password: "${AD_PASSWORD}"}
    domain: example.com
