# shellcheck shell=bash
# Builds the images of the kind cluster. The functions named *_image print the image's name.
export DOCKER_BUILDKIT=0

have() { docker image inspect "$1" >/dev/null 2>&1; }

# debian_image PACKAGE... is a Debian system with these packages.
debian_image() {
	local image sources=()
	image=codedvolume/debian:$(digest <<<"$*")
	if ! have "$image"; then
		step "Building a Debian image with $*"
		if [ "$(image_source)" = published ]; then
			docker build --quiet --tag "$image" - >/dev/null <<-DOCKERFILE
				FROM debian:bookworm-slim
				RUN apt-get update && apt-get install -y --no-install-recommends $*
			DOCKERFILE
		else
			hack/install mmdebstrap
			# The host's own mirror is the one known to answer.
			mapfile -t sources < <(grep -ls bookworm /etc/apt/sources.list.d/debian.sources /etc/apt/sources.list)
			retry 2 as_root mmdebstrap --quiet --variant=apt --include="$*" bookworm "$scratch/debian.tar" "${sources[@]}" >&2
			docker import "$scratch/debian.tar" "$image" >/dev/null
		fi
	fi
	echo "$image"
}

# programs BASE ROOT PACKAGE... copies the packages' programs from an image into a folder, with their libraries.
# Every node unpacks every image, so the rest of Debian stays behind.
programs() {
	docker run --rm --interactive --network none "$1" bash -s "${@:3}" <hack/kind/pick-programs | tar -x -C "$2"
}

# new_root prints the path of an empty root filesystem.
new_root() {
	local root
	root=$(mktemp -d -p "$scratch")
	mkdir -p "$root"/{usr/{local/bin,bin,sbin,lib,lib64},etc,run,tmp}
	ln -s usr/{bin,sbin,lib,lib64} "$root"
	chmod 755 "$root"
	chmod 1777 "$root/tmp"
	echo "$root"
}

# import_root ROOT IMAGE [INSTRUCTION] turns a root filesystem into an image.
import_root() {
	tar -C "$1" --owner=0 --group=0 -c . |
		docker import -c 'ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin' ${3:+-c "$3"} - "$2" >/dev/null
}

# wrap BINARY IMAGE [BASE PACKAGE...] makes an image of one program.
wrap() {
	local root
	root=$(new_root)
	cp "$1" "$root/usr/local/bin/"
	[ $# -lt 3 ] || programs "$3" "$root" "${@:4}"
	import_root "$root" "$2" "ENTRYPOINT [\"$(basename "$1")\"]"
}

# system_image_archive FOLDER BINARY IMAGE [BASE PACKAGE...] saves an image that a node imports as it boots.
system_image_archive() {
	mkdir -p "$1"
	wrap "${@:2}"
	docker save "$3" >"$1/$(basename "$2").tar"
	docker rmi "$3" >/dev/null
}

# node_image is a kind node made from Go modules and Debian packages alone.
node_image() {
	local image base version component context=$scratch/node
	local control_plane=(kube-apiserver kube-controller-manager kube-scheduler)
	local installed=(containerd ctr containerd-shim-runc-v2 kubeadm kubelet kubectl)
	image=codedvolume/node:$(find hack/images.sh hack/kind/{Dockerfile,pause.c,pick-programs,rootfs} \
		hack/tools/{kubernetes,runtime} -type f | LC_ALL=C sort | xargs cat | digest)
	if ! have "$image"; then
		hack/install gcc=build-essential
		hack/tool "${installed[@]}" "${control_plane[@]}" kube-proxy etcd
		base=$(debian_image systemd systemd-sysv dbus iptables nftables iproute2 conntrack util-linux mount runc \
			containernetworking-plugins procps)
		step "Building the node image"
		version=$(kubernetes_version)
		cp -r hack/kind/rootfs "$context"
		cp "${installed[@]/#/bin/tools/}" "$context/usr/local/bin/"
		printf %s "$version" >"$context/kind/version"
		gcc -static -Os -o "$scratch/pause" hack/kind/pause.c
		# The tags are the ones that kubeadm and containerd look for, so nothing is pulled.
		system_image_archive "$context/kind/images/all" "$scratch/pause" registry.k8s.io/pause:3.10.2
		system_image_archive "$context/kind/images/all" bin/tools/kube-proxy "registry.k8s.io/kube-proxy:$version" "$base" nftables
		system_image_archive "$context/kind/images/control-plane" bin/tools/etcd registry.k8s.io/etcd:3.7.0-0
		for component in "${control_plane[@]}"; do
			system_image_archive "$context/kind/images/control-plane" "bin/tools/$component" "registry.k8s.io/$component:$version"
		done
		docker build --quiet --network none --build-arg "BASE=$base" --tag "$image" --file hack/kind/Dockerfile "$context" >&2
	fi
	echo "$image"
}

# The Dockerfile at the root installs the same for the CSI node plugin.
filesystem_packages=(dash mount util-linux e2fsprogs xfsprogs)
test_packages=(bash coreutils diffutils findutils grep sed mawk tar gzip procps fio sqlite3)

userland_image() { debian_image "${filesystem_packages[@]}" "${test_packages[@]}"; }

# product_image holds bin/codedvolume as it is now.
product_image() {
	local image base
	image=codedvolume/codedvolume:$(cat bin/codedvolume hack/images.sh hack/kind/pick-programs | digest)
	if ! have "$image"; then
		base=$(userland_image)
		docker images --format '{{.Repository}}:{{.Tag}}' codedvolume/codedvolume | grep -E ':([0-9a-f]{12}|dev)$' |
			xargs -r docker rmi >/dev/null || true
		wrap bin/codedvolume "$image" "$base" "${filesystem_packages[@]}"
	fi
	docker tag "$image" codedvolume/codedvolume:dev
	echo codedvolume/codedvolume:dev
}

# tools_image is for test pods.
tools_image() {
	local image base root
	image=codedvolume/tools:$(cat hack/images.sh hack/kind/pick-programs | digest)
	if ! have "$image"; then
		base=$(userland_image)
		root=$(new_root)
		programs "$base" "$root" "${filesystem_packages[@]}" "${test_packages[@]}"
		ln -s mawk "$root/usr/bin/awk"
		import_root "$root" "$image" 'CMD ["bash"]'
	fi
	docker tag "$image" codedvolume/tools:dev
	echo codedvolume/tools:dev
}

# postgresql_image has Debian's PostgreSQL, with pgbench and pg_amcheck.
postgresql_image() {
	local image base root home=/usr/lib/postgresql/15
	image=codedvolume/postgresql:$(cat hack/images.sh hack/kind/pick-programs | digest)
	if ! have "$image"; then
		base=$(debian_image postgresql-15)
		root=$(new_root)
		programs "$base" "$root" dash bash coreutils /usr/share/zoneinfo/Etc /usr/share/postgresql/15 \
			$home/bin/{postgres,initdb,psql,pgbench,pg_amcheck} $home/lib/{amcheck,dict_snowball,plpgsql}.so
		import_root "$root" "$image" "ENV PATH=$home/bin:/usr/bin"
	fi
	docker tag "$image" codedvolume/postgresql:dev
	echo codedvolume/postgresql:dev
}

# sidecar_image PUBLISHED stands in for a published CSI sidecar, under a name of our own.
sidecar_image() {
	local name image
	name=$(basename "${1%:*}")
	image=codedvolume/$name:$(cat hack/images.sh hack/tools/addons/go.{mod,sum} | digest)
	if ! have "$image"; then
		hack/tool "$name"
		wrap "bin/tools/$name" "$image"
	fi
	echo "$image"
}
