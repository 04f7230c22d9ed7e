{{- if .Values.crds.enabled }}
# Generated from src/api by `npm run generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: sleds.sledyard.io
  annotations:
    helm.sh/resource-policy: keep
spec:
  group: sledyard.io
  scope: Cluster
  names:
    kind: Sled
    listKind: SledList
    plural: sleds
    singular: sled
    shortNames:
      - sl
    categories:
      - sledyard
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Policy
          type: string
          jsonPath: .spec.policy
        - name: Instances
          type: integer
          jsonPath: .status.instances
        - name: CPUs-Used
          type: integer
          jsonPath: .status.allocated.cpus
        - name: CPUs
          type: integer
          jsonPath: .status.capacity.cpus
        - name: Memory-Used
          type: string
          jsonPath: .status.allocated.memory
        - name: Memory
          type: string
          jsonPath: .status.capacity.memory
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
        - name: Drained
          type: string
          jsonPath: .status.conditions[?(@.type=="Drained")].status
          priority: 1
        - name: Driver
          type: string
          jsonPath: .status.driver
          priority: 1
        - name: Accelerator
          type: string
          jsonPath: .status.accelerator
          priority: 1
        - name: Address
          type: string
          jsonPath: .spec.address
          priority: 1
        - name: Message
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].message
          priority: 1
      selectableFields:
        - jsonPath: .spec.policy
        - jsonPath: .spec.nodeName
      schema:
        openAPIV3Schema:
          type: object
          description: A host that runs instances. Its labels are what sled selectors and topology keys refer
            to.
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
              description: The Sled as it should be.
              type: object
              properties:
                address:
                  type: string
                  maxLength: 272
                  x-kubernetes-validations:
                    - rule: self.matches(r'^https:[/][/]([A-Za-z0-9][-_.A-Za-z0-9]*|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?[/]?$')
                        && isURL(self)
                      message: must be an https URL with no path, query or credentials, such as https://192.0.2.10:7443
                    - rule: (!(self.matches(r'^https:[/][/]([A-Za-z0-9][-_.A-Za-z0-9]*|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?[/]?$')
                        && isURL(self) && self.substring(8).find(r'^\[[^\]]*|^[^:/]*').replace('[',
                        '').matches(r':|(^|[.])([0-9]+|0[xX][0-9A-Fa-f]*)[.]?$')) ||
                        isIP(self.substring(8).find(r'^\[[^\]]*|^[^:/]*').replace('[', '')))
                      message: must have a DNS name or a valid IP address as its host
                    - rule: (!(self.matches(r'^https:[/][/]([A-Za-z0-9][-_.A-Za-z0-9]*|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?[/]?$')
                        && isURL(self) && url(self).getPort() != '') || int(url(self).getPort()) >=
                        1 && int(url(self).getPort()) <= 65535)
                      message: must have a port from 1 to 65535
                  description: The URL of the sled's agent, such as https://192.0.2.10:7443.
                nodeName:
                  description: The Node that is this host, if it is one. While it is cordoned the sled takes no new
                    instances, `kubectl drain` drains the sled, and its out-of-service taint can
                    fence the sled. The operator makes no other Sled for a Node that is named here.
                  type: string
                  minLength: 1
                  maxLength: 253
                policy:
                  default: InService
                  description: "Only an InService sled takes new instances. NoProvision leaves running instances where
                    they are. Draining live-migrates them to other sleds, and reports Drained once
                    none is left. Expunged states that the host is off for good: its instances fail,
                    and its Local disks are lost."
                  type: string
                  enum:
                    - InService
                    - NoProvision
                    - Draining
                    - Expunged
                  x-kubernetes-validations:
                    - rule: (!(oldSelf == 'Expunged') || self == 'Expunged')
                      message: "Expunged is final: to bring the host back, delete this Sled and create a new one"
                capacity:
                  description: Each field overrides what the agent reports.
                  type: object
                  properties:
                    cpus:
                      description: The CPUs that instances may take.
                      type: integer
                      minimum: 0
                      maximum: 1000000
                    memory:
                      description: The memory that instances may take, such as 256Gi.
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
                            !quantity(string(self)).isLessThan(quantity('1Mi')) &&
                            !quantity(string(self)).isGreaterThan(quantity('1Pi')))
                          message: must be from 1Mi to 1Pi
                          messageExpression: "string(self).matches(r'^[1-9][0-9]{0,5}$') ? \"must be from 1Mi to 1Pi, and a
                            number with no unit counts bytes: write %sMi or %sGi\".format([self,
                            self]) : 'must be from 1Mi to 1Pi'"
                    pools:
                      description: The pools that hold Local disks.
                      maxItems: 64
                      type: array
                      items:
                        type: object
                        properties:
                          name:
                            type: string
                            maxLength: 63
                            x-kubernetes-validations:
                              - rule: self.matches(r'^[A-Za-z0-9]([-_.A-Za-z0-9]*[A-Za-z0-9])?$')
                                message: must be letters, digits, '-', '_' and '.', with a letter or digit at each end, such as
                                  nvme0
                            description: The pool's name on the host.
                          size:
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
                                  !quantity(string(self)).isLessThan(quantity('1Mi')) &&
                                  !quantity(string(self)).isGreaterThan(quantity('1Pi')))
                                message: must be from 1Mi to 1Pi
                                messageExpression: "string(self).matches(r'^[1-9][0-9]{0,5}$') ? \"must be from 1Mi to 1Pi, and a
                                  number with no unit counts bytes: write %sMi or
                                  %sGi\".format([self, self]) : 'must be from 1Mi to 1Pi'"
                            description: The space that disks may take, such as 2Ti.
                        required:
                          - name
                          - size
                      x-kubernetes-validations:
                        - rule: self.all(item, self.exists_one(other, other.name == item.name))
                          message: "no pool may be listed twice: give each pool its own name"
                          messageExpression: '"pool %s is listed twice: give each pool its own name".format([self.filter(item,
                            !(self.exists_one(other, other.name == item.name)))[0].name])'
                    sharedStore:
                      description: The space that Shared disks may take in its store. Of the sizes that the sleds of one
                        store give, the smallest applies.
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
                            !quantity(string(self)).isLessThan(quantity('1Mi')) &&
                            !quantity(string(self)).isGreaterThan(quantity('1024Pi')))
                          message: must be from 1Mi to 1024Pi
                          messageExpression: "string(self).matches(r'^[1-9][0-9]{0,5}$') ? \"must be from 1Mi to 1024Pi, and a
                            number with no unit counts bytes: write %sMi or %sGi\".format([self,
                            self]) : 'must be from 1Mi to 1024Pi'"
                fencing:
                  description: Lets the operator power the host off when it has fallen silent, so that its instances
                    restart elsewhere.
                  type: object
                  properties:
                    redfish:
                      description: The host's BMC. It can be left out if the Node's annotations give it.
                      type: object
                      properties:
                        url:
                          type: string
                          maxLength: 512
                          x-kubernetes-validations:
                            - rule: self.matches(r'^https?:[/][/]([A-Za-z0-9][-_.A-Za-z0-9]*|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?([/][-_.~%:+A-Za-z0-9]*)*$')
                              message: must be an https or http URL with no query or credentials, such as
                                https://bmc-7/redfish/v1/Systems/1
                          description: The host's ComputerSystem. The service root will do if the BMC has only one system.
                        secretRef:
                          type: object
                          properties:
                            name:
                              type: string
                              maxLength: 253
                              x-kubernetes-validations:
                                - rule: self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                                  message: "must name an object in this namespace: use lower-case letters, digits, '-' and '.', with a
                                    letter or digit at each end"
                              description: The Secret's name.
                          required:
                            - name
                          description: A Secret in the operator's namespace, with the keys username, password and, for a
                            private CA or a self-signed certificate, ca.crt.
                      required:
                        - url
                        - secretRef
                    powerOn:
                      default: true
                      description: Whether the host is powered on again once it is fenced.
                      type: boolean
              required:
                - address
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
                capacity:
                  description: "The sled's total capacity: the agent's report, overridden by spec.capacity."
                  type: object
                  properties:
                    cpus:
                      type: integer
                      minimum: -9007199254740991
                      maximum: 9007199254740991
                      description: The number of CPUs.
                    memory:
                      type: string
                      maxLength: 32
                      description: The amount of memory.
                    pools:
                      maxItems: 256
                      type: array
                      items:
                        type: object
                        properties:
                          name:
                            type: string
                            maxLength: 63
                            description: The pool's name.
                          size:
                            type: string
                            maxLength: 32
                            description: The amount of space.
                        required:
                          - name
                          - size
                      description: The space on each pool.
                    sharedStore:
                      description: The space in its shared store, counted over all sleds that have the store. Absent if
                        the store has no limit.
                      type: string
                      maxLength: 32
                  required:
                    - cpus
                    - memory
                    - pools
                allocated:
                  description: What instances have reserved.
                  type: object
                  properties:
                    cpus:
                      type: integer
                      minimum: -9007199254740991
                      maximum: 9007199254740991
                      description: The number of CPUs.
                    memory:
                      type: string
                      maxLength: 32
                      description: The amount of memory.
                    pools:
                      maxItems: 256
                      type: array
                      items:
                        type: object
                        properties:
                          name:
                            type: string
                            maxLength: 63
                            description: The pool's name.
                          size:
                            type: string
                            maxLength: 32
                            description: The amount of space.
                        required:
                          - name
                          - size
                      description: The space on each pool.
                    sharedStore:
                      description: The space in its shared store, counted over all sleds that have the store. Absent if
                        the store has no limit.
                      type: string
                      maxLength: 32
                  required:
                    - cpus
                    - memory
                    - pools
                vmmOverhead:
                  description: The memory that each instance takes here on top of its guest's.
                  type: string
                  maxLength: 32
                instances:
                  description: How many instances have a reservation here.
                  type: integer
                  minimum: -9007199254740991
                  maximum: 9007199254740991
                driver:
                  description: What the agent runs guests with.
                  type: string
                  maxLength: 253
                accelerator:
                  description: "How guests' instructions run: kvm, or tcg for the much slower emulation."
                  type: string
                  maxLength: 253
                maxHardwareVersion:
                  description: The latest version of the virtual hardware that its agent builds. Absent if that is
                    version 1.
                  type: integer
                  minimum: -9007199254740991
                  maximum: 9007199254740991
                features:
                  description: What the sled's agent can do, such as sha512-images. An instance is placed only where
                    the features that it needs are. An agent of 0.1.0 reports none.
                  maxItems: 256
                  type: array
                  items:
                    type: string
                    maxLength: 63
                bridges:
                  description: The bridges that a Subnet can name. * stands for any.
                  maxItems: 256
                  type: array
                  items:
                    type: string
                    maxLength: 15
                sharedStore:
                  description: Sleds with the same id here see the same Shared disks.
                  type: string
                  maxLength: 253
                accepts:
                  description: The platforms of the guests that can migrate to this sled. Absent if none can.
                  type: object
                  properties:
                    machines:
                      maxItems: 256
                      type: array
                      items:
                        type: string
                        maxLength: 63
                      description: The machine types.
                    cpuModels:
                      maxItems: 1024
                      type: array
                      items:
                        type: string
                        maxLength: 63
                      description: The CPU models.
                    cpuVendor:
                      description: The CPU's vendor, under KVM.
                      type: string
                      maxLength: 63
                  required:
                    - machines
                    - cpuModels
                tunnelAddress:
                  description: The address at which it carries private subnets to other sleds. Absent if it has no
                    tunnel.
                  type: string
                  maxLength: 64
                vxlanPort:
                  description: The UDP port on which it carries private subnets.
                  type: integer
                  minimum: -9007199254740991
                  maximum: 9007199254740991
                cordoned:
                  description: True while its Node is cordoned.
                  type: boolean
                nodeDraining:
                  description: True from a `kubectl drain` of its Node until that is uncordoned.
                  type: boolean
                conditions:
                  default: []
                  description: "What each type means when it is True. Ready: its agent answers, or it is Expunged; the
                    reason is its policy. Reachable: its agent answers. HostConfigured: its agent
                    has found nothing on the host that harms guests, such as a firewall that blocks
                    them (absent if the agent does not check). Drained: no instance runs on it,
                    though Local disks may remain (absent unless its policy is Draining, or its Node
                    is drained). Fenced: its host is known to be off, so its VMMs were abandoned
                    (absent unless it is fenced, or a fence is requested, under way or held back).
                    FencingReady: its BMC answers for the system that is known to be its host
                    (absent unless it has fencing). Guarded: never True; it is False while its Node
                    lacks the pod that makes `kubectl drain` wait for its guests (absent
                    otherwise)."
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
              message: "add a spec, such as {address: https://192.0.2.10:7443}"
{{- end }}
