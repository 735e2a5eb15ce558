# Generated from the resource models by scripts/generate-crds. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: workerpools.gapless.dev
spec:
  group: gapless.dev
  names:
    kind: WorkerPool
    plural: workerpools
    singular: workerpool
    shortNames:
    - gpool
    categories:
    - gapless
  scope: Namespaced
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
      scale:
        specReplicasPath: .spec.replicas
        statusReplicasPath: .status.replicas
        labelSelectorPath: .status.selector
    additionalPrinterColumns:
    - name: Role
      type: string
      jsonPath: .spec.role
    - name: Desired
      type: integer
      jsonPath: .spec.replicas
    - name: Registered
      type: integer
      jsonPath: .status.readyReplicas
    - name: Channels
      type: integer
      jsonPath: .status.channels
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].message
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    schema:
      openAPIV3Schema:
        description: Runs workers.
        type: object
        x-kubernetes-validations:
        - rule: size(self.metadata.name) <= 63
          message: metadata.name has at most 63 characters, since it labels the pool's pods
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            type: object
            default: {}
            properties:
              image:
                description: The workers' image, built on that of Gapless. By default the chart's.
                type: string
              resources:
                description: CPU and memory of each worker. By default the chart's `workers.resources`.
                type: object
                properties:
                  requests:
                    description: 'What each worker is sure to get, such as `cpu: 500m` and `memory: 1Gi`.'
                    type: object
                    additionalProperties:
                      x-kubernetes-int-or-string: true
                      pattern: ^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                      minimum: 0
                  limits:
                    description: The most that each worker may use. A CPU limit stalls a worker, which then declares
                      gaps.
                    type: object
                    additionalProperties:
                      x-kubernetes-int-or-string: true
                      pattern: ^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                      minimum: 0
              nodeSelector:
                description: Labels that a worker's node must have.
                type: object
                additionalProperties:
                  type: string
              tolerations:
                description: Taints of nodes on which the workers may run all the same.
                type: array
                items:
                  type: object
                  properties:
                    key:
                      description: The taint's key. Empty, with the operator Exists, for every taint.
                      type: string
                    operator:
                      description: Whether the taint must have this value, or may have any.
                      type: string
                      enum:
                      - Equal
                      - Exists
                      default: Equal
                    value:
                      description: The taint's value.
                      type: string
                    effect:
                      description: The taint's effect. Empty for any.
                      type: string
                      enum:
                      - ''
                      - NoSchedule
                      - PreferNoSchedule
                      - NoExecute
                    tolerationSeconds:
                      description: How long a NoExecute taint is tolerated. By default for ever.
                      type: integer
                maxItems: 64
              affinity:
                description: A pod's affinity. A rule that keeps the pool's pods apart needs a spare node, as a
                  new pod starts first.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              priorityClassName:
                description: The pods' PriorityClass.
                type: string
              hostNetwork:
                description: Use the node's network, where EPICS broadcasts work. Only the privileged Pod Security
                  Standard allows it.
                type: boolean
                default: false
              podAnnotations:
                description: Annotations of the pods, such as those that attach a second network.
                type: object
                additionalProperties:
                  type: string
              volumes:
                description: Volumes of the pods.
                type: array
                items:
                  type: object
                  required:
                  - name
                  x-kubernetes-validations:
                  - rule: '[has(self.configMap), has(self.secret), has(self.projected), has(self.emptyDir), has(self.ephemeral),
                      has(self.persistentVolumeClaim), has(self.csi), has(self.nfs), has(self.hostPath)].exists_one(given,
                      given)'
                    message: set exactly one source, such as configMap or persistentVolumeClaim
                  properties:
                    name:
                      description: The name by which volumeMounts refer to it. A volume named `spool` becomes the
                        workers' spool.
                      type: string
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    configMap:
                      description: Files from a ConfigMap.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    secret:
                      description: Files from a Secret.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    projected:
                      description: Files from several sources.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    emptyDir:
                      description: A folder that ends with the pod.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    ephemeral:
                      description: A claim that ends with the pod.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    persistentVolumeClaim:
                      description: A claim that all of the pool's workers share.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    csi:
                      description: A volume of a CSI driver.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    nfs:
                      description: An NFS export. The restricted Pod Security Standard forbids it.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    hostPath:
                      description: A folder of the node. Only the privileged Pod Security Standard allows it.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                maxItems: 64
              volumeMounts:
                description: Where the volumes appear in each worker.
                type: array
                items:
                  type: object
                  required:
                  - name
                  - mountPath
                  properties:
                    name:
                      description: One of the pool's volumes.
                      type: string
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    mountPath:
                      description: Where it appears in the worker.
                      type: string
                      pattern: ^/
                    subPath:
                      description: The path within the volume. By default its root.
                      type: string
                    readOnly:
                      description: Mount it for reading only.
                      type: boolean
                      default: false
                maxItems: 64
              role:
                description: Acquire records channels, Validate tries new and disconnected ones, and Process runs
                  the jobs of Workflows.
                type: string
                enum:
                - Acquire
                - Validate
                - Process
                default: Acquire
              replicas:
                description: How many workers.
                type: integer
                maximum: 1000
                minimum: 0
                default: 1
              selector:
                description: 'Which Subscriptions the pool serves. If several pools of a role select one, the most
                  specific selector wins. Without a selector: whatever no other pool selects.'
                type: object
                properties:
                  matchLabels:
                    description: Labels that must all be present with these values.
                    type: object
                    additionalProperties:
                      type: string
                  matchExpressions:
                    description: Requirements that must all hold.
                    type: array
                    items:
                      type: object
                      required:
                      - key
                      - operator
                      x-kubernetes-validations:
                      - rule: (has(self.values) && size(self.values) > 0) == (self.operator in ['In', 'NotIn'])
                        message: In and NotIn need values; Exists and DoesNotExist take none
                        fieldPath: .values
                      properties:
                        key:
                          description: The label.
                          type: string
                          maxLength: 317
                        operator:
                          description: How the label is compared with the values.
                          type: string
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                        values:
                          description: For In and NotIn, at least one; otherwise none.
                          type: array
                          items:
                            type: string
                          maxItems: 64
                    maxItems: 64
              quarantine:
                description: The pool takes only channels that have gone past their limits, and records them in
                  full.
                type: boolean
                default: false
              capacity:
                description: The most channels on one worker.
                type: integer
                maximum: 10000000
                minimum: 1
                default: 200000
              slots:
                description: With the role Process, the most jobs at once on one worker.
                type: integer
                maximum: 10000
                minimum: 1
                default: 4
              spoolSize:
                description: The disk that a worker may fill while the archive is away. By default 1Gi.
                x-kubernetes-int-or-string: true
                pattern: ^([0-9]{1,18}(\.[0-9]{1,18})?)(k|M|G|T|Ki|Mi|Gi|Ti)?$
                minimum: 1
                allOf:
                - pattern: '[1-9]'
              drainTimeout:
                description: How long a stopping worker waits for its channels to move and its batches to be stored.
                  By default 270s.
                x-kubernetes-int-or-string: true
                pattern: ^([0-9]{1,18}(\.[0-9]{1,18})?|(([0-9]{1,18}(\.[0-9]{1,18})?)(ms|s|m|h|d|w|y))+)$
                minimum: 1
                allOf:
                - pattern: '[1-9]'
                - not:
                    minimum: 1
                    maximum: 0
                    pattern: ^(0+\.(\d+ms|000\d*s?)|0*((20[1-9]|2[1-9]\d|[3-9]\d\d|[1-9]\d{3,})y|(7[4-9]|[89]\d|[1-9]\d{2,})\d{3}[dw]))$
                maximum: 6307200000
              env:
                description: The workers' environment, such as EPICS_CA_ADDR_LIST.
                type: array
                items:
                  type: object
                  required:
                  - name
                  x-kubernetes-validations:
                  - rule: '!((has(self.value) && size(self.value) > 0) && has(self.valueFrom))'
                    message: set only one of value and valueFrom
                  properties:
                    name:
                      description: The variable's name.
                      type: string
                      pattern: ^[-._a-zA-Z][-._a-zA-Z0-9]*$
                    value:
                      description: Its value.
                      type: string
                    valueFrom:
                      description: 'On Kubernetes, where its value comes from: a secretKeyRef, configMapKeyRef,
                        fieldRef or resourceFieldRef.'
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                maxItems: 256
          status:
            description: What has become of the pool's workers.
            type: object
            properties:
              observedGeneration:
                description: The generation of the resource that the Master has acted on.
                type: integer
                default: 0
              conditions:
                description: Ready comes first.
                type: array
                items:
                  type: object
                  required:
                  - type
                  - status
                  - reason
                  - message
                  properties:
                    type:
                      description: What it is about, such as Ready.
                      type: string
                    status:
                      description: Whether it holds.
                      type: string
                      enum:
                      - 'True'
                      - 'False'
                    reason:
                      description: Why, in one word.
                      type: string
                    message:
                      description: Why, in a sentence.
                      type: string
                    observedGeneration:
                      description: The generation of the resource that it describes.
                      type: integer
                      default: 0
                    lastTransitionTime:
                      description: When its status last changed.
                      type: string
                      format: date-time
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
              replicas:
                description: Its pods, but for those that are stopping.
                type: integer
              readyReplicas:
                description: Those of them that have registered with the Master.
                type: integer
              draining:
                description: Workers that are handing over their channels.
                type: integer
              channels:
                description: Channels that its workers hold. One with two holders counts twice.
                type: integer
              selector:
                description: The labels of its pods, for autoscalers.
                type: string
            default:
              observedGeneration: 0
