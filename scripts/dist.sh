#!/usr/bin/env bash
# Writes the files of a release into a directory.
#
#   scripts/dist.sh archive DIRECTORY            the static programs, for this machine's architecture
#   scripts/dist.sh index DIRECTORY URL IMAGE    the chart, a krew manifest for the archives there, and checksums
#
# URL is where the files will be downloaded from, and IMAGE is the repository that the chart's defaults name.
set -euo pipefail
mkdir -p "$2"
out=$(realpath "$2")
cd "$(dirname "$0")/.."
version=$(sed -n 's/^version = "\(.*\)"$/\1/p' Cargo.toml)

archive() {
  local programs architecture
  programs=$(realpath "$(scripts/static.sh)")
  architecture=$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/')
  tar --create --gzip --owner=0 --group=0 --numeric-owner --file "$out/outboxd_${version}_linux_$architecture.tar.gz" \
    LICENSE --directory "$programs" outboxd kubectl-outboxd
}

chart() {
  [[ ${1##*/} != *:* ]] || { echo "$1 has a tag; give only the repository, since the chart adds its version" >&2 && exit 1; }
  cp -R charts/outboxd "$out/chart"
  sed -i "s|^  repository: .*|  repository: $1|" "$out/chart/values.yaml"
  helm package "$out/chart" --destination "$out" >/dev/null
  rm -r "$out/chart"
}

krew_manifest() {
  local file architecture
  cat <<END
apiVersion: krew.googlecontainertools.github.com/v1alpha2
kind: Plugin
metadata:
  name: outboxd
spec:
  version: v$version
  shortDescription: See and repair the deliveries of outboxd
  description: Shows where each event of a transactional outbox is and why, and requeues, replays or erases events.
  platforms:
END
  for file in outboxd_"$version"_linux_*.tar.gz; do
    architecture=${file##*_}
    cat <<END
    - selector:
        matchLabels: {os: linux, arch: ${architecture%%.*}}
      uri: $1/$file
      sha256: "$(sha256sum "$file" | cut -d' ' -f1)"
      bin: outboxd
END
  done
}

if [[ $1 == archive ]]; then
  archive
else
  chart "$4"
  cd "$out"
  krew_manifest "${3%/}" >outboxd.yaml
  sha256sum outboxd_"$version"_*.tar.gz "outboxd-$version.tgz" outboxd.yaml | tee SHA256SUMS
fi
