# Generated from src/api by `npm run generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: instancequotas.sledyard.io
spec:
  group: sledyard.io
  scope: Namespaced
  names:
    kind: InstanceQuota
    listKind: InstanceQuotaList
    plural: instancequotas
    singular: instancequota
    shortNames:
      - iq
    categories:
      - sledyard
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: CPUs-Used
          type: integer
          jsonPath: .status.used.cpus
        - name: CPUs
          type: integer
          jsonPath: .spec.cpus
        - name: Memory-Used
          type: string
          jsonPath: .status.used.memory
        - name: Memory
          type: string
          jsonPath: .spec.memory
        - name: Storage-Used
          type: string
          jsonPath: .status.used.storage
        - name: Storage
          type: string
          jsonPath: .spec.storage
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
        - name: Max-Priority
          type: integer
          jsonPath: .spec.maxPriority
          priority: 1
        - name: WithinLimits
          type: string
          jsonPath: .status.conditions[?(@.type=="WithinLimits")].status
          priority: 1
        - name: Message
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].message
          priority: 1
      schema:
        openAPIV3Schema:
          type: object
          description: Limits on what a namespace's instances may reserve. A field that is left out sets no
            limit, and every quota of the namespace applies. Lowering a limit stops no guest.
          properties:
            apiVersion:
              type: string
              description: The group and version of this schema.
            kind:
              type: string
              description: The kind of this object.
            metadata:
              type: object
            spec:
              description: The InstanceQuota as it should be.
              type: object
              properties:
                cpus:
                  description: The most virtual CPUs that the namespace's guests may have.
                  type: integer
                  minimum: 0
                  maximum: 1000000000
                memory:
                  description: The most memory that its guests may have, such as 256Gi. The VMMs' overhead does not
                    count.
                  anyOf:
                    - type: integer
                    - type: string
                  x-kubernetes-int-or-string: true
                  maxLength: 32
                  x-kubernetes-validations:
                    - rule: string(self).matches(r'^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE])?$')
                      message: "must be a size such as 512Mi or 4Gi: a positive number with no exponent, then Ki, Mi, Gi,
                        Ti or Pi (or k, M, G, T or P for powers of 1000)"
                    - rule: (!(string(self).matches(r'^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE])?$')) ||
                        quantity(string(self)).compareTo(quantity('0')) == 0 ||
                        !quantity(string(self)).isLessThan(quantity('1Mi')) &&
                        !quantity(string(self)).isGreaterThan(quantity('1024Pi')))
                      message: must be 0, or from 1Mi to 1024Pi
                      messageExpression: "string(self).matches(r'^[1-9][0-9]{0,5}$') ? \"must be 0, or from 1Mi to 1024Pi,
                        and a number with no unit counts bytes: write %sMi or %sGi\".format([self,
                        self]) : 'must be 0, or from 1Mi to 1024Pi'"
                storage:
                  description: The most that the sizes of its disks may add up to, such as 2Ti. Local and Shared disks
                    count, whether their instance runs, is stopped or has gone.
                  anyOf:
                    - type: integer
                    - type: string
                  x-kubernetes-int-or-string: true
                  maxLength: 32
                  x-kubernetes-validations:
                    - rule: string(self).matches(r'^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE])?$')
                      message: "must be a size such as 512Mi or 4Gi: a positive number with no exponent, then Ki, Mi, Gi,
                        Ti or Pi (or k, M, G, T or P for powers of 1000)"
                    - rule: (!(string(self).matches(r'^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE])?$')) ||
                        quantity(string(self)).compareTo(quantity('0')) == 0 ||
                        !quantity(string(self)).isLessThan(quantity('1Mi')) &&
                        !quantity(string(self)).isGreaterThan(quantity('1024Pi')))
                      message: must be 0, or from 1Mi to 1024Pi
                      messageExpression: "string(self).matches(r'^[1-9][0-9]{0,5}$') ? \"must be 0, or from 1Mi to 1024Pi,
                        and a number with no unit counts bytes: write %sMi or %sGi\".format([self,
                        self]) : 'must be 0, or from 1Mi to 1024Pi'"
                floatingIPs:
                  description: The most floating IP addresses that it may hold. This release has none, so the limit
                    has no effect.
                  type: integer
                  minimum: 0
                  maximum: 1000000000
                maxPriority:
                  description: The highest spec.priority with which its instances may start.
                  type: integer
                  minimum: 0
                  maximum: 1000
            status:
              description: What the operator last saw. Editing it changes nothing else.
              default:
                observedGeneration: -1
              x-kubernetes-map-type: atomic
              type: object
              properties:
                observedGeneration:
                  default: -1
                  description: The metadata.generation that this status answers, or -1 until the operator has seen the
                    object.
                  type: integer
                  minimum: -9007199254740991
                  maximum: 9007199254740991
                used:
                  description: What the namespace uses, whether or not this quota limits it.
                  type: object
                  properties:
                    cpus:
                      type: integer
                      minimum: -9007199254740991
                      maximum: 9007199254740991
                      description: The guests' virtual CPUs.
                    memory:
                      type: string
                      maxLength: 32
                      description: The guests' memory.
                    storage:
                      type: string
                      maxLength: 32
                      description: The sum of the disks' sizes.
                    floatingIPs:
                      type: integer
                      minimum: -9007199254740991
                      maximum: 9007199254740991
                      description: Always 0, since this release has no floating IP addresses.
                  required:
                    - cpus
                    - memory
                    - storage
                    - floatingIPs
                conditions:
                  default: []
                  description: "What each type means when it is True. Ready: the limits in the current spec apply to
                    every start. WithinLimits: the namespace uses no more than this quota allows."
                  maxItems: 16
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                        maxLength: 316
                        description: What the condition is about.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether the condition holds.
                      reason:
                        type: string
                        maxLength: 1024
                        description: Why, in one CamelCase word that programs can match.
                      message:
                        type: string
                        maxLength: 32768
                        description: Why, for people, with the remedy.
                      observedGeneration:
                        type: integer
                        minimum: -9007199254740991
                        maximum: 9007199254740991
                        description: The metadata.generation that the condition is based on.
                      lastTransitionTime:
                        type: string
                        maxLength: 64
                        format: date-time
                        description: When the condition last changed its status.
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - observedGeneration
                      - lastTransitionTime
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
          x-kubernetes-validations:
            - rule: has(self.spec)
              fieldPath: .spec
              reason: FieldValueRequired
              message: "add a spec, such as {cpus: 64}"
