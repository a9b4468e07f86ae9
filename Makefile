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
SOAK_ROUNDS ?= 5

KIND_TESTS = go test -tags e2e -count=1 -timeout 0 -v ./test/e2e \
	-ginkgo.v -ginkgo.no-color -ginkgo.silence-skips -ginkgo.fail-fast -ginkgo.fail-on-empty -ginkgo.focus '$(FOCUS)'

.PHONY: help build dist promtool demo test lint generate check-generated test-local test-kernels test-kind test-programs \
	soak soak-sim soak-local soak-kind bench cluster cluster-down

help: ## List the targets.
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-16s %s\n", $$1, $$2}' Makefile

build: ## Build the commands into bin/.
	go build -ldflags '-s -w' -o bin/ ./cmd/...

dist: ## Build the chart, the install manifest and the binaries into dist/. IMAGE=REPOSITORY:TAG names their image.
	@hack/dist

demo: cluster ## Mount a volume on kind, kill a node, and verify the repair.
	@go run ./test/e2e/demo

cluster: build ## Start the kind cluster and install the chart, or update them.
	@hack/cluster up

cluster-down: ## Delete the kind cluster.
	@hack/cluster down

test: cluster-down check-generated lint test-local test-kernels test-kind ## Run every check, the last ones on a new kind cluster.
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

test-local: test-programs promtool ## Run the unit, simulation, process and envtest tests. They need root.
	@hack/tool etcd kube-apiserver kubectl helm
	go test -count=1 -timeout 30m ./...

KERNEL_CHOICE = -count=1 -run 'KnownAnswers|CheckValues|Example' ./internal/coding/kernel ./pkg/msrcode

test-kernels: ## Run the codes with instruction sets turned off, on arm64, and under the race detector.
	@hack/install qemu-aarch64=qemu-user gcc=build-essential
	GODEBUG=cpu.avx512f=off go test $(KERNEL_CHOICE)
	GODEBUG=cpu.avx2=off go test $(KERNEL_CHOICE)
	go test -tags purego $(KERNEL_CHOICE)
	GOARCH=arm64 go test -count=1 -exec qemu-aarch64 ./internal/coding/kernel
	GOARCH=arm64 go test -count=1 -exec qemu-aarch64 -run 'CheckValues|ManyTiles|Example' ./pkg/msrcode
	CGO_ENABLED=1 go test -count=1 -race -run ConcurrentUse ./pkg/msrcode

test-kind: cluster ## Run the quick kind tests.
	$(KIND_TESTS) -ginkgo.label-filter '!soak'

soak: soak-sim soak-local soak-kind ## Run the long tests.

soak-sim:
	go test -count=1 -timeout 0 -v -run Seeds ./test/sim -seeds 20000
	go run ./test/sim/planted

soak-local: test-programs
	go test -tags soak -count=1 -timeout 3h ./test/process -long

soak-kind: cluster
	for round in $$(seq $(SOAK_ROUNDS)); do $(KIND_TESTS) -ginkgo.timeout 3h; done

bench: test-programs ## Measure every figure in the docs, beside its peers.
	@hack/install tc=iproute2 pg_ctlcluster=postgresql ceph=ceph-common ceph-mon ceph-mgr ceph-osd
	go test -run '^$$' -bench . -benchtime 1x -timeout 1h ./pkg/msrcode
	@hack/tool etcd kube-apiserver kubectl helm
	go test -run '^$$' -bench Scale -benchtime 1x -timeout 1h ./controllers
	go run ./test/bench -write docs/performance.md
