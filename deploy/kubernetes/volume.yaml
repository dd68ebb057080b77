apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: forebay-ssd
provisioner: kubernetes.io/no-provisioner
volumeBindingMode: WaitForFirstConsumer
---
# One of these for each node, with the directory at which its SSD is mounted.
apiVersion: v1
kind: PersistentVolume
metadata:
  name: forebay-node-1
spec:
  storageClassName: forebay-ssd
  capacity: {storage: 920Gi}
  accessModes: [ReadWriteOnce]
  local: {path: /mnt/ssd}
  nodeAffinity:
    required:
      nodeSelectorTerms:
        - matchExpressions:
            - {key: kubernetes.io/hostname, operator: In, values: [node-1]}
