#!/bin/sh
# Installs the Debian packages that the end-to-end tests run, and any that are named, unless they are there.
set -eu

missing=
for package in slapd ldap-utils redis-server samba samba-ad-provision samba-dsdb-modules samba-vfs-modules winbind samba-ad-dc \
	389-ds-base chromium prometheus systemd iproute2 util-linux gcc libc6-dev "$@"; do
	[ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing="$missing $package"
done
[ -n "$missing" ] || exit 0

# The tests start servers of their own, so the packages must not start theirs.
policy=/usr/sbin/policy-rc.d
if [ ! -e "$policy" ]; then
	trap 'rm -f "$policy"' EXIT
	printf '#!/bin/sh\nexit 101\n' >"$policy"
	chmod +x "$policy"
fi
apt-get update -qq
# shellcheck disable=SC2086 # the list is meant to split
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing
