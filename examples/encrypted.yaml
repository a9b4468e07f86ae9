# An encrypted volume, and a StorageClass whose claims each have a Secret of their own. See docs/encryption.md.
# Keep a copy of the file `key` away from the cluster: without it, nothing can read the volume.
#
#   (umask 077 && head -c 32 /dev/urandom | base64 >key)
#   kubectl create secret generic ledger-key --from-file=passphrase=key
#   kubectl apply -f examples/encrypted.yaml
apiVersion: codedvolume.io/v1alpha1
kind: CodedVolume
metadata:
  name: ledger
spec:
  size: 1Gi
  encryption: {secretName: ledger-key}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: codedvolume-encrypted
provisioner: codedvolume.io
allowVolumeExpansion: true
parameters:
  # The Secret is in the claim's namespace.
  encryption.secretName: ${pvc.name}-key
