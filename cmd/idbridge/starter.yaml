# Fill this in, then run "idbridge check" and "idbridge plan", which change nothing.

hub:
  userpool_id: ek0example
  # An authorized key of a service account. docs/getting-started.md lists its roles.
  key_file: sa-key.json

sources:
  - name: corp
    type: ldap                # or ad, for Active Directory
    url: ldaps://ldap.corp.example   # or file:export.ldif, to rehearse
    # ca_file: corp-ca.pem    # if a private authority issued the server's certificate
    bind:
      user: cn=idbridge,ou=Services,dc=corp,dc=example
      password: "${LDAP_PASSWORD}"
    base_dn: dc=corp,dc=example
    domain: example.com       # one of the pool's domains; every login gets it
    passwords: false          # true carries password hashes to the pool
    on_remove: suspend        # or delete, or keep
