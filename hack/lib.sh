# shellcheck shell=bash
# What the scripts of this folder share. Sourcing it moves to the repository's root.
set -euo pipefail
shopt -s inherit_errexit
cd "$(dirname "${BASH_SOURCE[0]}")/.."

cache=${CODEDVOLUME_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/codedvolume}
mkdir -p "$cache" bin/tools

# One set of flags for every build, so that each package is compiled once.
export CGO_ENABLED=0 GOFLAGS="-buildvcs=false -trimpath"
export PATH=$PWD/bin/tools:$PATH:/usr/sbin:/sbin

step() { printf '==> %s\n' "$*" >&2; }

die() {
	printf 'error: %s\n' "$*" >&2
	exit 1
}

as_root() { if [ "$EUID" = 0 ]; then "$@"; else sudo "$@"; fi; }

# digest prints a short hash of its input, to key a cache with.
digest() { sha256sum | cut -c1-12; }

# retry ATTEMPTS COMMAND... runs a command until it succeeds, a second apart.
retry() {
	local attempt
	for ((attempt = 1; attempt < $1; attempt++)); do
		if "${@:2}"; then return; fi
		sleep 1
	done
	"${@:2}"
}

# kubernetes_version prints the release that the tools and the local node image are built from.
kubernetes_version() { awk '$1 == "k8s.io/kubernetes" {print $2}' hack/tools/kubernetes/go.mod; }

# image_source prints "published" or "local": where the node, base and sidecar images come from.
# The registries are asked once and the answer is kept. IMAGE_SOURCE overrides it.
image_source() {
	local kept=$cache/image-source source=${IMAGE_SOURCE:-} registry
	if [ -z "$source" ] && [ ! -s "$kept" ]; then
		hack/install curl
		source=published
		for registry in registry-1.docker.io registry.k8s.io; do
			curl --silent --max-time 10 --output /dev/null "https://$registry/v2/" || { source=local && break; }
		done
		step "Using $source images from now on; set IMAGE_SOURCE or remove $kept to change that"
		echo $source >"$kept"
	fi
	source=${source:-$(<"$kept")}
	[[ $source =~ ^(published|local)$ ]] || die "IMAGE_SOURCE is \"$source\": use published or local"
	echo "$source"
}
