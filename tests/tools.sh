#!/usr/bin/env bash
# Runs a command with the programs that it needs on PATH, having installed from conda-forge those that are missing.
#
#   tests/tools.sh GROUP[,GROUP...] COMMAND...
#
# POSTGRES_VERSION and HELM_VERSION ask for those versions, whatever is on PATH.
set -euo pipefail

# Each group is a list of PROGRAM=PACKAGE.
declare -A groups=(
  [servers]="etcd=etcd kube-apiserver=kubernetes-server=1.34 kubectl=kubernetes-client=1.34"
  [postgres]="initdb=postgresql=${POSTGRES_VERSION:-18} pgbench=postgresql=${POSTGRES_VERSION:-18}"
  [drivers]="node=nodejs npm=nodejs python3=python curl=curl"
  [receivers]="nginx=nginx go=go-nocgo gofmt=go-nocgo openssl=openssl"
  [helm]="helm=kubernetes-helm=${HELM_VERSION:-4}"
  [minio]="minio=minio-server"
  [mysql]="mysqld=mysql-server"
  [lua]="lua=lua=5.1"
  [node]="kubelet=kubernetes-node=1.34 kube-proxy=kubernetes-node=1.34 kube-scheduler=kubernetes-server=1.34
    kube-controller-manager=kubernetes-server=1.34 coredns=coredns"
  [lint]="shellcheck=shellcheck ruff=ruff mypy=mypy actionlint=actionlint"
  [peer]="node=nodejs npm=nodejs"
  [weblint]="node=nodejs npm=nodejs"
)

# PostgreSQL will not run as root, so root's copy goes where another user can read it.
if [[ $EUID == 0 ]]; then cache=/var/cache; else cache=${XDG_CACHE_HOME:-$HOME/.cache}; fi
export OUTBOXD_TOOLS=${OUTBOXD_TOOLS:-$cache/outboxd-tools}

install() {
  local prefix=$1 installer
  shift
  installer=$(command -v micromamba || command -v mamba || command -v conda) || {
    echo "missing: $*. Put these on PATH, or install micromamba, mamba or conda to have them fetched." >&2
    exit 1
  }
  echo "installing $* into $prefix" >&2
  rm -rf "$prefix"
  (umask 022 && "$installer" create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "$@" >&2)
}

provide() {
  local prefix=$OUTBOXD_TOOLS/$1 tool missing=()
  for tool in ${groups[$1]}; do
    command -v "${tool%%=*}" >/dev/null || missing+=("${tool#*=}")
  done
  if [[ $1 == postgres && -n ${POSTGRES_VERSION:-} ]]; then
    missing=("postgresql=$POSTGRES_VERSION")
    prefix+=$POSTGRES_VERSION
  fi
  if [[ $1 == helm && -n ${HELM_VERSION:-} ]]; then
    missing=("kubernetes-helm=$HELM_VERSION")
    prefix+=$HELM_VERSION
  fi
  ((${#missing[@]})) || return 0
  if [[ $(cat "$prefix/installed" 2>/dev/null) != "${missing[*]}" ]]; then
    install "$prefix" "${missing[@]}"
    echo "${missing[*]}" >"$prefix/installed"
  fi
  PATH=$prefix/bin:$PATH
}

# The client libraries that publish() and the API are tried from, a Python server to deliver to, the libraries
# with which senders sign their webhooks, a generator of TypeScript clients, and what examples/apps needs.
provide_drivers() {
  local libraries=$OUTBOXD_TOOLS/libraries
  [[ -d $libraries/python/psycopg && -d $libraries/python/cloudevents && -d $libraries/python/slack_sdk ]] ||
    python3 -m pip install --quiet --root-user-action ignore --upgrade --target "$libraries/python" \
      'psycopg[binary]>=3,<4' 'cloudevents>=1.11,<2' 'hypercorn>=0.17,<1' 'slack_sdk>=3,<4' >&2
  [[ -d $libraries/node_modules/pg && -d $libraries/node_modules/stripe ]] ||
    npm install --silent --prefix "$libraries" pg@8 eventsource@3 stripe@18 standardwebhooks@1 \
      @octokit/webhooks-methods@4 >&2
  [[ -d $libraries/node_modules/openapi-fetch ]] ||
    npm install --silent --prefix "$libraries" openapi-typescript@7 openapi-fetch@0.17 typescript@5 @types/node@20 >&2
  [[ -d $libraries/python/django ]] ||
    python3 -m pip install --quiet --root-user-action ignore --upgrade --target "$libraries/python" \
      --requirement "$(dirname "$0")/../examples/apps/django/requirements.txt" 'sqlalchemy>=2,<3' >&2
  [[ -d $libraries/node_modules/knex ]] || npm install --silent --prefix "$libraries" knex@3 >&2
  export PYTHONPATH=$libraries/python NODE_PATH=$libraries/node_modules
}

# What the benchmark compares with.
provide_peer() {
  local prefix=$OUTBOXD_TOOLS/peer-packages
  [[ -d $prefix/node_modules/graphile-worker ]] || npm install --silent --prefix "$prefix" graphile-worker@0.17.3 undici@7 >&2
  export NODE_PATH=$prefix/node_modules
}

provide_weblint() {
  local prefix=$OUTBOXD_TOOLS/weblint-packages
  [[ -x $prefix/node_modules/.bin/tsc ]] || npm install --silent --prefix "$prefix" @biomejs/biome@2.6.11 typescript@7.1.2 >&2
  PATH=$prefix/node_modules/.bin:$PATH
}

for group in ${1//,/ }; do
  provide "$group"
  if declare -F "provide_$group" >/dev/null; then "provide_$group"; fi
done
shift
exec "$@"
