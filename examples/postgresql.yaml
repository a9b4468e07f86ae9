# PostgreSQL on a volume from a claim template. It needs six storage nodes.
#
#   kubectl create secret generic postgresql --from-literal=password="$(head -c 18 /dev/urandom | base64)"
#   kubectl apply -f examples/postgresql.yaml
#   kubectl exec -it postgresql-0 -- psql -U postgres
#   kubectl coded status data-postgresql-0
apiVersion: v1
kind: Service
metadata:
  name: postgresql
spec:
  clusterIP: None
  selector: {app: postgresql}
  ports:
    - {name: postgresql, port: 5432}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: postgresql
spec:
  serviceName: postgresql
  selector:
    matchLabels: {app: postgresql}
  template:
    metadata:
      labels: {app: postgresql}
    spec:
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: postgresql
          image: postgres:17
          env:
            # initdb wants an empty directory, and the volume's root has lost+found.
            - {name: PGDATA, value: /var/lib/postgresql/data/pgdata}
            - {name: POSTGRES_INITDB_ARGS, value: --data-checksums}
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: {name: postgresql, key: password}
          ports:
            - {name: postgresql, containerPort: 5432}
          readinessProbe:
            exec:
              command: [pg_isready, --host=127.0.0.1]
          volumeMounts:
            - {name: data, mountPath: /var/lib/postgresql/data}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        storageClassName: codedvolume
        accessModes: [ReadWriteOncePod]
        resources:
          requests: {storage: 10Gi}
