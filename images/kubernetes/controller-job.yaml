# Runs one migration from inside the cluster, as the service account of rbac.yaml.
# Put in the engine image that you built, and the two sandboxes.
apiVersion: batch/v1
kind: Job
metadata:
  name: bento-migrate
spec:
  # The journal is on the pod's volume, so a container that is restarted continues the migration.
  backoffLimit: 3
  template:
    spec:
      serviceAccountName: bento-controller
      restartPolicy: OnFailure
      # After SIGTERM the controller thaws the source and removes the target that it created.
      terminationGracePeriodSeconds: 180
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: controller
          image: registry.example.com/bento-engine:latest
          command: [/opt/bento/bin/bento]
          args: [migrate, k8s://$(NAMESPACE)/old, k8s://$(NAMESPACE)/new]
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: BENTO_ENGINE_IMAGE
              value: registry.example.com/bento-engine:latest
            # The new sandbox also seals for the keys that the old one did, so its owner needs none here. Give one if the
            # source has no sidecar or an older one, or else its secrets are sealed for a key that ends with this Job:
            #   kubectl create secret generic bento-controller --from-file=secret-key
            - name: BENTO_SECRET_KEY
              valueFrom:
                secretKeyRef: { name: bento-controller, key: secret-key, optional: true }
            - name: HOME
              value: /state
            - name: TMPDIR
              value: /state
          resources:
            requests: { cpu: 100m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: state
              mountPath: /state
      volumes:
        # Without a registry, the workspace's checkpoint passes through here.
        - name: state
          emptyDir: {}
