#!/bin/sh
set -e

getent passwd idbridge >/dev/null ||
	useradd --system --user-group --home-dir /var/lib/idbridge --shell "$(command -v nologin || echo /bin/false)" idbridge
install -d -m 0700 -o idbridge -g idbridge /var/lib/idbridge
# An earlier release, run with sudo, may have left a store that is root's.
find /var/lib/idbridge -maxdepth 1 -type f -links 1 -user root -exec chown -h idbridge:idbridge {} +
[ -e /etc/idbridge/environment ] || install -m 0640 -g idbridge /dev/null /etc/idbridge/environment
chgrp idbridge /etc/idbridge /etc/idbridge/idbridge.yaml
chmod 0750 /etc/idbridge

# It is not started here, as it has no configuration yet. An upgrade restarts it.
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload
	systemctl try-restart idbridge.service || echo "idbridge has not started again; journalctl -u idbridge says why" >&2
fi
