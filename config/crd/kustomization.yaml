apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - codedvolume.io_backuprepositories.yaml
  - codedvolume.io_backupschedules.yaml
  - codedvolume.io_codedvolumes.yaml
  - codedvolume.io_storagenodes.yaml
  - codedvolume.io_volumebackups.yaml
commonAnnotations:
  # Deleting these would delete every CodedVolume, so Flux and Argo CD must not.
  kustomize.toolkit.fluxcd.io/prune: disabled
  argocd.argoproj.io/sync-options: Prune=false,Delete=false
