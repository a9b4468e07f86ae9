# A snapshot of the volume in volume.yaml, and a pod on a copy that is restored from it. The cluster needs
# VolumeSnapshots: see docs/snapshots.md.
#
#   kubectl apply -f examples/snapshot.yaml
#   kubectl logs notes-restored
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata:
  name: notes
spec:
  source: {persistentVolumeClaimName: notes}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: notes-restored
spec:
  storageClassName: codedvolume
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
  dataSource: {apiGroup: snapshot.storage.k8s.io, kind: VolumeSnapshot, name: notes}
---
apiVersion: v1
kind: Pod
metadata:
  name: notes-restored
spec:
  restartPolicy: Never
  containers:
    - name: notes
      image: busybox:1.37
      command: [cat, /data/starts]
      volumeMounts:
        - {name: data, mountPath: /data}
  volumes:
    - name: data
      persistentVolumeClaim: {claimName: notes-restored}
