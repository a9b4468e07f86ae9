kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
featureGates: {CSIVolumeHealth: true}
nodes:
  - role: control-plane
  - role: worker
  - role: worker
  - role: worker
  - role: worker
  - role: worker
  - role: worker
  - role: worker
# Eight nodes share one disk and few cores, and the control plane must not stall under a test's load.
# The timings that the product depends on keep their defaults.
kubeadmConfigPatches:
  - |
    kind: ClusterConfiguration
    etcd:
      local:
        extraArgs: [{name: unsafe-no-fsync, value: "true"}]
    controllerManager:
      extraArgs: [{name: leader-elect, value: "false"}]
    scheduler:
      extraArgs: [{name: leader-elect, value: "false"}]
  - |
    kind: KubeletConfiguration
    failCgroupV1: false
