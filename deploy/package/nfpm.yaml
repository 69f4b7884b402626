name: idbridge
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: admin
maintainer: The idbridge project
description: Keeps a Yandex Identity Hub user pool in step with your directories
recommends: [ca-certificates]
overrides:
  deb: {depends: [passwd]}
  rpm: {depends: [shadow-utils], recommends: []}
contents:
  - {src: dist/package/idbridge, dst: /usr/bin/idbridge, file_info: {mode: 0755}}
  - {src: deploy/idbridge.service, dst: /lib/systemd/system/idbridge.service, file_info: {mode: 0644}, packager: deb}
  - {src: deploy/idbridge.service, dst: /usr/lib/systemd/system/idbridge.service, file_info: {mode: 0644}, packager: rpm}
  - {src: deploy/package/idbridge.yaml, dst: /etc/idbridge/idbridge.yaml, type: config|noreplace, file_info: {mode: 0640}}
  - {src: dist/package/completion.bash, dst: /usr/share/bash-completion/completions/idbridge, file_info: {mode: 0644}}
  - {src: dist/package/completion.zsh, dst: /usr/share/zsh/vendor-completions/_idbridge, file_info: {mode: 0644}, packager: deb}
  - {src: dist/package/completion.zsh, dst: /usr/share/zsh/site-functions/_idbridge, file_info: {mode: 0644}, packager: rpm}
  - {src: README.md, dst: /usr/share/doc/idbridge/README.md}
  - {src: README.ru.md, dst: /usr/share/doc/idbridge/README.ru.md}
  - {src: config.example.yaml, dst: /usr/share/doc/idbridge/config.example.yaml}
  - {src: docs, dst: /usr/share/doc/idbridge/docs, type: tree}
  - {src: deploy/idbridge.schema.json, dst: /usr/share/idbridge/idbridge.schema.json}
  - {src: deploy/alerts.yaml, dst: /usr/share/idbridge/alerts.yaml}
  - {src: deploy/grafana-dashboard.json, dst: /usr/share/idbridge/grafana-dashboard.json}
scripts:
  postinstall: deploy/package/postinstall.sh
  preremove: deploy/package/preremove.sh
