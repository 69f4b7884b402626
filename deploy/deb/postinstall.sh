#!/bin/sh
set -e

getent passwd idbridge >/dev/null ||
	useradd --system --user-group --home-dir /var/lib/idbridge --shell /usr/sbin/nologin idbridge
install -d -m 0700 -o idbridge -g idbridge /var/lib/idbridge
chgrp idbridge /etc/idbridge /etc/idbridge/idbridge.yaml
chmod 0750 /etc/idbridge

# It is not started here, as it has no configuration yet. An upgrade restarts it.
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload
	systemctl try-restart idbridge.service
fi
