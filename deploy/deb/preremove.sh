#!/bin/sh
set -e

# The store stays, even on purge: it may be the only copy of what a provider has pushed.
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
	systemctl disable --now idbridge.service
fi
