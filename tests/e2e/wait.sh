# shellcheck shell=bash

# Runs a command until it succeeds. After three minutes it fails, with what the command last said.
eventually() {
  local deadline=$((SECONDS + 180)) output
  until output=$("$@" 2>&1); do
    if ((SECONDS > deadline)); then
      printf 'gave up waiting for: %s\n%s\n' "$*" "$output" >&2
      return 1
    fi
    sleep 0.5
  done
}
