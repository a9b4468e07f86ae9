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

.PHONY: help build demo test lint generate check-generated test-local test-kind test-programs soak bench cluster cluster-down

help: ## List the targets.
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-16s %s\n", $$1, $$2}' Makefile

build: ## Build the commands into bin/.
	go build -ldflags '-s -w' -o bin/ ./cmd/...

demo: cluster ## Mount a volume on kind, kill a node, and verify the repair.
	@go run ./test/e2e/demo

cluster: build ## Start the kind cluster and install the chart, or update them.
	@hack/cluster up

cluster-down: ## Delete the kind cluster.
	@hack/cluster down

test: cluster-down check-generated lint test-local test-kind ## Run every check, the last ones on a new kind cluster.
	@go run ./test/e2e/demo
	@hack/cluster down

lint: ## Run golangci-lint.
	@hack/tool golangci-lint
	golangci-lint run

generate: ## Rewrite the generated files.
	@hack/tool buf protoc-gen-go protoc-gen-go-grpc controller-gen helm
	buf generate
	go generate ./...

check-generated: ## Fail if a generated file is stale.
	@hack/check-unchanged $(MAKE) generate

test-programs:
	@hack/install fio sqlite3 mkfs.ext4=e2fsprogs mkfs.xfs=xfsprogs losetup=mount ip=iproute2 strace qemu-aarch64=qemu-user

test-local: test-programs ## Run the unit, simulation, process and envtest tests. They need root.
	@hack/tool etcd kube-apiserver kubectl helm
	go test -count=1 -timeout 30m ./...

test-kind: cluster ## Run the quick kind tests.
	$(KIND_TESTS) -ginkgo.label-filter '!soak'

soak: cluster ## Run the long tests.
	for round in $$(seq $(SOAK_ROUNDS)); do $(KIND_TESTS) -ginkgo.timeout 3h; done
