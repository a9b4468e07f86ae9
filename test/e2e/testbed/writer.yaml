apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{.Name}}
spec:
  selector:
    matchLabels: {app: {{.Name}}}
  template:
    metadata:
      labels: {app: {{.Name}}}
    spec:
      affinity:
        nodeAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              preference:
                matchExpressions: [{key: kubernetes.io/hostname, operator: In, values: [{{.Node}}]}]
      containers:
        - name: writer
          image: codedvolume/tools:dev
          imagePullPolicy: Never
          command: [bash, -c, {{printf "%q" .Script}}]
          env: [{name: FILL_BYTES, value: "{{.FillBytes}}"}]
          volumeMounts: [{name: data, mountPath: /data}]
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: {{.Claim}}}
