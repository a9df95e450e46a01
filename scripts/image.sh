#!/usr/bin/env bash
# Builds the image with Docker, Podman or Buildah: the first that works, or the one that BUILDER names.
#
#   scripts/image.sh IMAGE[:TAG] [push]
set -euo pipefail
cd "$(dirname "$0")/.."

image=$1
if [[ ${image##*/} != *:* ]]; then image+=:$(sed -n 's/^version = "\(.*\)"$/\1/p' Cargo.toml); fi

# A client can be installed without its engine.
find_builder() {
  for builder in docker podman buildah; do
    if "$builder" info >/dev/null 2>&1; then echo "$builder" && return; fi
  done
  echo "found no working docker, podman or buildah" >&2
  return 1
}

find_roots() {
  for roots in /etc/ssl/certs/ca-certificates.crt /etc/pki/tls/certs/ca-bundle.crt /etc/ssl/ca-bundle.pem; do
    if [[ -s $roots ]]; then echo "$roots" && return; fi
  done
  echo "found no bundle of CA certificates; install ca-certificates" >&2
  return 1
}

builder=${BUILDER:-$(find_builder)}
target=$(rustc --print host-tuple 2>/dev/null || true)

if [[ $target == *-linux-* ]]; then
  programs=$(scripts/static.sh)
  context=$(mktemp -d)
  trap 'rm -rf "$context"' EXIT
  install -m 755 "$programs/outboxd" "$context"
  install -m 644 "$(find_roots)" "$context/ca-certificates.crt"
  # The Dockerfile's last stage, with the files coming from here rather than from its first.
  sed -n '/^FROM scratch/,$p' Dockerfile | sed 's|--from=build /out/||' >"$context/Dockerfile"
  "$builder" build --tag "$image" "$context"
else
  "$builder" build --tag "$image" .
fi

if [[ ${2:-} == push ]]; then "$builder" push "$image"; fi
echo "built $image"
