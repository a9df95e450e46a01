#!/bin/bash
# As much of the official postgres image's entry point as the chart relies on.
set -euo pipefail

if [[ ! -s $PGDATA/PG_VERSION ]]; then
  initdb --username="$POSTGRES_USER" --pwfile=<(echo "$POSTGRES_PASSWORD") --encoding=UTF8 --auth=trust \
    ${POSTGRES_INITDB_ARGS:+"$POSTGRES_INITDB_ARGS"}
  echo "host all all all scram-sha-256" >>"$PGDATA/pg_hba.conf"
  echo "CREATE DATABASE $POSTGRES_DB" | postgres --single template1
fi
exec postgres -c listen_addresses='*' -c unix_socket_directories=/var/run/postgresql "$@"
