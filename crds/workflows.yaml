# Generated from the resource models by scripts/generate-crds. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: workflows.gapless.dev
spec:
  group: gapless.dev
  names:
    kind: Workflow
    plural: workflows
    singular: workflow
    shortNames:
    - gwf
    categories:
    - gapless
  scope: Namespaced
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Queued
      type: integer
      jsonPath: .status.runs.queued
    - name: Running
      type: integer
      jsonPath: .status.runs.running
    - name: Parked
      type: integer
      jsonPath: .status.runs.parked
    - name: Succeeded
      type: integer
      jsonPath: .status.runs.succeeded
    - name: Jobs running
      type: integer
      jsonPath: .status.jobs.running
    - name: Jobs waiting
      type: integer
      jsonPath: .status.jobs.waiting
    - name: Pool
      type: string
      jsonPath: .status.pool
      priority: 1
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
        description: Processes closed datasets.
        type: object
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            type: object
            required:
            - input
            - steps
            x-kubernetes-validations:
            - rule: (has(self.input.matchLabels) && size(self.input.matchLabels) > 0) || (has(self.input.matchExpressions)
                && size(self.input.matchExpressions) > 0)
              message: input must ask for at least one label
              fieldPath: .input
            - rule: self.steps.all(a, self.steps.exists_one(b, a.name == b.name))
              message: two steps have one name
              fieldPath: .steps
            - rule: '!(has(self.input.matchLabels) && size(self.input.matchLabels) > 0) || (has(self.input.matchExpressions)
                && size(self.input.matchExpressions) > 0) || !has(self.output.labels) || size(self.input.matchLabels)
                > size(self.output.labels.filter(key, key in self.input.matchLabels && self.output.labels[key] in
                [self.input.matchLabels[key]]))'
              message: output.labels match input, and a Workflow cannot feed on its own output
              fieldPath: .output
            properties:
              input:
                description: Which closed datasets start a run. What this Workflow has made, or helped to make,
                  never does.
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
              steps:
                description: The steps, in order. Each takes the files that the one before has left.
                type: array
                items:
                  type: object
                  required:
                  - name
                  - command
                  x-kubernetes-validations:
                  - rule: 'self.command.map(word, size(word)).sum() + (has(self.env) ? self.env.filter(each, has(each.value)).map(each,
                      size(each.value)).sum() : 0) <= 65536'
                    message: a step's command and env have at most 64 KiB together
                  properties:
                    name:
                      description: The step's name, which no other step of the Workflow has.
                      type: string
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    command:
                      description: The program and its arguments, run without a shell. `{input}` is a local copy
                        of the input file, `{inputs}` the folder that holds the job's inputs, and `{output}` an
                        empty folder for its results.
                      type: array
                      items:
                        type: string
                        maxLength: 16384
                        pattern: ^[^\x00]*$
                      minItems: 1
                      maxItems: 256
                    mode:
                      description: EachFile makes a job for each input file. AllFiles makes one job over all of
                        them, and repeats an argument that has `{input}` for each.
                      type: string
                      enum:
                      - EachFile
                      - AllFiles
                      default: EachFile
                    concurrency:
                      description: The most jobs of this step that run at once, over all the Workflow's runs.
                      type: integer
                      maximum: 10000
                      minimum: 1
                      default: 16
                    retries:
                      description: How often a job that fails is tried again before it is parked.
                      type: integer
                      maximum: 100
                      minimum: 0
                      default: 2
                    timeout:
                      description: How long the command may run. By default without limit.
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
                    keep:
                      description: Keep the step's dataset when the next step is done with it. The last step's is
                        always kept.
                      type: boolean
                      default: false
                    env:
                      description: Variables that the command gets, beside those of its pool.
                      type: array
                      items:
                        type: object
                        required:
                        - name
                        properties:
                          name:
                            description: The variable's name.
                            type: string
                            maxLength: 256
                            pattern: ^[_a-zA-Z][_a-zA-Z0-9]*$
                          value:
                            description: Its value.
                            type: string
                            maxLength: 16384
                            pattern: ^[^\x00]*$
                      maxItems: 64
                minItems: 1
                maxItems: 32
              output:
                description: What becomes of the result.
                type: object
                default: {}
                properties:
                  labels:
                    description: Labels of the last step's dataset, by which another Workflow may select it.
                    type: object
                    maxProperties: 32
                    additionalProperties:
                      type: string
                  storage:
                    description: The storage that the last step's dataset is uploaded to.
                    type: string
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
              maxRuns:
                description: The most runs under way at once. The others are queued. A parked run does not count.
                type: integer
                maximum: 1000
                minimum: 1
                default: 16
          status:
            description: How far the Workflow's runs have come.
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
              pool:
                description: The WorkerPool that runs its jobs.
                type: string
              pilots:
                description: That pool's workers that take jobs.
                type: integer
              runs:
                description: How many runs are in each state.
                type: object
                required:
                - queued
                - running
                - parked
                - succeeded
                - cancelled
                properties:
                  queued:
                    description: Waiting for their turn under `maxRuns`.
                    type: integer
                  running:
                    description: Under way.
                    type: integer
                  parked:
                    description: Held up by a job that keeps failing.
                    type: integer
                  succeeded:
                    description: Through every step.
                    type: integer
                  cancelled:
                    description: Stopped on request.
                    type: integer
              jobs:
                description: How many jobs of unfinished runs are in each state.
                type: object
                required:
                - waiting
                - running
                - parked
                - succeeded
                properties:
                  waiting:
                    description: For a pilot, or for their next attempt.
                    type: integer
                  running:
                    description: On a pilot.
                    type: integer
                  parked:
                    description: Out of retries.
                    type: integer
                  succeeded:
                    description: With their output registered.
                    type: integer
              traceId:
                description: The trace of the newest run that has begun, if that is traced.
                type: string
            default:
              observedGeneration: 0
        required:
        - spec
