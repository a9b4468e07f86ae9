# Appended to cluster.yaml for the node image that is built here, which sets up pod networking itself and has no DNS.
  - |
    kind: KubeletConfiguration
    cgroupDriver: cgroupfs
  - |
    kind: ClusterConfiguration
    dns: {disabled: true}
networking:
  disableDefaultCNI: true
  kubeProxyMode: nftables
