#!/usr/bin/env bash
# Tests the alert rules as the chart renders them, and has promtool parse the dashboard's queries.
set -euo pipefail
cd "$(dirname "$0")/../.."

command -v promtool >/dev/null || {
  echo "promtool is missing. It comes with Prometheus; on Debian or Ubuntu: apt-get install prometheus" >&2
  exit 1
}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

helm template outboxd charts/outboxd --namespace outboxd --kube-version 1.30.0 \
  --set serviceMonitor.enabled=true,prometheusRule.enabled=true --show-only templates/prometheus-rule.yaml |
  sed '1,/^spec:/d' >"$scratch/rules.yaml"

{
  echo 'groups: [{name: dashboard, rules: ['
  sed -n 's/.*"expr": \("\([^"\\]\|\\.\)*"\).*/{record: panel, expr: \1},/p' charts/outboxd/files/dashboard.json |
    sed 's/[$]__rate_interval/5m/'
  echo ']}]'
} >"$scratch/dashboard.yaml"

cp tests/chart/alerts.yaml "$scratch"
cd "$scratch"
promtool check rules --lint=none rules.yaml dashboard.yaml
promtool test rules alerts.yaml
