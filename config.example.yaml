# Every setting, with its default where it has one. docs/configuration.md is the reference.
# Relative paths are relative to this file. ${VAR} is replaced from the environment.

hub:
  userpool_id: ek0example
  region: ru                     # or kz
  # Exactly one of the next three.
  key_file: sa-key.json          # an authorized key of a service account
  # token: "${IAM_TOKEN}"        # a token that is never renewed
  # metadata: true               # the service account of this cloud VM
  # endpoint: 127.0.0.1:7443     # one address for every service: the emulator, or a proxy
  # ca_file: proxy-ca.pem        # trusted in place of the system's authorities
  # plaintext: true              # no TLS; allowed for loopback only
  rate: 100                      # calls a second over all replicas; 0 is unlimited
  concurrency: 32                # calls in flight
  timeout: 30s                   # for one call
  patience: 1m                   # how long sync bears with a cloud that fails every call
  hashes:                        # change these only if a synced password does not sign in
    hex_case: upper              # of NT hashes; or lower
    tag: true                    # keep {SCHEME} in front of other hashes
    date: true                   # send when the password was set

store:
  url: sqlite:idbridge.db        # or redis://127.0.0.1:6379/0, or rediss:// for TLS
  key_file: idbridge.key         # made on first use with SQLite; keep it with the store
  # For Redis; see docs/replicas.md.
  # prefix: "idbridge:"
  # tls: {ca_file: redis-ca.pem, cert_file: client.pem, key_file: client.key}
  # sentinel: {master: bridge, addresses: ["sentinel2:26379"], user: watcher, password: "${SENTINEL_PASSWORD}"}
  #   with plaintext: true if only the data servers have TLS, or with a tls of its own
  # wait_replicas: 1

scim:                            # needed only for sources of type scim; see docs/scim.md
  listen: 0.0.0.0:8443           # serves /scim/v2 under serve
  cert_file: scim.pem            # with its chain; reloaded when it changes
  key_file: scim.key
  # plaintext: true              # plain HTTP off loopback, behind a proxy that has TLS
  # base_url: https://scim.example.com/scim/v2   # for locations; taken from each request by default
  rate: 20000                    # requests a second for each source; 0 is unlimited

admin:
  listen: 127.0.0.1:8080         # /healthz, /readyz and /metrics under serve; off by default
  token: "${ADMIN_TOKEN}"        # turns on the console and the API
  # cert_file: admin.pem
  # key_file: admin.key

log:
  format: text                   # or json
  level: info

webhook:
  url: https://chat.example.com/hooks/made-up   # told of holds and failing sources; off by default

sources:
  - name: corp
    type: ad
    url: [ldaps://dc1.corp.example, ldaps://dc2.corp.example]   # tried in order
    ca_file: corp-ca.pem
    bind:
      user: svc-sync@corp.example        # or 'CORP\svc-sync', or a DN
      password: "${AD_PASSWORD}"         # or password_file
      # keytab: svc-sync.keytab          # Kerberos, in place of the password
      # cert_file: client.pem            # a client certificate, with key_file
    users:                               # everybody in the domain by default
      bases: ["OU=Staff,DC=corp,DC=example"]
      filter: (mail=*)
      local_filter: (!(dn=*,OU=Service,*))   # applied by idbridge, so it can test a part of a DN
      member_of: ["CN=Cloud,OU=Groups,DC=corp,DC=example"]
    groups:                              # synced only when this key is there; see docs/groups.md
      bases: ["OU=Groups,DC=corp,DC=example"]
      filter: (cn=cloud-*)
      mapping: {name: sAMAccountName}
    domain: example.com                  # becomes the domain of every login
    passwords: true                      # false by default
    privileged_passwords: false          # true also syncs accounts with adminCount=1
    schedule: "CRON_TZ=Europe/Moscow 0 2 * * *"   # full runs under serve; hourly by default
    watch: true                          # follow changes between full runs
    watch_interval: 500ms
    adopt: false                         # take over an unmanaged pool user with the same login
    on_remove: suspend                   # or delete, or keep
    delete_after: 30d                    # delete those suspended by removal; never by default
    guard: {max_removals: 100, max_percent: 10, allow: []}
    mapping:                             # an attribute, an expression, or null; see docs/mapping.md
      department: division
      full_name: 'sn + " " + givenName'
      phone_number: null

  - name: contractors
    type: ldap
    url: ldap://ldap.partners.example    # uses StartTLS; or file:export.ldif
    # plaintext: true                    # no StartTLS
    # dialect: openldap                  # detected by default; or 389ds, freeipa, generic
    timeout: 30s                         # for each request or page
    page_size: 500
    bind:
      user: cn=idbridge,dc=partners,dc=example
      password: "${LDAP_PASSWORD}"
    base_dn: dc=partners,dc=example      # the server's own by default
    users:
      object_class: [inetOrgPerson]
    domain: partners.example.com

  - name: okta
    type: scim
    token: "${OKTA_TOKEN}"               # or a list, while one replaces another
    domain: example.com
    on_remove: delete                    # the default for this type
    revive: false                        # true gives a rehire their old account
    extensions:                          # custom attributes, by schema
      urn:example:scim:hr:2.0:User: {team: string, grade: integer}
    mapping:
      department: team
    groups: {enabled: true}              # the default for this type

join:                                    # one person in several sources; see docs/hybrid.md
  by: username                           # or email, or employee_id
  prefer: {department: [okta]}           # otherwise the order of sources
