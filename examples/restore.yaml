# A claim that is restored from the VolumeBackup "notes", and a pod that reads it. See docs/restore.md.
#
#   kubectl apply -f examples/restore.yaml
#   kubectl logs notes-from-backup
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: notes-from-backup
spec:
  storageClassName: codedvolume
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
  # Kubernetes drops a VolumeBackup that is given only as dataSource, and the claim would then be empty.
  dataSourceRef: {apiGroup: codedvolume.io, kind: VolumeBackup, name: notes}
---
apiVersion: v1
kind: Pod
metadata:
  name: notes-from-backup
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
      persistentVolumeClaim: {claimName: notes-from-backup}
