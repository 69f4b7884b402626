version: "2"

run:
  build-tags: [e2e, packages]

linters:
  default: standard
  enable:
    - bodyclose
    - depguard
    - errorlint
    - gocognit
    - gocritic
    - gosec
    - misspell
    - nilnesserr
    - noctx
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - usetesting
  settings:
    # Imports run one way: cmd, sync, mapping, connectors, internal. The compiler
    # keeps everybody out of sync/internal and cmd/idbridge/internal.
    depguard:
      rules:
        ground:
          files: ["${base-path}/internal/**"]
          deny:
            - {pkg: github.com/idbridge/idbridge/connectors, desc: imports run one way}
            - {pkg: github.com/idbridge/idbridge/mapping, desc: imports run one way}
            - {pkg: github.com/idbridge/idbridge/sync, desc: imports run one way}
            - {pkg: github.com/idbridge/idbridge/cmd, desc: imports run one way}
        connectors:
          files: ["${base-path}/connectors/**"]
          deny:
            - {pkg: github.com/idbridge/idbridge/mapping, desc: imports run one way}
            - {pkg: github.com/idbridge/idbridge/sync, desc: imports run one way}
            - {pkg: github.com/idbridge/idbridge/cmd, desc: imports run one way}
        mapping:
          files: ["${base-path}/mapping/**"]
          deny:
            - {pkg: github.com/idbridge/idbridge/sync, desc: imports run one way}
            - {pkg: github.com/idbridge/idbridge/cmd, desc: imports run one way}
        sync:
          files: ["${base-path}/sync/**"]
          deny:
            - {pkg: github.com/idbridge/idbridge/cmd, desc: imports run one way}
        application:
          files: ["${base-path}/cmd/**", "!$test"]
          deny:
            - {pkg: github.com/idbridge/idbridge/internal/store, desc: use sync/engine}
            - {pkg: github.com/idbridge/idbridge/internal/hub, desc: use sync/engine}
            - {pkg: github.com/idbridge/idbridge/sync/ingest, desc: use sync/engine}
            - {pkg: github.com/idbridge/idbridge/sync/scheduler, desc: use sync/engine}
    gocognit:
      min-complexity: 30
  exclusions:
    rules:
      # Each group of aliases has one comment, and each type its own where it is defined.
      - path: sync/engine/values\.go
        text: comment on exported type
      # Tests run their own binaries on their own files, with made-up passwords.
      - path: (_test\.go|internal/testbed/|enginetest/)
        linters: [gosec]
      # The helpers of whole-run tests are named for what they check.
      - path: (internal/testbed/site/|enginetest/)
        text: "^exported: exported"

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/idbridge/idbridge]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
