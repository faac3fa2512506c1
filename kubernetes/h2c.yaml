# Three routers as one cache. Set the image, which needs only the h2c package, and the origin's address.
# To resize: kubectl scale deployment h2c --replicas 5. See docs/cluster.md.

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
kind: Deployment
metadata:
  name: h2c
spec:
  replicas: 3
  selector:
    matchLabels: { app: h2c }
  template:
    metadata:
      labels: { app: h2c }
    spec:
      containers:
        - name: h2c
          image: YOUR-IMAGE
          command: [h2c, run]
          args:
            - --unix=/run/h2c/h2c.sock
            - --udp=0.0.0.0:6363
            - --tcp=0.0.0.0:6363
            - --metrics=0.0.0.0:9363
            - --dram=4GiB
            - --front-cache=0.05
            - --member=udp://h2c-members:6363
            - --route=/=udp://192.0.2.1:6363
          resources:
            requests: { cpu: "2", memory: 5Gi }
            limits: { memory: 5Gi }
          readinessProbe:
            httpGet: { path: /metrics, port: 9363 }
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
          volumeMounts:
            - { name: sockets, mountPath: /run/h2c }
      volumes:
        - { name: sockets, emptyDir: {} }
