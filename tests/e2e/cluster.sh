#!/usr/bin/env bash
# Runs a command on the only node of a new Kubernetes cluster, which ends when the command does. The node has network,
# mount and PID namespaces of its own and no route out, so it needs root but no Docker and no registry.
#
#   tests/e2e/cluster.sh DIRECTORY COMMAND...
#
# It loads DIRECTORY/images/*.tar, of which localhost/pause must be one, and keeps its logs in DIRECTORY/logs.
set -euo pipefail

if [[ $$ != 1 ]]; then
  exec unshare --net --mount --uts --pid --mount-proc --kill-child "$0" "$@"
fi
# The first process of a PID namespace ignores the signals that it has no handler for.
trap 'exit 130' INT TERM

# shellcheck source=tests/e2e/wait.sh
source "$(dirname "$0")/wait.sh"

home=$(realpath "$1")
shift
address=10.88.0.1
pods=10.88.0.0/24
# All state is in memory, and goes with the mount namespace.
state=/run/cluster
export KUBECONFIG=$state/kubeconfig KUBECACHEDIR=$state/cache CLIENT_CA=$state/clients

daemon() {
  "$@" >"$home/logs/$1.log" 2>&1 &
}

prepare_node() {
  mkdir -p "$home/logs"
  hostname node
  ip link set lo up
  ip link add pods up type bridge
  ip address add $address/24 dev pods
  # Packets for a Service need some route before kube-proxy's rules can rewrite them.
  ip route add default dev pods

  mount --make-rshared /
  for directory in /run /var/lib/{kubelet,cni,containerd} /var/log/{pods,containers}; do
    mount --mkdir --types tmpfs tmpfs "$directory"
  done
  mkdir $state

  # The kubelet would write these for the whole machine. Files that already have its values are laid over them.
  while read -r setting value; do
    echo "$value" >"$state/${setting##*/}"
    mount --bind "$state/${setting##*/}" "/proc/sys/$setting"
  done <<END
kernel/keys/root_maxbytes 25000000
kernel/keys/root_maxkeys 1000000
kernel/panic 10
kernel/panic_on_oops 1
vm/overcommit_memory 1
vm/panic_on_oom 0
END
}

start_control_plane() {
  local token
  token=$(openssl rand -hex 16)
  echo "$token,admin,admin,system:masters" >$state/tokens.csv
  openssl genrsa -out $state/accounts.key
  openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=clients -keyout "$CLIENT_CA.key" -out "$CLIENT_CA.crt" 2>/dev/null
  # What outboxd asks is recorded, so that a refusal shows even after its pod and log are gone.
  cat >$state/audit.yaml <<END
apiVersion: audit.k8s.io/v1
kind: Policy
omitStages: [RequestReceived]
rules:
  - {level: Metadata, userGroups: ["system:serviceaccounts:outboxd"]}
END
  cat >"$KUBECONFIG" <<END
apiVersion: v1
kind: Config
current-context: e2e
contexts: [{name: e2e, context: {cluster: e2e, user: admin}}]
clusters: [{name: e2e, cluster: {server: "https://$address:6443", certificate-authority: $state/apiserver.crt}}]
users: [{name: admin, user: {token: "$token"}}]
END
  chmod 600 "$KUBECONFIG"
  rm -f "$home/logs/audit.log"

  daemon etcd --data-dir=$state/etcd
  daemon kube-apiserver --etcd-servers=http://127.0.0.1:2379 --advertise-address=$address --cert-dir=$state \
    --authorization-mode=RBAC --token-auth-file=$state/tokens.csv --service-cluster-ip-range=10.89.0.0/24 \
    --service-account-issuer=https://kubernetes.default.svc --service-account-key-file=$state/accounts.key \
    --service-account-signing-key-file=$state/accounts.key --kubelet-preferred-address-types=InternalIP \
    --enable-admission-plugins=OwnerReferencesPermissionEnforcement --client-ca-file="$CLIENT_CA.crt" \
    --audit-policy-file=$state/audit.yaml --audit-log-path="$home/logs/audit.log"
  eventually kubectl get --raw=/readyz
  daemon kube-controller-manager --kubeconfig="$KUBECONFIG" --leader-elect=false --secure-port=0 \
    --root-ca-file=$state/apiserver.crt --service-account-private-key-file=$state/accounts.key
  daemon kube-scheduler --kubeconfig="$KUBECONFIG" --leader-elect=false --secure-port=0
}

start_runtime() {
  mkdir $state/cni
  cat >$state/cni/pods.conflist <<END
{"cniVersion": "0.4.0", "name": "pods", "plugins": [{
  "type": "bridge", "bridge": "pods", "isDefaultGateway": true, "hairpinMode": true,
  "ipam": {"type": "host-local", "subnet": "$pods"}
}]}
END
  cat >$state/containerd.toml <<END
version = 2
[plugins."io.containerd.grpc.v1.cri"]
  sandbox_image = "localhost/pause:e2e"
  restrict_oom_score_adj = true
[plugins."io.containerd.grpc.v1.cri".cni]
  bin_dir = "${CNI_PATH:-/usr/lib/cni}"
  conf_dir = "$state/cni"
END
  daemon containerd --config=$state/containerd.toml
  eventually ctr version
  for archive in "$home"/images/*.tar; do
    ctr --namespace=k8s.io images import "$archive" >/dev/null
  done
}

start_node() {
  cat >$state/kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
clusterDomain: cluster.local
clusterDNS: [$address]
resolvConf: ""
# The machine is not the kubelet's to manage.
cgroupsPerQOS: false
enforceNodeAllocatable: []
failCgroupV1: false
failSwapOn: false
evictionHard: {memory.available: 50Mi}
imageGCHighThresholdPercent: 100
# Tests read whole logs, and wait for mounted Secrets to change.
containerLogMaxSize: 200Mi
syncFrequency: 5s
END
  cat >$state/Corefile <<END
cluster.local {
  bind $address
  kubernetes {
    kubeconfig $KUBECONFIG e2e
  }
}
END
  daemon kubelet --config=$state/kubelet.yaml --kubeconfig="$KUBECONFIG" --node-ip=$address
  # Zero leaves the machine's conntrack settings as they are.
  daemon kube-proxy --kubeconfig="$KUBECONFIG" --cluster-cidr=$pods --conntrack-max-per-core=0 \
    --conntrack-tcp-timeout-established=0 --conntrack-tcp-timeout-close-wait=0
  daemon coredns -conf $state/Corefile
  eventually kubectl wait --for=condition=Ready node/node
  eventually kubectl get serviceaccount default
}

prepare_node
start_runtime
start_control_plane
start_node
CLUSTER_LOGS=$home/logs "$@"
