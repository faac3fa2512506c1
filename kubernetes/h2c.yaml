# Three routers as one cache. Set the image, which the Containerfile builds, and the origin's address.
# To resize: kubectl scale statefulset h2c --replicas 5. See docs/container.md.

# Headless, so that its DNS name gives the address of every ready pod.
apiVersion: v1
kind: Service
metadata:
  name: h2c-members
spec:
  clusterIP: None
  selector: { app: h2c }
  ports:
    - { name: ndn-udp, port: 6363, protocol: UDP }
---
# Consumers connect here, and may reach any member.
apiVersion: v1
kind: Service
metadata:
  name: h2c
spec:
  selector: { app: h2c }
  ports:
    - { name: ndn-udp, port: 6363, protocol: UDP }
    - { name: ndn-tcp, port: 6363, protocol: TCP }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: h2c
spec:
  serviceName: h2c-members
  replicas: 3
  # No member needs another in order to start.
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: h2c }
  template:
    metadata:
      labels: { app: h2c }
    spec:
      # A stop saves DRAM to SSD for ssd.stop_timeout, which is 10 seconds, and waits 5 more for the drive.
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        # Lets that user write to the volumes.
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: h2c
          image: YOUR-IMAGE
          # These add to the image's settings, which give the ports, the socket and the store's path.
          args:
            - --dram=4GiB
            # Leave a tenth of the volume to its file system.
            - --ssd-size=45GiB
            - --front-cache=0.05
            - --member=udp://h2c-members:6363
            - --route=/=udp://192.0.2.1:6363
          ports:
            - { name: ndn-udp, containerPort: 6363, protocol: UDP }
            - { name: ndn-tcp, containerPort: 6363, protocol: TCP }
            - { name: metrics, containerPort: 9363, protocol: TCP }
          resources:
            requests: { cpu: "2", memory: 5Gi }
            limits: { memory: 5Gi }
          # Taking a large cache's memory is slow, so a start may last five minutes.
          startupProbe:
            httpGet: { path: /metrics, port: metrics }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          # /metrics fails when the router is stuck or stopping, and not when a drive or the origin is away.
          readinessProbe:
            httpGet: { path: /metrics, port: metrics }
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 2
          livenessProbe:
            httpGet: { path: /metrics, port: metrics }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: store, mountPath: /var/lib/h2c }
            # Where `h2c status` and NFD's applications look for the router.
            - { name: socket, mountPath: /run/nfd }
            # `h2c put NAME -` keeps its input here.
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: socket, emptyDir: {} }
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata:
        name: store
      spec:
        accessModes: [ReadWriteOnce]
        # Unless the default class is on SSDs, name one that is.
        # storageClassName: YOUR-CLASS
        resources:
          requests: { storage: 50Gi }
