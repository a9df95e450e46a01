#!/usr/bin/env bash
# Builds the images, and runs the scenario in a cluster of its own.
#
#   tests/e2e/run.sh DIRECTORY
set -euo pipefail
here=$(dirname "$0")
PATH=$PATH:/usr/sbin

[[ $EUID == 0 ]] || { echo "a kubelet needs root" >&2 && exit 1; }
for program in buildah containerd curl runc ip iptables openssl "${CNI_PATH:-/usr/lib/cni}/bridge"; do
  command -v "$program" >/dev/null || {
    echo "$program is missing. On Debian or Ubuntu:" >&2
    echo "  apt-get install buildah containerd curl runc containernetworking-plugins iproute2 iptables openssl" >&2
    exit 1
  }
done

"$here/images.sh" "$1/images"
"$here/cluster.sh" "$1" "$here/scenario.sh"
