# The image of every part. The kind cluster uses a quicker build of the same, from hack/images.sh.
FROM --platform=$BUILDPLATFORM golang:1.26-bookworm AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
# What `codedvolume version` prints.
ARG VERSION COMMIT
RUN --mount=type=cache,target=/root/.cache/go-build \
    CGO_ENABLED=0 GOARCH=$TARGETARCH go build -trimpath -o /codedvolume \
    -ldflags "$(hack/ldflags)" ./cmd/codedvolume

FROM debian:bookworm-slim
# Engines make filesystems with these, and the CSI node plugin checks, mounts and grows them.
# Backups need the certificates, to reach S3.
RUN apt-get update \
 && apt-get install -y --no-install-recommends mount util-linux e2fsprogs xfsprogs ca-certificates \
 && rm -rf /var/lib/apt/lists/*
COPY --from=build /codedvolume /usr/local/bin/
ENTRYPOINT ["codedvolume"]
