# Each target installs and starts what it needs. Go and make are all that must be there. See docs/contributing.md.

SHELL := bash
.SHELLFLAGS := -euo pipefail -c
MAKEFLAGS += --no-print-directory
.NOTPARALLEL:

# The same flags as in hack/lib.sh, so that each package is compiled once.
export CGO_ENABLED := 0
export GOFLAGS := -buildvcs=false -trimpath
export PATH := $(CURDIR)/bin/tools:$(PATH):/usr/sbin:/sbin
export KUBEBUILDER_ASSETS := $(CURDIR)/bin/tools

# FOCUS narrows the kind tests to those whose names match.
FOCUS ?=
# SOAK_ROUNDS is how often `make soak` runs each kind test.
SOAK_ROUNDS ?= 1

KIND_TESTS = go test -tags e2e -count=1 -timeout 0 -v ./test/e2e \
	-ginkgo.v -ginkgo.no-color -ginkgo.silence-skips -ginkgo.fail-fast -ginkgo.fail-on-empty

SEED_PARTS = soak-seeds-1 soak-seeds-2 soak-seeds-3 soak-seeds-4
SEEDS_PER_PART = 5000
KIND_PARTS = soak-kind-live soak-kind-outages soak-kind-others
KERNEL_PARTS = soak-kernel-data soak-kernel-memory soak-kernel-power
CONFORMANCE_PARTS = soak-conformance-mounts soak-conformance-several soak-conformance-others soak-conformance-xfs

.PHONY: help build dist promtool demo test lint generate check-generated test-local test-compat test-kernels test-upgrade test-kind \
	test-programs soak soak-sim $(SEED_PARTS) soak-planted soak-local soak-kills soak-process soak-kind $(KIND_PARTS) \
	soak-kernel $(KERNEL_PARTS) soak-conformance $(CONFORMANCE_PARTS) bench cluster cluster-down

help: ## List the targets.
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "make %-18s %s\n", $$1, $$2}' Makefile

build: ## Build the commands into bin/.
	go build -ldflags "$$(hack/ldflags)" -o bin/ ./cmd/...

dist: ## Build the chart, the install manifest and the binaries into dist/. IMAGE=REPOSITORY:TAG names their image.
	@hack/dist

demo: cluster ## Mount a volume on kind, kill its engine, change its code, kill a node, and verify the repair.
	@go run ./test/e2e/demo

cluster: build ## Start the kind cluster and install the chart, or update them.
	@hack/cluster up

cluster-down: ## Delete the kind cluster.
	@hack/cluster down

test: cluster-down check-generated lint test-local test-kernels test-upgrade test-kind ## Run every check, the last ones on a new kind cluster.
	@go run ./test/e2e/demo
	@hack/cluster down

lint: ## Run golangci-lint.
	@hack/tool golangci-lint
	golangci-lint run
	cd hack/kernels && golangci-lint run

generate: ## Rewrite the generated files.
	@hack/tool buf protoc-gen-go protoc-gen-go-grpc controller-gen helm
	buf generate
	go generate ./...
	go -C hack/kernels run .

check-generated: ## Fail if a generated file is stale.
	@hack/check-unchanged $(MAKE) generate

test-programs:
	@hack/install fio sqlite3 mkfs.ext4=e2fsprogs mkfs.xfs=xfsprogs losetup=mount ip=iproute2 strace

promtool:
	@hack/promtool

test-local: test-programs promtool ## Run the unit, simulation, process, envtest and compatibility tests. They need root.
	@hack/tool etcd kube-apiserver kube-scheduler kubectl helm buf versitygw
	@hack/test-local

test-compat: ## Run the part of test-local that compares this tree with each release.
	@hack/install ip=iproute2
	@hack/tool buf
	go test -count=1 -timeout 30m ./test/compat/...
	go test -count=1 -timeout 30m -run '^TestRelease' ./test/process

KERNEL_CHOICE = -count=1 -run 'KnownAnswers|CheckValues|Example' ./internal/coding/kernel ./pkg/msrcode

test-kernels: ## Run the codes with instruction sets turned off, on arm64, and under the race detector.
	@hack/install qemu-aarch64=qemu-user gcc=build-essential
	GODEBUG=cpu.avx512f=off go test $(KERNEL_CHOICE)
	GODEBUG=cpu.avx2=off go test $(KERNEL_CHOICE)
	go test -tags purego $(KERNEL_CHOICE)
	GOARCH=arm64 go test -count=1 -exec qemu-aarch64 ./internal/coding/kernel
	GOARCH=arm64 go test -count=1 -exec qemu-aarch64 -run 'CheckValues|ManyTiles|Example' ./pkg/msrcode
	CGO_ENABLED=1 go test -count=1 -race -run ConcurrentUse ./pkg/msrcode

# A new cluster starts at the release, so the upgrade leaves it installed for test-kind at no extra cost.
test-upgrade: build ## Upgrade the kind cluster from the latest release, under a busy volume.
	@hack/cluster start
	$(KIND_TESTS) -ginkgo.label-filter 'upgrade && !soak'

test-kind: cluster ## Run the other quick kind tests.
	$(KIND_TESTS) -ginkgo.label-filter '!upgrade && !soak' -ginkgo.focus '$(FOCUS)'

soak: soak-sim soak-local soak-kernel soak-kind soak-conformance ## Run the long tests: all the parts below, of which each takes under an hour on two cores.

soak-sim: $(SEED_PARTS) soak-planted

soak-seeds-1: ## Soak: the simulator's seeds 1 to 5,000.
soak-seeds-2: ## Soak: seeds 5,001 to 10,000.
soak-seeds-3: ## Soak: seeds 10,001 to 15,000.
soak-seeds-4: ## Soak: seeds 15,001 to 20,000.
$(SEED_PARTS): soak-seeds-%:
	go test -count=1 -timeout 0 -v -run Seeds ./test/sim -seeds $(SEEDS_PER_PART) -first $$((($* - 1) * $(SEEDS_PER_PART) + 1))

soak-planted: ## Soak: the simulator must catch each planted bug.
	go run ./test/sim/planted

soak-local: soak-kills soak-process

soak-kills: test-programs ## Soak: the process tests that kill engines and agents, for many rounds.
	go test -tags soak -count=1 -timeout 3h -run SurvivesKills ./test/process -long

soak-process: test-programs ## Soak: the other process tests at full size, and `go install`.
	go test -tags soak -count=1 -timeout 3h -skip SurvivesKills ./test/process -long

soak-kernel: $(KERNEL_PARTS)

soak-kernel-data: TESTS = -skip 'Memory|PowerCuts'
soak-kernel-data: ## Soak: on Debian's kernel under qemu, the data path and the growth of mounted filesystems.
soak-kernel-memory: TESTS = -run Memory
soak-kernel-memory: ## Soak: on that kernel, writes under memory pressure.
soak-kernel-power: TESTS = -run PowerCuts
soak-kernel-power: ## Soak: on that kernel, power cuts under SQLite.
$(KERNEL_PARTS):
	go test -tags soak -count=1 -timeout 3h -v ./test/kernel $(TESTS)

soak-kind: $(KIND_PARTS)

soak-kind-live: LABELS = live
soak-kind-live: ## Soak: the kind tests of restarts, upgrades and changes of code under a mount, once. SOAK_ROUNDS=5 runs five rounds.
soak-kind-outages: LABELS = outage
soak-kind-outages: ## Soak: the other kind tests in which nodes are lost, likewise.
soak-kind-others: LABELS = !outage && !live
soak-kind-others: ## Soak: the rest of the kind tests, likewise.
$(KIND_PARTS): cluster
	for round in $$(seq $(SOAK_ROUNDS)); do $(KIND_TESTS) -ginkgo.timeout 3h -ginkgo.label-filter '$(LABELS)' -ginkgo.focus '$(FOCUS)'; done

soak-conformance: $(CONFORMANCE_PARTS)

soak-conformance-mounts: ## Soak: Kubernetes' storage suite, on subPath, fsGroup, ephemeral volumes and ReadWriteOncePod.
soak-conformance-several: ## Soak: its specs with several volumes or pods.
soak-conformance-others: ## Soak: its other specs, such as growth, snapshots and clones.
soak-conformance-xfs: ## Soak: its growth of ephemeral volumes, on XFS.
$(CONFORMANCE_PARTS): soak-conformance-%: cluster
	go test -tags e2e -count=1 -timeout 0 -v ./test/conformance -run 'Conformance/$*' -focus '$(FOCUS)'

bench: test-programs ## Measure every figure in the docs, beside its peers.
	@hack/install tc=iproute2 pg_ctlcluster=postgresql ceph=ceph-common ceph-mon ceph-mgr ceph-osd
	go test -run '^$$' -bench . -benchtime 1x -timeout 1h ./pkg/msrcode
	@hack/tool etcd kube-apiserver kubectl helm versitygw
	go test -run '^$$' -bench Scale -benchtime 1x -timeout 1h ./controllers
	go run ./test/bench -write docs/performance.md
