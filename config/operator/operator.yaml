# Generated from charts/codedvolume by config/generate. Do not edit.
---
# Source: codedvolume/templates/quota.yaml
# GKE admits pods of these classes only where a quota names them. With no limit, nothing is counted,
# so no pod waits for the quota's status.
apiVersion: v1
kind: ResourceQuota
metadata: {name: codedvolume-critical-pods, namespace: "codedvolume-system"}
spec:
  scopeSelector:
    matchExpressions:
      - {scopeName: PriorityClass, operator: In, values: [system-node-critical, system-cluster-critical]}

---
# Source: codedvolume/templates/csi-controller-rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata: {name: codedvolume-csi-controller, namespace: "codedvolume-system"}

---
# Source: codedvolume/templates/manager-rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata: {name: codedvolume-manager, namespace: "codedvolume-system"}

---
# Source: codedvolume/templates/manager.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: codedvolume-manager
  namespace: "codedvolume-system"
data:
  manager.yaml: |
    namespace: "codedvolume-system"
    pods:
      imagePullPolicy: IfNotPresent
      imagePullSecrets: []
      priorityClassName: "system-node-critical"
    agent:
      seLinuxType: "spc_t"
      dataDir: "/var/lib/codedvolume"
      port: 7000
      args: ["--keep-free-shared=16%", "--keep-free-dedicated=0", ]
      nodeSelector: {}
      tolerations: []
      resources: {"requests":{"cpu":"50m","memory":"128Mi"}}
    engineResources: {"requests":{"cpu":"50m","memory":"128Mi"}}
    holderResources: {"requests":{"cpu":"5m","memory":"64Mi"}}
    liveUpgrade: true
    engineMapCache: "32Mi"
    overcommitPercent: 200
    repairsPerNode: 2
    rebalance:
      enabled: true
      concurrency: 4
      bytesPerSecond: "16Mi"
    failover: true
    evictOnCordon: false
    backups: {"concurrency":4,"resources":{}}

---
# Source: codedvolume/templates/storage.yaml
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: codedvolume
  annotations:
    # These have Argo CD and Flux's kustomize-controller replace the class if an update is refused.
    argocd.argoproj.io/sync-options: Force=true,ServerSideApply=false
    kustomize.toolkit.fluxcd.io/force: enabled
provisioner: codedvolume.io
allowVolumeExpansion: true
reclaimPolicy: Delete

---
# Source: codedvolume/templates/csi-controller-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: codedvolume-csi-controller}
rules:
  - {apiGroups: [codedvolume.io], resources: [codedvolumes], verbs: [get, list, watch, patch]}
  - {apiGroups: [codedvolume.io], resources: [codedvolumes/status], verbs: [patch]}
  - {apiGroups: [""], resources: [nodes], verbs: [get]}
  # The rest is the sidecars'.
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, update]}
  - {apiGroups: [""], resources: [persistentvolumeclaims/status], verbs: [patch]}
  - {apiGroups: [""], resources: [events], verbs: [create, patch]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses, csinodes, volumeattributesclasses], verbs: [get, list, watch]}
  - {apiGroups: [storage.k8s.io], resources: [volumeattachments], verbs: [get, list, watch, patch]}
  - {apiGroups: [storage.k8s.io], resources: [volumeattachments/status], verbs: [patch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots, volumesnapshotcontents], verbs: [get, list, watch, update, patch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents/status], verbs: [update, patch]}

---
# Source: codedvolume/templates/manager-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: codedvolume-manager}
rules:
  - {apiGroups: [codedvolume.io], resources: [codedvolumes], verbs: [get, list, watch, patch]}
  - {apiGroups: [codedvolume.io], resources: [storagenodes], verbs: [get, list, watch, create, delete]}
  - {apiGroups: [codedvolume.io], resources: [codedvolumes/status, storagenodes/status], verbs: [update]}
  # It patches only the annotations that keep autoscalers from a node with shards, and the label of one that cannot mount.
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch, patch]}
  - {apiGroups: [storage.k8s.io], resources: [csinodes], verbs: [list, watch]}
  - {apiGroups: [""], resources: [persistentvolumes, persistentvolumeclaims], verbs: [get, list, watch, create, patch, delete]}
  # To say how to change a class that has too few nodes.
  - {apiGroups: [storage.k8s.io], resources: [storageclasses, volumeattributesclasses], verbs: [get]}
  # To report each class's capacity, if the CSIDriver asks for that.
  - {apiGroups: [storage.k8s.io], resources: [storageclasses, csidrivers], verbs: [list, watch]}
  # To restart a consumer whose engine has died, and to fail over.
  - {apiGroups: [""], resources: [pods], verbs: [list, watch, delete]}
  - {apiGroups: [""], resources: [nodes/status], verbs: [patch]}
  - {apiGroups: [storage.k8s.io], resources: [volumeattachments], verbs: [list, watch, delete]}
  # To keep the shards of volumes that go only because their namespace or the operator does.
  - {apiGroups: [""], resources: [namespaces], verbs: [get, list, watch]}
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [codedvolumes.codedvolume.io, volumebackups.codedvolume.io]
    verbs: [get]
  - {apiGroups: [codedvolume.io], resources: [backuprepositories, backupschedules], verbs: [get, list, watch]}
  - {apiGroups: [codedvolume.io], resources: [volumebackups], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [codedvolume.io], resources: [backuprepositories/status, backupschedules/status, volumebackups/status], verbs: [update]}
  # For schedules that keep snapshots.
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [list, create, delete]}
  # It reads only the Secrets that encrypted volumes name.
  - {apiGroups: [""], resources: [secrets], verbs: [get]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}

---
# Source: codedvolume/templates/user-rbac.yaml
# Whoever may edit a namespace may have CodedVolumes and backups in it. The status says where a volume's
# data is, so nobody but the operator may write it.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: codedvolume-edit
  labels:
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - {apiGroups: [codedvolume.io], resources: [codedvolumes, volumebackups, backupschedules], verbs: [create, update, patch, delete, deletecollection]}

---
# Source: codedvolume/templates/user-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: codedvolume-view
  labels:
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - {apiGroups: [codedvolume.io], resources: [codedvolumes, volumebackups, backupschedules], verbs: [get, list, watch]}

---
# Source: codedvolume/templates/csi-controller-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: codedvolume-csi-controller}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: codedvolume-csi-controller}
subjects:
  - {kind: ServiceAccount, name: codedvolume-csi-controller, namespace: "codedvolume-system"}

---
# Source: codedvolume/templates/manager-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: codedvolume-manager}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: codedvolume-manager}
subjects:
  - {kind: ServiceAccount, name: codedvolume-manager, namespace: "codedvolume-system"}

---
# Source: codedvolume/templates/csi-controller-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: codedvolume-csi-controller
  namespace: "codedvolume-system"
rules:
  - {apiGroups: [codedvolume.io], resources: [codedvolumes], verbs: [create, delete]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update]}

---
# Source: codedvolume/templates/manager-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: codedvolume-manager
  namespace: "codedvolume-system"
rules:
  - {apiGroups: [""], resources: [pods], verbs: [get, create, patch]}
  # The record of the engines' upgrade. A rule for create can name no object.
  - {apiGroups: [""], resources: [configmaps], verbs: [create]}
  - {apiGroups: [""], resources: [configmaps], resourceNames: [codedvolume-engine-upgrade], verbs: [get, update, delete]}
  # To look after retained volumes, and to delete those whose claim was given up.
  - {apiGroups: [codedvolume.io], resources: [codedvolumes], verbs: [create, delete]}
  - {apiGroups: [""], resources: [secrets], verbs: [get, list, watch, create, update, delete]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [list, watch, create, patch, delete]}
  - {apiGroups: [storage.k8s.io], resources: [csistoragecapacities], verbs: [list, watch, create, update, delete]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update]}
  - {apiGroups: [""], resources: [events], verbs: [create, patch]}

---
# Source: codedvolume/templates/csi-controller-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: codedvolume-csi-controller, namespace: "codedvolume-system"}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: codedvolume-csi-controller}
subjects:
  - {kind: ServiceAccount, name: codedvolume-csi-controller, namespace: "codedvolume-system"}

---
# Source: codedvolume/templates/manager-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: codedvolume-manager, namespace: "codedvolume-system"}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: codedvolume-manager}
subjects:
  - {kind: ServiceAccount, name: codedvolume-manager, namespace: "codedvolume-system"}

---
# Source: codedvolume/templates/csi-node.yaml
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: codedvolume-csi-node
  namespace: "codedvolume-system"
  labels:
    app.kubernetes.io/name: codedvolume
    app.kubernetes.io/component: csi-node
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: codedvolume
      app.kubernetes.io/component: csi-node
  updateStrategy:
    rollingUpdate: {maxUnavailable: 25%}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: codedvolume
        app.kubernetes.io/component: csi-node
        sidecar.istio.io/inject: "false"
        istio.io/dataplane-mode: none
        kuma.io/sidecar-injection: disabled
      annotations:
        linkerd.io/inject: disabled
        consul.hashicorp.com/connect-inject: "false"
        kubectl.kubernetes.io/default-container: driver
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      dnsPolicy: Default
      priorityClassName: "system-node-critical"
      imagePullSecrets: []
      nodeSelector: {}
      tolerations: [{"operator":"Exists"}]
      affinity:
        nodeAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            nodeSelectorTerms:
              - matchExpressions:
                - {key: kubernetes.io/os, operator: NotIn, values: [windows]}
                # These nodes run no privileged pods, so the DaemonSet would never be ready.
                - {key: eks.amazonaws.com/compute-type, operator: NotIn, values: [fargate]}
                - {key: type, operator: NotIn, values: [virtual-kubelet]}
      containers:
        - name: driver
          image: "codedvolume/codedvolume:dev"
          imagePullPolicy: IfNotPresent
          command: [codedvolume]
          args: [csi, --socket=/csi/csi.sock, --node-name=$(NODE_NAME)]
          livenessProbe:
            httpGet: {port: 9808}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          resources:
            requests: {cpu: 5m, memory: 32Mi}
          securityContext: {privileged: true}
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: devices, mountPath: /run/codedvolume}
            - {name: kubelet, mountPath: "/var/lib/kubelet", mountPropagation: Bidirectional}
        - name: registrar
          image: "registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.17.0"
          imagePullPolicy: IfNotPresent
          args:
            - --csi-address=/csi/csi.sock
            - --kubelet-registration-path=/var/lib/kubelet/plugins/codedvolume.io/csi.sock
          resources:
            requests: {cpu: 5m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
            # Its sockets are in the kubelet's directory, and the driver's belongs to a privileged process.
            seLinuxOptions: {type: "spc_t"}
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: registration, mountPath: /registration}
      volumes:
        - name: socket
          hostPath: {path: "/var/lib/kubelet/plugins/codedvolume.io", type: DirectoryOrCreate}
        - name: registration
          hostPath: {path: "/var/lib/kubelet/plugins_registry", type: Directory}
        - name: kubelet
          hostPath: {path: "/var/lib/kubelet", type: Directory}
        - name: devices
          hostPath: {path: /run/codedvolume, type: DirectoryOrCreate}

---
# Source: codedvolume/templates/csi-controller.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: codedvolume-csi-controller
  namespace: "codedvolume-system"
  labels:
    app.kubernetes.io/name: codedvolume
    app.kubernetes.io/component: csi-controller
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: codedvolume
      app.kubernetes.io/component: csi-controller
  template:
    metadata:
      labels:
        app.kubernetes.io/name: codedvolume
        app.kubernetes.io/component: csi-controller
        sidecar.istio.io/inject: "false"
        istio.io/dataplane-mode: none
        kuma.io/sidecar-injection: disabled
      annotations:
        linkerd.io/inject: disabled
        consul.hashicorp.com/connect-inject: "false"
        kubectl.kubernetes.io/default-container: driver
    spec:
      serviceAccountName: codedvolume-csi-controller
      priorityClassName: "system-cluster-critical"
      imagePullSecrets: []
      enableServiceLinks: false
      dnsPolicy: Default
      securityContext: {runAsNonRoot: true, runAsUser: 65532, runAsGroup: 65532}
      nodeSelector: {}
      tolerations:
        # A failover needs this pod, so it leaves a dead node at once.
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 5}
        - {"effect":"NoSchedule","key":"node-role.kubernetes.io/control-plane","operator":"Exists"}
      affinity:
        nodeAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            nodeSelectorTerms:
              - matchExpressions:
                - {key: kubernetes.io/os, operator: NotIn, values: [windows]}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              preference:
                matchExpressions:
                  - {key: node-role.kubernetes.io/control-plane, operator: Exists}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: DoNotSchedule
          maxSkew: 1
          nodeTaintsPolicy: Honor
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: codedvolume
              app.kubernetes.io/component: csi-controller
        - topologyKey: topology.kubernetes.io/zone
          whenUnsatisfiable: ScheduleAnyway
          maxSkew: 1
          nodeTaintsPolicy: Honor
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: codedvolume
              app.kubernetes.io/component: csi-controller
      containers:
        - name: driver
          image: "codedvolume/codedvolume:dev"
          imagePullPolicy: IfNotPresent
          command: [codedvolume]
          args: [csi, --socket=/csi/csi.sock, "--controller-namespace=codedvolume-system"]
          livenessProbe:
            httpGet: {port: 9808}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          resources:
            requests: {cpu: 5m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: socket, mountPath: /csi}
        - name: provisioner
          image: "registry.k8s.io/sig-storage/csi-provisioner:v6.4.1"
          imagePullPolicy: IfNotPresent
          args:
            - --csi-address=/csi/csi.sock
            - --leader-election
            - --timeout=60s
            - --retry-interval-max=30s
            # The default of 5 requests a second holds up a burst of claims.
            - --kube-api-qps=50
            - --kube-api-burst=100
            - --extra-create-metadata
          resources:
            requests: {cpu: 5m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: socket, mountPath: /csi}
        - name: attacher
          image: "registry.k8s.io/sig-storage/csi-attacher:v4.13.1"
          imagePullPolicy: IfNotPresent
          args:
            - --csi-address=/csi/csi.sock
            - --leader-election
            - --timeout=60s
            - --retry-interval-max=30s
            # The default of 5 requests a second holds up a burst of claims.
            - --kube-api-qps=50
            - --kube-api-burst=100
            # An attach keeps its worker until the engine serves, and by default the eleventh would wait for that.
            - --worker-threads=100
          resources:
            requests: {cpu: 5m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: socket, mountPath: /csi}
        - name: resizer
          image: "registry.k8s.io/sig-storage/csi-resizer:v2.3.1"
          imagePullPolicy: IfNotPresent
          args:
            - --csi-address=/csi/csi.sock
            - --leader-election
            - --timeout=60s
            - --retry-interval-max=30s
            # The default of 5 requests a second holds up a burst of claims.
            - --kube-api-qps=50
            - --kube-api-burst=100
            - --handle-volume-inuse-error=false
          resources:
            requests: {cpu: 5m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: socket, mountPath: /csi}
        - name: snapshotter
          image: "registry.k8s.io/sig-storage/csi-snapshotter:v8.7.1"
          imagePullPolicy: IfNotPresent
          args:
            - --csi-address=/csi/csi.sock
            - --leader-election
            - --timeout=60s
            - --retry-interval-max=30s
            # The default of 5 requests a second holds up a burst of claims.
            - --kube-api-qps=50
            - --kube-api-burst=100
          resources:
            requests: {cpu: 5m, memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: socket, mountPath: /csi}
      volumes:
        # The cluster autoscaler keeps a node for an emptyDir on its disk.
        - {name: socket, emptyDir: {medium: Memory}}

---
# Source: codedvolume/templates/manager.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: codedvolume-manager
  namespace: "codedvolume-system"
  labels:
    app.kubernetes.io/name: codedvolume
    app.kubernetes.io/component: manager
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: codedvolume
      app.kubernetes.io/component: manager
  template:
    metadata:
      labels:
        app.kubernetes.io/name: codedvolume
        app.kubernetes.io/component: manager
        sidecar.istio.io/inject: "false"
        istio.io/dataplane-mode: none
        kuma.io/sidecar-injection: disabled
      annotations:
        linkerd.io/inject: disabled
        consul.hashicorp.com/connect-inject: "false"
        codedvolume.io/options: "36f1be9a22d9d506"
    spec:
      serviceAccountName: codedvolume-manager
      priorityClassName: "system-cluster-critical"
      imagePullSecrets: []
      enableServiceLinks: false
      dnsPolicy: ClusterFirst
      securityContext: {runAsNonRoot: true, runAsUser: 65532, runAsGroup: 65532}
      nodeSelector: {}
      tolerations:
        # A failover needs this pod, so it leaves a dead node at once.
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 5}
        - {"effect":"NoSchedule","key":"node-role.kubernetes.io/control-plane","operator":"Exists"}
      affinity:
        nodeAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            nodeSelectorTerms:
              - matchExpressions:
                - {key: kubernetes.io/os, operator: NotIn, values: [windows]}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              preference:
                matchExpressions:
                  - {key: node-role.kubernetes.io/control-plane, operator: Exists}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: DoNotSchedule
          maxSkew: 1
          nodeTaintsPolicy: Honor
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: codedvolume
              app.kubernetes.io/component: manager
        - topologyKey: topology.kubernetes.io/zone
          whenUnsatisfiable: ScheduleAnyway
          maxSkew: 1
          nodeTaintsPolicy: Honor
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: codedvolume
              app.kubernetes.io/component: manager
      containers:
        - name: manager
          image: "codedvolume/codedvolume:dev"
          imagePullPolicy: IfNotPresent
          command: [codedvolume]
          args: [manager, --config=/etc/codedvolume/manager.yaml, --pod-name=$(POD_NAME)]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          ports:
            - {name: metrics, containerPort: 8080}
            - {name: health, containerPort: 8081}
          readinessProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          resources: {"requests":{"cpu":"20m","memory":"64Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: options, mountPath: /etc/codedvolume, readOnly: true}
      volumes:
        - name: options
          configMap: {name: codedvolume-manager}

---
# Source: codedvolume/templates/storage.yaml
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata: {name: codedvolume.io}
spec:
  attachRequired: true
  fsGroupPolicy: File
  storageCapacity: true
