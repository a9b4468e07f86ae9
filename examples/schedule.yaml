# Backs up every claim of the namespace each night, and keeps two weeks of backups. It needs a
# BackupRepository named offsite that the namespace is granted: see docs/backups.md.
#
#   kubectl apply -f examples/schedule.yaml
#   kubectl get backupschedules -o wide
#   kubectl coded backup list
apiVersion: codedvolume.io/v1alpha1
kind: BackupSchedule
metadata:
  name: nightly
spec:
  schedule: "0 3 * * *"
  timeZone: Europe/Berlin
  repositoryName: offsite
  keep: 14
