# A repository in an S3 bucket, and a backup of the volume in volume.yaml. See docs/backups.md.
# Put in your bucket and endpoint, and first make the Secret:
#
#   kubectl create secret generic offsite --namespace codedvolume-system \
#     --from-literal accessKeyID=... --from-literal secretAccessKey=... --from-file passphrase=./passphrase
#   kubectl apply -f examples/backup.yaml
#   kubectl get volumebackup notes --watch
apiVersion: codedvolume.io/v1alpha1
kind: BackupRepository
metadata:
  name: offsite
spec:
  s3:
    bucket: backups
    prefix: production
    endpoint: https://s3.example.com
  secretName: offsite
  grants:
    - namespaces: [default]
---
apiVersion: codedvolume.io/v1alpha1
kind: VolumeBackup
metadata:
  name: notes
spec:
  repositoryName: offsite
  claimName: notes
