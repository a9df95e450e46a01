#!/usr/bin/env bash
# The life of an install, in real pods. It runs under cluster.sh, and each step starts where the one before ended.
set -euo pipefail
shopt -s inherit_errexit
here=$(dirname "$0")
# shellcheck source=tests/e2e/wait.sh
source "$here/wait.sh"

: "${CLUSTER_LOGS:?run this with make e2e, which gives it a cluster of its own}"
scratch=$(mktemp -d -p /run)
database=outboxd-postgres-0
audited_before=0

equal() {
  [[ $1 == "$2" ]] || { echo "expected \"$2\", got \"$1\"" >&2 && return 1; }
}

sql() {
  kubectl -n outboxd exec -i "$database" -- psql --quiet --no-align --tuples-only --set=ON_ERROR_STOP=1 <<<"$1"
}

release() {
  helm "$1" outboxd charts/outboxd --namespace outboxd --set image.tag=e2e "${@:2}" >"$scratch/notes"
}

# Takes a subscription of the namespace shop, a JSON path in its status, and the value to wait for.
shows() {
  kubectl -n shop wait --timeout=3m "whs/$1" --for="jsonpath={.status.$2}=$3" >/dev/null
}

subscribe() {
  kubectl apply -f - >/dev/null <<END
{"apiVersion": "outboxd.dev/v1", "kind": "WebhookSubscription", "metadata": {"name": "$1", "namespace": "shop"},
 "spec": {"url": "$2", "matches": [{"types": ["probe"]}]}}
END
}

requests() {
  kubectl -n shop logs deployment/billing
}

pods() {
  kubectl -n outboxd get pods --selector="app.kubernetes.io/component=$1" --output=name
}

has_pods() {
  equal "$(pods "$1" | wc -l)" "$2"
}

# Takes a namespace and a Service.
address_of() {
  kubectl -n "$1" get service "$2" -o 'jsonpath={.spec.clusterIP}'
}

logged() {
  kubectl -n outboxd logs --selector="app.kubernetes.io/component=$1" --container="$1" --tail=-1 2>&1 | grep "${@:2}"
}

nothing_was_refused_by_rbac() {
  local audited
  audited=$(tail -n +$((audited_before + 1)) "$CLUSTER_LOGS/audit.log")
  grep -q outboxd-dispatcher <<<"$audited"
  equal "$(grep '"authorization.k8s.io/decision":"forbid"' <<<"$audited")" ""
  equal "$(logged operator -i forbidden || logged dispatcher -i forbidden)" ""
}

# Helm takes the roles from pods that are still stopping, so an operator may be refused when it gives up its Lease.
uninstall() {
  nothing_was_refused_by_rbac
  helm uninstall outboxd --namespace outboxd --wait --timeout=2m >/dev/null
  kubectl -n outboxd wait --for=delete pods --selector=app.kubernetes.io/name=outboxd --timeout=2m >/dev/null
  audited_before=$(wc -l <"$CLUSTER_LOGS/audit.log")
}

# Stops outboxd, runs a command, and starts it again.
while_stopped() {
  release upgrade --reset-then-reuse-values --set operator.replicas=0,dispatcher.replicas=0
  kubectl -n outboxd wait --for=delete pods --selector 'app.kubernetes.io/component in (operator, dispatcher)' \
    --timeout=3m >/dev/null
  "$@"
  helm rollback outboxd --namespace outboxd >/dev/null
}

place_order() {
  sql "CALL place_order()"
}

received_orders() {
  requests | sed -n 's/.*"data":{"order":\([0-9]*\)}.*/\1/p' | sort -n
}

every_order_arrived() {
  # The receiver also has the orders of an earlier database, whose numbers are lower.
  diff <(sql "SELECT id FROM orders ORDER BY id") <(received_orders | uniq | awk -v first="$(sql "SELECT min(id) FROM orders")" '$1 >= first')
}

has_received() {
  (($(received_orders | wc -l) >= $1))
}

orders_flow() {
  eventually has_received $(($(received_orders | wc -l) + 50))
}

create_orders() {
  sql "CREATE TABLE orders (id bigint GENERATED ALWAYS AS IDENTITY (START $1));
    CREATE PROCEDURE place_order() LANGUAGE sql AS \$\$
      WITH placed AS (INSERT INTO orders DEFAULT VALUES RETURNING id)
      SELECT outbox.publish('shop', 'order.created', format('{\"order\":%s}', id)) FROM placed \$\$"
}

last_request_is_signed() {
  local id timestamp signature body key
  read -r id timestamp signature body < <(requests | tail -1)
  key=$(kubectl -n shop get secret billing-signing -o 'jsonpath={.data.secret}' | base64 -d | cut -d_ -f2 | base64 -d |
    od -An -v -tx1 | tr -d ' \n')
  equal "$signature" \
    "v1,$(printf %s "$id.$timestamp.$body" | openssl dgst -sha256 -mac HMAC -macopt "hexkey:$key" -binary | base64)"
}

the_image_is_under_60_mb() {
  local size
  size=$(stat --format=%s "$CLUSTER_LOGS/../images/outboxd.tar")
  echo "  $size bytes, uncompressed"
  ((size < 60000000))
}

one_install_and_one_apply_deliver_a_signed_event() {
  mkdir /run/disk
  kubectl apply -f "$here/fixtures.yaml" >/dev/null
  kubectl apply -f deploy/namespace.yaml >/dev/null
  release install --wait
  grep -q 'TRIAL DATABASE' "$scratch/notes"
  kubectl apply -f examples/billing.yaml >/dev/null
  sql "SELECT outbox.publish('shop', 'order.created', '{\"total\": 12}')" >/dev/null
  shows billing delivery.delivered 1
  shows billing delivery.state Healthy
  last_request_is_signed
  kubectl -n shop get whs | sed 's/^/  /'
  kubectl -n shop describe whs billing | grep 'Normal *Synced' >/dev/null
}

a_service_is_reached_by_each_of_its_names_and_others_are_refused() {
  local host
  for host in billing.shop billing.shop.svc billing.shop.svc.cluster.local; do
    subscribe "$host" "http://$host:8080/"
  done
  kubectl create namespace other >/dev/null
  kubectl -n other create service clusterip billing --tcp=8080 >/dev/null
  subscribe foreign http://billing.other.svc:8080/
  sql "SELECT outbox.publish('shop', 'probe', '{}')" >/dev/null
  for host in billing.shop billing.shop.svc billing.shop.svc.cluster.local; do
    shows "$host" delivery.delivered 1
  done
  shows foreign delivery.state Blocked
  kubectl -n shop get whs foreign -o yaml | grep -e --allow- >/dev/null
}

programs_that_pass_a_limit_fail_alone_and_no_pod_restarts() {
  local doubling
  doubling=$(printf '{%% set a = [a, a] %%}{%% set b = [b, b] %%}%.0s' {1..50})
  kubectl apply -f - >/dev/null <<END
apiVersion: outboxd.dev/v1
kind: WebhookSubscription
metadata: {name: limits, namespace: shop}
spec:
  url: http://billing:8080/
  matches: [{types: ["limit.*"], cel: data != 'skip'}]
  format: Template
  template:
    contentType: text/plain
    body: >-
      {% if data == 'stack' %}{% set n = namespace() %}{% set n.x = n %}{{ n }}
      {% elif data == 'time' %}{% set a = [1] %}{% set b = [1] %}$doubling{{ a == b }}{% endif %}
---
apiVersion: outboxd.dev/v1
kind: EventType
metadata: {name: limits, namespace: shop}
spec:
  type: limit.memory
  schema: {anyOf: [{items: {allOf: [$(printf '{type: string},%.0s' {1..200})]}}, {type: "null"}]}
END
  kubectl -n shop wait --for=condition=Ready whs/limits eventtype/limits >/dev/null
  fails_with() {
    sql "SELECT outbox.publish('shop', '$1', $2)" >/dev/null
    shows limits delivery.failed "$3"
    kubectl -n shop get whs limits -o 'jsonpath={.status.delivery.lastFailure.message}' | grep "$4"
  }
  fails_with limit.stack "'\"stack\"'" 1 'recurses too deeply'
  fails_with limit.time "'\"time\"'" 2 'too much processor time'
  fails_with limit.memory "to_json(array_fill(0, ARRAY[100000]))" 3 'too much memory'
  sql "SELECT outbox.publish('shop', 'limit.none', data) FROM unnest(ARRAY['\"skip\"', '\"fine\"']) AS data" >/dev/null
  shows limits delivery.delivered 1
  equal "$(kubectl -n outboxd get pods --selector 'app.kubernetes.io/component in (operator, dispatcher)' \
    -o 'jsonpath={.items[*].status.containerStatuses[*].restartCount}' | tr -d '0 ')" ""
  kubectl -n shop delete whs/limits eventtype/limits >/dev/null
}

the_built_in_roles_cover_subscriptions() {
  local role
  for role in view edit admin; do
    kubectl -n shop create rolebinding $role --clusterrole=$role --user=$role >/dev/null
    eventually kubectl -n shop auth can-i list webhooksubscriptions.outboxd.dev --as=$role
  done
  kubectl -n shop auth can-i --quiet create webhooksubscriptions.outboxd.dev --as=edit
  kubectl -n shop auth can-i --quiet delete webhooksubscriptions.outboxd.dev --as=admin
  equal "$(kubectl -n shop auth can-i create webhooksubscriptions.outboxd.dev --as=view)" no
  equal "$(kubectl -n shop auth can-i list events.outboxd.dev --as=view 2>/dev/null)" no
}

# Runs a command of the plugin that must exit with the given code, shows what it printed, and keeps that in $said.
cli() {
  local code=0
  said=$(PATH=$CLUSTER_LOGS/../images/bin:$PATH kubectl outboxd "${@:2}" 2>&1) || code=$?
  printf '$ kubectl outboxd %s\n%s\n' "${*:2}" "$said" | sed 's/^/  /'
  equal $code "$1"
}

# Takes a file's name, and options for `kubectl config set-credentials`.
kubeconfig_for() {
  kubectl config view --flatten --minify >"$scratch/$1"
  KUBECONFIG=$scratch/$1 kubectl config set-credentials "$1" "${@:2}" >/dev/null
  KUBECONFIG=$scratch/$1 kubectl config set-context --current --user="$1" --namespace=shop >/dev/null
}

a_failed_delivery_is_found_explained_and_requeued_from_the_command_line() {
  local said event delivery
  cli 0 subscriptions create -n shop crm --url http://billing:8080/ --types 'lead.*'
  kubectl -n shop patch whs crm --type=merge -p '{"spec": {"url": "http://billing:1/", "timeout": "1s", "retry": {"maxAttempts": 1}}}' >/dev/null
  shows crm observedGeneration 2
  cli 0 publish -n shop lead.created '{"name": "Tools & Co"}' --subject leads/7
  event=$said
  shows crm delivery.state Failing

  # From here on it is a team's member, with the chart's roles and nothing else.
  kubectl -n shop create serviceaccount member >/dev/null
  kubectl -n shop create rolebinding member --clusterrole=outboxd-operator --serviceaccount=shop:member >/dev/null
  kubeconfig_for member --token="$(kubectl -n shop create token member)"
  kubectl -n outboxd create rolebinding member --role=outboxd-connect --serviceaccount=shop:member >/dev/null
  KUBECONFIG=$scratch/member cli 3 status
  grep -q 'whs/crm *Failing' <<<"$said"
  KUBECONFIG=$scratch/member cli 0 deliveries --status failed
  delivery=$(awk '$2 == "whs/crm" {print $1}' <<<"$said")
  KUBECONFIG=$scratch/member cli 0 explain "$event"
  grep -q "outboxd requeue -n shop $delivery" <<<"$said"
  KUBECONFIG=$scratch/member cli 5 events -n other

  kubectl -n shop patch whs crm --type=merge -p '{"spec": {"url": "http://billing:8080/"}}' >/dev/null
  shows crm observedGeneration 3
  KUBECONFIG=$scratch/member cli 0 requeue "$delivery"
  shows crm delivery.delivered 1
  KUBECONFIG=$scratch/member cli 0 deliveries "$delivery"
  KUBECONFIG=$scratch/member cli 0 test crm
  KUBECONFIG=$scratch/member cli 0 erase --subject leads/7 --yes
  KUBECONFIG=$scratch/member cli 4 explain "$event"
}

an_admin_with_only_a_client_certificate_needs_no_flag() {
  local said
  certificate admin -CA "$CLIENT_CA.crt" -CAkey "$CLIENT_CA.key" -addext basicConstraints=CA:FALSE
  kubectl create clusterrolebinding certificate-admin --clusterrole=cluster-admin --user=admin >/dev/null
  kubeconfig_for certified --client-certificate="$scratch/admin.crt" --client-key="$scratch/admin.key"
  KUBECONFIG=$scratch/certified cli 0 deliveries --all-namespaces --limit 2
}

fetch() {
  curl --silent --show-error --noproxy '*' "$@"
}

the_console_opens_signed_in_through_a_port_forward() {
  local ui once entrance key
  printf '#!/bin/sh\necho "$@" >%s\n' "$scratch/opened" | install /dev/stdin "$scratch/browser"
  BROWSER=$scratch/browser KUBECONFIG=$scratch/member "$CLUSTER_LOGS/../images/bin/outboxd" ui >/dev/null &
  ui=$!
  eventually test -s "$scratch/opened"
  once=$(<"$scratch/opened")
  entrance=$(fetch --write-out '%{redirect_url}' "$once")
  equal "${entrance##*&}" ns=shop
  key=${entrance#*key=}
  key=${key%&*}
  equal "$(fetch --write-out '%{redirect_url}' "$once")" "${once%once/*}"
  fetch "$entrance" | grep console/main.js >/dev/null
  fetch --oauth2-bearer "$key" "${once%once/*}v1/namespaces/shop/subscriptions" | grep WebhookSubscription/crm >/dev/null
  equal "$(fetch --output /dev/null --write-out '%{http_code}' "${once%once/*}v1/namespaces/shop/subscriptions")" 401
  kill $ui
}

a_webhook_comes_in_through_the_public_service_which_has_no_route_of_the_api() {
  local secret base body='{"action": "opened"}' path token
  secret=$(openssl rand -hex 32)
  kubectl -n shop create secret generic github-webhook --from-literal=secret="$secret" >/dev/null
  kubectl apply -f examples/github.yaml >/dev/null
  subscribe inbound http://billing:8080/
  kubectl -n shop patch whs inbound --type=merge -p '{"spec": {"matches": [{"types": ["github.*"]}]}}' >/dev/null
  shows inbound observedGeneration 2
  kubectl -n shop wait --for=condition=Ready whsrc/github >/dev/null
  base=http://$(address_of outboxd outboxd-public):8081
  code_of() {
    fetch --output /dev/null --write-out '%{http_code}' "$@"
  }
  signed_with() {
    code_of "$base/in/shop/github" --json "$body" --header 'X-GitHub-Event: issues' --header 'X-GitHub-Delivery: 1' \
      --header "X-Hub-Signature-256: sha256=$(printf %s "$body" | openssl dgst -sha256 -hmac "$1" -r | cut -d' ' -f1)"
  }
  equal "$(signed_with guess) $(signed_with "$secret") $(signed_with "$secret")" "401 200 200"
  shows inbound delivery.delivered 1
  requests | grep '"type":"github.issues.opened"' >/dev/null
  kubectl -n shop wait whsrc/github --for='jsonpath={.status.accepted}=2' >/dev/null
  kubectl -n shop get whsrc | sed 's/^/  /'
  token=$(kubectl -n shop create token member)
  for path in / /console/main.js /metrics /v1/subscriptions /v1/namespaces/shop/{events,deliveries,subscriptions}; do
    equal "$(code_of --oauth2-bearer "$token" "$base$path")" 404
  done
  kubectl -n shop delete whs/inbound whsrc/github >/dev/null
}

a_customer_registers_an_endpoint_and_reaches_it_only_where_the_admin_allows() {
  local said base token hook
  kubectl apply -f examples/portal.yaml >/dev/null
  kubectl -n shop patch whp customers --type=merge -p '{"spec": {"allowHttp": true}}' >/dev/null
  kubectl -n shop wait whp/customers --for='jsonpath={.status.observedGeneration}=2' >/dev/null
  kubectl -n shop create serviceaccount backend >/dev/null
  kubectl -n shop create rolebinding backend --clusterrole=outboxd-customers --serviceaccount=shop:backend >/dev/null
  token=$(fetch --fail --oauth2-bearer "$(kubectl -n shop create token backend --audience outboxd)" --json '{}' \
    "http://$(address_of outboxd outboxd):8080/v1/namespaces/shop/webhookportals/customers/customers/acme/tokens" |
    grep -o 'whpt_[-_[:alnum:]]*' | tail -1)
  base=http://$(address_of outboxd outboxd-public):8081
  hook="{\"url\": \"http://$(address_of shop billing):8080/\", \"events\": [\"*\"]}"
  fetch --oauth2-bearer "$token" --json "$hook" "$base/v1/webhooks" | grep 'not a public address' >/dev/null
  release upgrade --set "dispatcher.allowCustomerNetworks={$(address_of shop billing)}" --wait
  eventually has_pods dispatcher 2
  eventually fetch --fail --oauth2-bearer "$token" --json "$hook" "$base/v1/webhooks"
  sql "SELECT outbox.publish('shop', 'order.paid', '{}', extensions => '{\"customer\": \"acme\"}')" >/dev/null
  kubectl -n shop wait --timeout=3m whp/customers --for='jsonpath={.status.delivery.delivered}=1' >/dev/null
  kubectl -n shop get whp | sed 's/^/  /'
  KUBECONFIG=$scratch/member cli 0 customers list
  kubectl -n shop delete whp/customers >/dev/null
}

# Runs a command while orders are being placed, and checks that each order arrives, and only once.
under_load() {
  local stream before
  before=$(received_orders | wc -l)
  sql "CREATE TABLE IF NOT EXISTS closed (); TRUNCATE closed" 2>/dev/null
  sql "DO \$\$ BEGIN FOR n IN 1..30000 LOOP
    EXIT WHEN EXISTS (SELECT FROM closed); CALL place_order(); COMMIT; PERFORM pg_sleep(0.02);
  END LOOP; END \$\$" &
  stream=$!
  orders_flow
  "$@"
  orders_flow
  sql "INSERT INTO closed DEFAULT VALUES"
  wait $stream
  eventually every_order_arrived
  echo "  $(($(received_orders | wc -l) - before)) events, $(received_orders | uniq -d | wc -l) of them repeated"
  equal "$(received_orders | uniq -d)" ""
}

# Both dispatchers in turn, since only one of them has the subscription.
delete_each_pod() {
  local pod
  for pod in $(pods dispatcher) $(pods operator); do
    kubectl -n outboxd delete "$pod" --ignore-not-found >/dev/null
    orders_flow
  done
}

deleted_pods_lose_nothing_from_a_stream() {
  create_orders 1
  under_load delete_each_pod
}

the_status_says_when_no_dispatcher_is_alive() {
  release upgrade --set dispatcher.replicas=0
  shows billing delivery.state Unknown
}

a_reinstall_resumes_the_backlog() {
  for _ in {1..20}; do place_order; done
  uninstall
  release install --wait
  eventually every_order_arrived
  shows billing delivery.state Healthy
  last_request_is_signed
}

a_lost_sealing_key_is_replaced_and_delivery_goes_on() {
  while_stopped kubectl -n outboxd delete secret outboxd-sealing-key >/dev/null
  place_order
  eventually every_order_arrived
  last_request_is_signed
}

# Takes a name, and options for `openssl req`.
certificate() {
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj "/CN=$1" \
    -keyout "$scratch/$1.key" -out "$scratch/$1.crt" "${@:2}" 2>/dev/null
}

secret() {
  kubectl -n outboxd create secret generic "$@" >/dev/null
}

the_last_release_reaches_an_own_database_over_tls() {
  local password image
  password=$(openssl rand -hex 16)
  certificate ca
  certificate stranger
  certificate server -CA "$scratch/ca.crt" -CAkey "$scratch/ca.key" -addext basicConstraints=CA:FALSE \
    -addext subjectAltName=DNS:shop-db-rw.outboxd
  secret shop-db-server --from-file=tls.crt="$scratch/server.crt" --from-file=tls.key="$scratch/server.key"
  secret shop-db-ca --from-file=ca.crt="$scratch/ca.crt"
  secret stranger-ca --from-file=ca.crt="$scratch/stranger.crt"
  secret shop-db-admin --from-literal=password="$(openssl rand -hex 16)"
  secret outboxd-database --from-literal=uri="postgresql://outboxd:$password@shop-db-rw.outboxd:5432/shop"
  secret outboxd-key --from-literal=key="$(openssl rand -base64 32)"
  image=$(kubectl -n outboxd get pod $database -o 'jsonpath={.spec.containers[0].image}')
  sed "s|POSTGRES_IMAGE|$image|" "$here/tls-database.yaml" | kubectl apply -f - >/dev/null
  kubectl -n outboxd wait --for=condition=Ready pod/shop-db --timeout=2m >/dev/null
  database=shop-db
  sql "CREATE ROLE outboxd LOGIN PASSWORD '$password'; CREATE SCHEMA outbox AUTHORIZATION outboxd"

  uninstall
  helm install outboxd "$CLUSTER_LOGS/../images/release-chart" --namespace outboxd --wait --set image.tag=release --set \
    'database.existingSecret=outboxd-database,sealingKey.existingSecret=outboxd-key,database.tls.caSecret=shop-db-ca' >/dev/null
  create_orders 1000000
  an_order_arrives
}

upgrade_and_harden() {
  local password
  release upgrade --reset-then-reuse-values --wait
  orders_flow
  password=$(openssl rand -hex 16)
  sql "CREATE ROLE outboxd_dispatcher LOGIN PASSWORD '$password'; SELECT outbox.grant_dispatcher('outboxd_dispatcher')" >/dev/null
  secret outboxd-dispatcher-database --from-literal=uri="postgresql://outboxd_dispatcher:$password@shop-db-rw.outboxd:5432/shop"
  nothing_was_refused_by_rbac
  release upgrade --values charts/outboxd/hardened.yaml --set database.tls.caSecret=shop-db-ca --wait
  eventually has_pods dispatcher 2
  eventually has_pods operator 1
  # Until they have stopped, the earlier pods are refused in the namespaces that are no longer watched.
  audited_before=$(wc -l <"$CLUSTER_LOGS/audit.log")
}

an_upgrade_from_it_and_then_to_hardened_values_loses_nothing_from_a_stream() {
  under_load upgrade_and_harden
  equal "$(sql "SELECT string_agg(DISTINCT concat_ws(' ', application_name, usename, ssl), ', ')
    FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name LIKE 'outboxd-%'")" \
    "outboxd-dispatcher outboxd_dispatcher t, outboxd-operator outboxd t"
  equal "$(kubectl auth can-i get secrets -n other --as=system:serviceaccount:outboxd:outboxd-operator)" no
  equal "$(kubectl -n outboxd get networkpolicies --output=name | wc -l)" 2
}

a_database_is_refused_if_another_ca_has_signed_its_certificate() {
  release upgrade --reset-then-reuse-values --set database.tls.caSecret=stranger-ca
  eventually logged operator 'not signed by a trusted CA'
  an_order_arrives
  helm rollback outboxd --namespace outboxd --wait >/dev/null
  eventually has_pods dispatcher 2
  eventually has_pods operator 1
}

an_order_arrives() {
  local expected=$(($(received_orders | wc -l) + 1))
  place_order
  eventually has_received $expected
  last_request_is_signed
}

# Three pods each say so once for each change.
has_seen_key_changes() {
  equal "$({ logged operator 'keys have changed' && logged dispatcher 'keys have changed'; } | wc -l)" $(($1 * 3))
}

the_sealing_key_is_rotated_without_a_restart() {
  local old new keys changes=0
  old=$(kubectl -n outboxd get secret outboxd-key -o 'jsonpath={.data.key}' | base64 -d)
  new=$(openssl rand -base64 32)
  for keys in "$old,$new" "$new,$old" "$new"; do
    kubectl -n outboxd patch secret outboxd-key --patch-file=/dev/stdin <<<"stringData: {key: '$keys'}" >/dev/null
    eventually has_seen_key_changes $((++changes))
    an_order_arrives
  done
}

back_up_with_a_backlog() {
  place_order
  kubectl -n outboxd exec $database -- pg_dump --clean --if-exists >"$scratch/backup.sql"
}

restore() {
  sql "$(<"$scratch/backup.sql")" >/dev/null
}

a_restored_backlog_is_sent_again_under_the_same_id() {
  local before
  before=$(received_orders | wc -l)
  while_stopped back_up_with_a_backlog
  eventually has_received $((before + 1))
  while_stopped restore
  eventually has_received $((before + 2))
  equal "$(requests | tail -2 | cut -d' ' -f1 | uniq | wc -l)" 1
  an_order_arrives
}

the_database_of_another_cluster_is_left_alone_until_it_is_adopted() {
  local before
  before=$(received_orders | wc -l)
  while_stopped sql "UPDATE outbox.owner SET install = 'old-cluster/outboxd'; CALL place_order()"
  shows billing 'conditions[?(@.type=="Ready")].reason' DatabaseOwnedElsewhere
  eventually logged dispatcher 'adopt-database old-cluster/outboxd'
  equal "$(received_orders | wc -l)" "$before"
  release upgrade --reset-then-reuse-values --set operator.adoptDatabase=old-cluster/outboxd --wait
  eventually has_received $((before + 1))
  last_request_is_signed
}

namespaces_are_deleted_without_hanging() {
  kubectl delete namespace shop outboxd --timeout=2m >/dev/null
}

report() {
  kubectl get pods,whs --all-namespaces
  kubectl -n outboxd get events | tail -20
  kubectl -n outboxd logs --selector=app.kubernetes.io/name=outboxd --prefix --tail=20
  echo "FAILED. The cluster's own logs are in $CLUSTER_LOGS"
}

steps=(
  the_image_is_under_60_mb
  one_install_and_one_apply_deliver_a_signed_event
  a_service_is_reached_by_each_of_its_names_and_others_are_refused
  programs_that_pass_a_limit_fail_alone_and_no_pod_restarts
  the_built_in_roles_cover_subscriptions
  a_failed_delivery_is_found_explained_and_requeued_from_the_command_line
  an_admin_with_only_a_client_certificate_needs_no_flag
  the_console_opens_signed_in_through_a_port_forward
  a_webhook_comes_in_through_the_public_service_which_has_no_route_of_the_api
  a_customer_registers_an_endpoint_and_reaches_it_only_where_the_admin_allows
  deleted_pods_lose_nothing_from_a_stream
  the_status_says_when_no_dispatcher_is_alive
  a_reinstall_resumes_the_backlog
  a_lost_sealing_key_is_replaced_and_delivery_goes_on
  the_last_release_reaches_an_own_database_over_tls
  an_upgrade_from_it_and_then_to_hardened_values_loses_nothing_from_a_stream
  a_database_is_refused_if_another_ca_has_signed_its_certificate
  the_sealing_key_is_rotated_without_a_restart
  a_restored_backlog_is_sent_again_under_the_same_id
  the_database_of_another_cluster_is_left_alone_until_it_is_adopted
  nothing_was_refused_by_rbac
  namespaces_are_deleted_without_hanging
)
trap 'set +e; report' EXIT
for step in "${steps[@]}"; do
  echo "[${SECONDS}s] ${step//_/ }"
  $step
done
trap - EXIT
echo "${#steps[@]} passed, 0 failed"
