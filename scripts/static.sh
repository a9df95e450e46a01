#!/usr/bin/env bash
# Builds the programs for this machine's Linux with no dynamic library, and prints the directory that has them.
set -euo pipefail
cd "$(dirname "$0")/.."

target=$(rustc --print host-tuple)
[[ $target == *-linux-* ]] || { echo "a static build needs Linux; elsewhere, use cargo install" >&2 && exit 1; }
# With --target, the flag spares build scripts and procedural macros, which cannot be static.
RUSTFLAGS="-C target-feature=+crt-static" cargo build --locked --release --package outboxd --target "$target" >&2
echo "${CARGO_TARGET_DIR:-target}/$target/release"
