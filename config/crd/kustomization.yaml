apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - codedvolume.io_codedvolumes.yaml
  - codedvolume.io_storagenodes.yaml
