#!/usr/bin/env bash
# Builds the last release from Git, unless that has been done, and prints the directory that has its program, its chart
# and its docs. Run it through tests/tools.sh.
set -euo pipefail
cd "$(dirname "$0")/../.."

commit=$(cat tests/release/commit)
kept=$OUTBOXD_TOOLS/release-$commit

if [[ ! -x $kept/outboxd ]]; then
  git cat-file -e "$commit" || { echo "the release is not in this clone; run: git fetch --unshallow" >&2 && exit 1; }
  echo "building the release $commit into $kept" >&2
  source=$(mktemp -d)
  trap 'rm -rf "$source"' EXIT
  git archive "$commit" | tar -x -C "$source"
  (cd "$source" && CARGO_TARGET_DIR=target cargo build --locked --package outboxd --bin outboxd >&2)
  mkdir -p "$kept"
  cp -R "$source/charts" "$source/docs" "$kept"
  # The program comes last and whole, since it marks the directory as complete.
  cp "$source/target/debug/outboxd" "$kept/outboxd.part"
  mv "$kept/outboxd.part" "$kept/outboxd"
fi
echo "$kept"
