apiVersion: v1
kind: Namespace
metadata:
  name: codedvolume-system
  labels:
    # Engines and the CSI node plugin are privileged, and agents use a host directory.
    pod-security.kubernetes.io/enforce: privileged
