# A 4+2 volume, and a pod that adds a line to a file on it at each start. It needs six storage nodes.
#
#   kubectl apply -f examples/volume.yaml
#   kubectl logs deployment/notes
apiVersion: codedvolume.io/v1alpha1
kind: CodedVolume
metadata:
  name: notes
spec:
  size: 1Gi
  k: 4
  r: 2
  construction: AccessOptimal
---
# A pod with a controller is moved when its node dies. A bare pod is not.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: notes
spec:
  # One node mounts a volume at a time.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: notes}
  template:
    metadata:
      labels: {app: notes}
    spec:
      terminationGracePeriodSeconds: 1
      containers:
        - name: notes
          image: busybox:1.37
          command: [sh, -c, "date >>/data/starts && sync && cat /data/starts && exec tail -f /dev/null"]
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: notes}
