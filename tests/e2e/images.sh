#!/usr/bin/env bash
# Writes the images of the end-to-end test as archives. All are made from this machine's files, with no registry.
#
#   tests/e2e/images.sh DIRECTORY
set -euo pipefail
here=$(dirname "$0")
archives=$1
roots=$(mktemp -d)
trap 'rm -rf "$roots"' EXIT
umask 022
rm -rf "$archives"
mkdir -p "$archives" "$roots"/{pause,receiver,postgres/{bin,etc}}

# Copies files into a root under their own paths, with the libraries that they load.
add() {
  local root=$roots/$1
  shift
  { printf '%s\n' "$@" && ldd "$@" | grep -o '/[^ ]* (' | tr -d ' ('; } | sort -u |
    xargs cp --dereference --parents --target-directory="$root"
}

export_image() {
  buildah push --quiet "$2" "docker-archive:$archives/$1.tar:$2"
}

# Takes a root's name, the image's name, and options for `buildah config`.
pack() {
  local container
  container=$(buildah from scratch)
  buildah copy --quiet "$container" "$roots/$1" /
  buildah config "${@:3}" "$container"
  buildah commit --quiet --rm --format=docker "$container" "docker-archive:$archives/$1.tar:$2" >/dev/null
}

BUILDER=buildah scripts/image.sh localhost/outboxd:e2e
export_image outboxd localhost/outboxd:e2e
install -D -t "$archives/bin" "${CARGO_TARGET_DIR:-target}/$(rustc --print host-tuple)"/release/{outboxd,kubectl-outboxd}

# The last release, as the debug build that `make test-upgrade` uses too.
release=$(tests/release/build.sh)
mkdir "$roots/release"
add release "$release/outboxd"
mv "$roots/release$release/outboxd" "$roots/release"
install -D -m 644 /etc/ssl/certs/ca-certificates.crt "$roots/release/etc/ssl/certs/ca-certificates.crt"
pack release localhost/outboxd:release --entrypoint='["/outboxd"]' --user=65532:65532
cp -R "$release/charts/outboxd" "$archives/release-chart"

add pause /bin/sleep
pack pause localhost/pause:e2e --entrypoint='["/bin/sleep", "infinity"]' --user=65535

rustc --edition=2024 -C target-feature=+crt-static -C strip=symbols -o "$roots/receiver/receiver" "$here/receiver.rs"
pack receiver localhost/receiver:e2e --entrypoint='["/receiver"]' --user=65534

# A stand-in under the name of the chart's trial image, so that the chart is installed with its defaults.
bin=$(dirname "$(realpath "$(command -v initdb)")")
add postgres /bin/{sh,bash} "$bin"/{initdb,pg_dump,pg_isready,postgres,psql} \
  "$("$bin/pg_config" --pkglibdir)"/{dict_snowball,plpgsql}.so
zones=$("$bin/pg_config" --configure | sed -n "s/.*--with-system-tzdata=\([^']*\).*/\1/p")
cp -R --dereference --parents "$("$bin/pg_config" --sharedir)" ${zones:+"$zones/UTC"} "$roots/postgres"
install -m 755 "$here/postgres-entrypoint.sh" "$roots/postgres/entrypoint"
echo 'postgres:x:999:999::/var/lib/postgresql:/bin/bash' >"$roots/postgres/etc/passwd"
pack postgres "$(sed -n 's/^  image: \(.*postgres:.*\)/\1/p' charts/outboxd/values.yaml)" \
  --entrypoint='["/entrypoint"]' --stop-signal=SIGINT --env="PATH=$bin:/bin" --env=PGHOST=/var/run/postgresql
