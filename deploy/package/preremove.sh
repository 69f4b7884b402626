#!/bin/sh
set -e

# The store stays, even on purge: it may be the only copy of what a provider has pushed.
# For a removal, dpkg passes "remove" and rpm passes 0.
if { [ "$1" = remove ] || [ "$1" = 0 ]; } && [ -d /run/systemd/system ]; then
	systemctl disable --now idbridge.service
fi
