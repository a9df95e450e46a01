#!/usr/bin/env bash
# Uses what would be released from outside the checkout: the last commit by Git, the packaged crate, and `make dist`.
set -euo pipefail
cd "$(dirname "$0")/.."

checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
make dist
cp "${CARGO_TARGET_DIR:-target}"/dist/* "$scratch"
# Debug builds that share their dependencies are enough to show that nothing is missing.
CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-target}")/packaged
export CARGO_TARGET_DIR

prints_the_crds() {
  mkdir "$1/crds"
  "$1/bin/outboxd" crds --dir "$1/crds"
  diff -r "$1/crds" "$checkout/crds"
}

rm -f "$CARGO_TARGET_DIR"/package/*.crate
cargo package --locked --allow-dirty --no-verify --package outboxd

commit=$(git rev-parse HEAD)
cd "$scratch"

cargo install --locked --debug --root git --git "file://$checkout" --rev "$commit" outboxd
prints_the_crds git

tar -xf "$CARGO_TARGET_DIR"/package/*.crate
cargo install --locked --debug --root crate --path outboxd-*/
prints_the_crds crate

sha256sum --check SHA256SUMS
archive=$(sed -n 's|.*uri: .*/||p' outboxd.yaml)
grep "sha256: \"$(sha256sum "$archive" | cut -d' ' -f1)\"" outboxd.yaml
mkdir -p archive/bin
tar -xf "$archive" -C archive/bin
prints_the_crds archive
archive/bin/kubectl-outboxd check -f "$checkout/examples" >/dev/null
ldd archive/bin/outboxd 2>&1 | grep -E 'statically linked|not a dynamic'

render() {
  helm template outboxd "$1" --kube-version 1.30.0 --values "$checkout/tests/chart/every-value.yaml"
}
render outboxd-*.tgz >packaged.yaml
render "$checkout/charts/outboxd" | diff - packaged.yaml
echo "4 passed, 0 failed"
