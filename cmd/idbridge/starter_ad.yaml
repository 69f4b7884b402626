{{range .Notes}}# {{.}}
{{end -}}
# Fill in the pool and the account, then run "idbridge check" and "idbridge plan", which change nothing.

hub:
  userpool_id: ek0example
  # An authorized key of a service account that has the role
  # organization-manager.userpools.syncAgent on the organization.
  key_file: sa-key.json

sources:
  - name: {{printf "%q" .Name}}
    type: ad
    url: {{.URL}}
{{- if and .Seal .HasCertificate}}
    # ca_file: corp-ca.pem    # the issuer's certificate, to use TLS in place of seal
{{- end}}
    bind:
      user: svc-sync@{{.Domain}}
      password: "${AD_PASSWORD}"
{{- if .Seal}}
      seal: true
{{- end}}
    base_dn: {{printf "%q" .BaseDN}}
    domain: {{.Domain}}      # one of the pool's domains; every login gets it
    passwords: false          # true carries password hashes to the pool
    on_remove: suspend        # or delete, or keep
