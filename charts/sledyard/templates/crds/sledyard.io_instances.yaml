{{- if .Values.crds.enabled }}
# Generated from src/api by `npm run generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: instances.sledyard.io
  annotations:
    helm.sh/resource-policy: keep
spec:
  group: sledyard.io
  scope: Namespaced
  names:
    kind: Instance
    listKind: InstanceList
    plural: instances
    singular: instance
    shortNames:
      - inst
    categories:
      - sledyard
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: State
          type: string
          jsonPath: .status.state
        - name: Sled
          type: string
          jsonPath: .status.sled
        - name: IPv4
          type: string
          jsonPath: .status.networkInterfaces[*].ipv4
        - name: IPv6
          type: string
          jsonPath: .status.networkInterfaces[*].ipv6
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
        - name: CPUs
          type: integer
          jsonPath: .status.cpus
          priority: 1
        - name: Memory
          type: string
          jsonPath: .status.memory
          priority: 1
        - name: Restarts
          type: integer
          jsonPath: .status.autoRestart.count
          priority: 1
        - name: Message
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].message
          priority: 1
      selectableFields:
        - jsonPath: .status.sled
        - jsonPath: .status.state
      schema:
        openAPIV3Schema:
          type: object
          description: A virtual machine. Sledyard places it on a sled, gives it addresses, and restarts it
            when it fails.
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
              description: The Instance as it should be.
              type: object
              properties:
                cpus:
                  type: integer
                  minimum: 1
                  maximum: 254
                  description: The number of virtual CPUs.
                memory:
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
                        !quantity(string(self)).isLessThan(quantity('128Mi')) &&
                        !quantity(string(self)).isGreaterThan(quantity('1536Gi')))
                      message: must be from 128Mi to 1536Gi
                      messageExpression: "string(self).matches(r'^[1-9][0-9]{0,5}$') ? \"must be from 128Mi to 1536Gi, and
                        a number with no unit counts bytes: write %sMi or %sGi\".format([self,
                        self]) : 'must be from 128Mi to 1536Gi'"
                  description: "The guest's memory, such as 4Gi: from 128Mi to 1536Gi, rounded up to a MiB."
                runState:
                  default: Running
                  description: Whether the instance should run. A stopped instance keeps its addresses and disks, but
                    reserves no CPUs or memory.
                  type: string
                  enum:
                    - Running
                    - Stopped
                restartGeneration:
                  default: 0
                  description: Change it to restart, or to start after a failure or a shutdown by the guest. A running
                    guest is stopped only once its next start is sure of all that it needs.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                restartedAt:
                  description: A new value acts as a change of restartGeneration does, but removing the field asks for
                    nothing. `kubectl sledyard restart` sets it to the time.
                  type: string
                  maxLength: 64
                  x-kubernetes-validations:
                    - rule: self.matches(r'^[!-~]+$')
                      message: must be printable ASCII with no spaces, such as a time
                priority:
                  description: Among instances that wait for room, a higher priority goes first. The default is 0. No
                    running instance is stopped to make room.
                  type: integer
                  minimum: 0
                  maximum: 1000
                autoRestart:
                  default:
                    policy: BestEffort
                  description: What happens when the instance fails.
                  type: object
                  properties:
                    policy:
                      default: BestEffort
                      description: With BestEffort a failed instance is restarted, at most once in the cooldown that the
                        administrator set. A failure of its host does not count. With Never it stays
                        Failed.
                      type: string
                      enum:
                        - BestEffort
                        - Never
                onDrain:
                  default: Migrate
                  description: What a drain of its sled does with a guest that cannot migrate. With Migrate the guest
                    runs on, and holds up the drain. With Restart it is shut down, and starts
                    wherever and whenever it can.
                  type: string
                  enum:
                    - Migrate
                    - Restart
                migration:
                  description: Asks for one live migration, as `kubectl sledyard migrate` does. Removing it cancels
                    the migration.
                  type: object
                  properties:
                    vmm:
                      type: string
                      maxLength: 36
                      x-kubernetes-validations:
                        - rule: self.matches(r'^[0-9a-f-]{36}$')
                          message: must be the id in the instance's status.vmm
                      description: The status.vmm of the guest to migrate. The request has no effect on any other VMM, so
                        it counts once.
                    to:
                      description: The sled to migrate to. Without it, or during a drain, placement chooses.
                      type: string
                      minLength: 1
                      maxLength: 253
                  required:
                    - vmm
                affinityGroups:
                  default: []
                  description: The AffinityGroups to join. Joining one does not migrate a running instance.
                  maxItems: 32
                  type: array
                  items:
                    type: string
                    maxLength: 253
                    x-kubernetes-validations:
                      - rule: self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                        message: "must name an object in this namespace: use lower-case letters, digits, '-' and '.', with a
                          letter or digit at each end"
                  x-kubernetes-validations:
                    - rule: self.all(item, self.exists_one(other, other == item))
                      message: "no group may be listed twice: name each group once"
                      messageExpression: '"group %s is listed twice: name each group once".format([self.filter(item,
                        !(self.exists_one(other, other == item)))[0]])'
                sledSelector:
                  description: Limits placement to the sleds whose labels match.
                  type: object
                  properties:
                    matchLabels:
                      description: Labels that must all be present, with these values.
                      type: object
                      additionalProperties:
                        type: string
                        maxLength: 63
                        x-kubernetes-validations:
                          - rule: self.matches(r'^([A-Za-z0-9]([-_.A-Za-z0-9]*[A-Za-z0-9])?)?$')
                            message: "must be a label value: letters, digits, '-', '_' and '.', with a letter or digit at each
                              end"
                      maxProperties: 64
                      x-kubernetes-validations:
                        - rule: self.all(item, !format.qualifiedName().validate(item).hasValue())
                          message: "each key must be a label key: up to 63 letters, digits, '-', '_' and '.' after an optional
                            DNS prefix, such as topology.kubernetes.io/zone"
                          messageExpression: "\"%s must be a label key: up to 63 letters, digits, '-', '_' and '.' after an
                            optional DNS prefix, such as
                            topology.kubernetes.io/zone\".format([self.filter(item,
                            !(!format.qualifiedName().validate(item).hasValue()))[0]])"
                    matchExpressions:
                      description: Tests of labels that must all pass.
                      maxItems: 32
                      type: array
                      items:
                        type: object
                        properties:
                          key:
                            type: string
                            maxLength: 317
                            x-kubernetes-validations:
                              - rule: "!format.qualifiedName().validate(self).hasValue()"
                                message: "must be a label key: up to 63 letters, digits, '-', '_' and '.' after an optional DNS
                                  prefix, such as topology.kubernetes.io/zone"
                            description: The label to test.
                          operator:
                            type: string
                            enum:
                              - In
                              - NotIn
                              - Exists
                              - DoesNotExist
                            description: How to test it. NotIn also matches where the label is absent.
                          values:
                            description: The values for In and NotIn. The other operators take none.
                            maxItems: 64
                            type: array
                            items:
                              type: string
                              maxLength: 63
                              x-kubernetes-validations:
                                - rule: self.matches(r'^([A-Za-z0-9]([-_.A-Za-z0-9]*[A-Za-z0-9])?)?$')
                                  message: "must be a label value: letters, digits, '-', '_' and '.', with a letter or digit at each
                                    end"
                        required:
                          - key
                          - operator
                        x-kubernetes-validations:
                          - rule: (!(self.operator in ['In', 'NotIn']) || has(self.values) && size(self.values) > 0)
                            fieldPath: .values
                            message: "In and NotIn need at least one value: add one, or use Exists or DoesNotExist"
                          - rule: (!(has(self.values) && size(self.values) > 0) || self.operator in ['In', 'NotIn'])
                            fieldPath: .values
                            message: "Exists and DoesNotExist take no values: remove them, or use In or NotIn"
                networkInterfaces:
                  default: []
                  description: Each interface gets a MAC, and an address of every family that its subnet has. Several
                    may join one subnet.
                  maxItems: 8
                  type: array
                  items:
                    type: object
                    properties:
                      subnet:
                        type: string
                        maxLength: 253
                        x-kubernetes-validations:
                          - rule: self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                            message: "must name an object in this namespace: use lower-case letters, digits, '-' and '.', with a
                              letter or digit at each end"
                        description: The Subnet to join. The instance waits until it exists.
                      ipv4:
                        description: A fixed IPv4 address. Without one, the lowest free address is taken.
                        type: string
                        maxLength: 64
                        x-kubernetes-validations:
                          - rule: isIP(self) && ip(self).family() == 4
                            message: must be an IPv4 address with no prefix length, such as 10.0.0.9
                            messageExpression: "\"must be an IPv4 address with no prefix length, such as
                              %s\".format([isCIDR(self) && cidr(self).ip().family() == 4 ?
                              string(cidr(self).ip()) : '10.0.0.9'])"
                      ipv6:
                        description: A fixed IPv6 address. Without one, the lowest free address is taken.
                        type: string
                        maxLength: 64
                        x-kubernetes-validations:
                          - rule: isIP(self) && ip(self).family() == 6
                            message: must be an IPv6 address with no prefix length, such as fd00:1::9
                            messageExpression: "\"must be an IPv6 address with no prefix length, such as
                              %s\".format([isCIDR(self) && cidr(self).ip().family() == 6 ?
                              string(cidr(self).ip()) : 'fd00:1::9'])"
                    required:
                      - subnet
                  x-kubernetes-validations:
                    - rule: self.all(item, (!(has(item.ipv4) && isIP(item.ipv4)) || self.exists_one(other, has(other.ipv4)
                        && isIP(other.ipv4) && ip(other.ipv4) == ip(item.ipv4))))
                      message: "no two interfaces may ask for one ipv4 address: change one, or leave it out to get a free
                        address"
                      messageExpression: '"two interfaces ask for %s: change one, or leave it out to get a free
                        address".format([self.filter(item, !((!(has(item.ipv4) && isIP(item.ipv4))
                        || self.exists_one(other, has(other.ipv4) && isIP(other.ipv4) &&
                        ip(other.ipv4) == ip(item.ipv4)))))[0].ipv4])'
                    - rule: self.all(item, (!(has(item.ipv6) && isIP(item.ipv6)) || self.exists_one(other, has(other.ipv6)
                        && isIP(other.ipv6) && ip(other.ipv6) == ip(item.ipv6))))
                      message: "no two interfaces may ask for one ipv6 address: change one, or leave it out to get a free
                        address"
                      messageExpression: '"two interfaces ask for %s: change one, or leave it out to get a free
                        address".format([self.filter(item, !((!(has(item.ipv6) && isIP(item.ipv6))
                        || self.exists_one(other, has(other.ipv6) && isIP(other.ipv6) &&
                        ip(other.ipv6) == ip(item.ipv6)))))[0].ipv6])'
                disks:
                  default: []
                  description: The disks to attach. The first one boots.
                  maxItems: 12
                  type: array
                  items:
                    type: object
                    properties:
                      name:
                        type: string
                        maxLength: 63
                        x-kubernetes-validations:
                          - rule: self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                            message: must be lower-case letters, digits and '-', with a letter or digit at each end, such as
                              data-1
                        description: Identifies the disk within the instance. A new name is a new disk.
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
                              number with no unit counts bytes: write %sMi or %sGi\".format([self,
                              self]) : 'must be from 1Mi to 1Pi'"
                        description: The size, such as 20Gi, rounded up to a MiB. Once the disk exists, it can grow but
                          never shrink.
                      class:
                        default: Local
                        description: Where the data lives. A Local disk is on a pool of one sled, and pins the instance
                          there. A Shared disk is in a directory that sleds share, so the instance
                          can start on any of those.
                        type: string
                        enum:
                          - Local
                          - Shared
                      image:
                        description: A raw or qcow2 image, which may be compressed with xz, gzip or zstd. It fills the disk
                          when that is created. Without one it starts blank. An edit leaves a disk
                          that exists as it is.
                        type: object
                        properties:
                          url:
                            type: string
                            maxLength: 2048
                            x-kubernetes-validations:
                              - rule: self.matches(r'^(https?:[/][/][^/@ \x00]+|file:[/][/])[/][!-~]*$')
                                message: must be an https, http or file URL with a path, no credentials and no spaces, such as
                                  https://images.example/debian.qcow2
                            description: Where to fetch it. The sled's administrator must have allowed the source.
                          sha256:
                            description: The SHA-256 sum of the file at the URL, before any unpacking. Other content is refused.
                              Set this or sha512.
                            type: string
                            maxLength: 128
                            x-kubernetes-validations:
                              - rule: self.matches(r'^[0-9a-fA-F]{64}$')
                                message: must be the 64 hexadecimal digits that sha256sum prints, with no prefix
                          sha512:
                            description: The SHA-512 sum of that file, in place of sha256.
                            type: string
                            maxLength: 256
                            x-kubernetes-validations:
                              - rule: self.matches(r'^[0-9a-fA-F]{128}$')
                                message: must be the 128 hexadecimal digits that sha512sum prints, with no prefix
                        required:
                          - url
                        x-kubernetes-validations:
                          - rule: has(self.sha256) != has(self.sha512)
                            message: set exactly one of sha256 and sha512
                    required:
                      - name
                      - size
                  x-kubernetes-validations:
                    - rule: self.all(item, self.exists_one(other, other.name == item.name))
                      message: "no disk may be listed twice: give each disk its own name"
                      messageExpression: '"disk %s is listed twice: give each disk its own name".format([self.filter(item,
                        !(self.exists_one(other, other.name == item.name)))[0].name])'
                discardDisks:
                  default: []
                  description: Disks whose data may be destroyed. An edit that removes or renames a disk is refused
                    unless this names it. An entry that is older than its disk does not count.
                  maxItems: 64
                  type: array
                  items:
                    type: string
                    maxLength: 63
                    x-kubernetes-validations:
                      - rule: self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                        message: must be lower-case letters, digits and '-', with a letter or digit at each end, such as
                          data-1
                spreadDisks:
                  default: false
                  description: Whether each Local disk must be on a different pool.
                  type: boolean
                kernel:
                  description: Boots this kernel directly, rather than the first disk.
                  type: object
                  properties:
                    image:
                      type: object
                      properties:
                        url:
                          type: string
                          maxLength: 2048
                          x-kubernetes-validations:
                            - rule: self.matches(r'^(https?:[/][/][^/@ \x00]+|file:[/][/])[/][!-~]*$')
                              message: must be an https, http or file URL with a path, no credentials and no spaces, such as
                                https://images.example/debian.qcow2
                          description: Where to fetch it. The sled's administrator must have allowed the source.
                        sha256:
                          description: The SHA-256 sum of the file at the URL, before any unpacking. Other content is refused.
                            Set this or sha512.
                          type: string
                          maxLength: 128
                          x-kubernetes-validations:
                            - rule: self.matches(r'^[0-9a-fA-F]{64}$')
                              message: must be the 64 hexadecimal digits that sha256sum prints, with no prefix
                        sha512:
                          description: The SHA-512 sum of that file, in place of sha256.
                          type: string
                          maxLength: 256
                          x-kubernetes-validations:
                            - rule: self.matches(r'^[0-9a-fA-F]{128}$')
                              message: must be the 128 hexadecimal digits that sha512sum prints, with no prefix
                      required:
                        - url
                      x-kubernetes-validations:
                        - rule: has(self.sha256) != has(self.sha512)
                          message: set exactly one of sha256 and sha512
                      description: The Linux kernel.
                    initrd:
                      description: The initial RAM disk.
                      type: object
                      properties:
                        url:
                          type: string
                          maxLength: 2048
                          x-kubernetes-validations:
                            - rule: self.matches(r'^(https?:[/][/][^/@ \x00]+|file:[/][/])[/][!-~]*$')
                              message: must be an https, http or file URL with a path, no credentials and no spaces, such as
                                https://images.example/debian.qcow2
                          description: Where to fetch it. The sled's administrator must have allowed the source.
                        sha256:
                          description: The SHA-256 sum of the file at the URL, before any unpacking. Other content is refused.
                            Set this or sha512.
                          type: string
                          maxLength: 128
                          x-kubernetes-validations:
                            - rule: self.matches(r'^[0-9a-fA-F]{64}$')
                              message: must be the 64 hexadecimal digits that sha256sum prints, with no prefix
                        sha512:
                          description: The SHA-512 sum of that file, in place of sha256.
                          type: string
                          maxLength: 256
                          x-kubernetes-validations:
                            - rule: self.matches(r'^[0-9a-fA-F]{128}$')
                              message: must be the 128 hexadecimal digits that sha512sum prints, with no prefix
                      required:
                        - url
                      x-kubernetes-validations:
                        - rule: has(self.sha256) != has(self.sha512)
                          message: set exactly one of sha256 and sha512
                    args:
                      default: ""
                      description: The kernel's command line, such as console=ttyS0.
                      type: string
                      maxLength: 2048
                      x-kubernetes-validations:
                        - rule: self.matches(r'^\P{Cc}*$')
                          message: must be one line, with no control characters
                  required:
                    - image
                hardwareVersion:
                  description: The version of the virtual hardware, from the next start on. Without it, a new instance
                    gets the latest that any sled offers, and any other keeps the one that it has.
                  type: integer
                  minimum: 1
                  maximum: 2
                hostname:
                  description: The guest's host name. It defaults to the instance's name, with each part cut to 63
                    characters.
                  type: string
                  maxLength: 253
                  x-kubernetes-validations:
                    - rule: self.matches(r'^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?([.][a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)*$')
                      message: "must be a host name: lower-case letters, digits and '-', in parts of up to 63 joined by
                        '.'"
                cloudInit:
                  description: User data for cloud-init. The guest also gets its host name, addresses, gateways and
                    DNS servers that way.
                  type: object
                  properties:
                    userData:
                      description: The user data itself, up to 32 KiB. Whoever can read the Instance can read it.
                      type: string
                      maxLength: 131072
                      x-kubernetes-validations:
                        - rule: size(bytes(self)) <= 32768
                          message: "must be at most 32 KiB: shorten it, or have it fetch the rest with #include"
                    secretRef:
                      description: A Secret in this namespace that holds the user data. It is read at each start.
                      type: object
                      properties:
                        name:
                          type: string
                          maxLength: 253
                          x-kubernetes-validations:
                            - rule: self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                              message: "must name an object in this namespace: use lower-case letters, digits, '-' and '.', with a
                                letter or digit at each end"
                          description: The Secret's name. The instance waits until it exists.
                        key:
                          type: string
                          maxLength: 253
                          x-kubernetes-validations:
                            - rule: self.matches(r'^[-._a-zA-Z0-9]+$')
                              message: "must be a Secret's key: letters, digits, '-', '_' and '.'"
                          description: The key whose value is the user data, up to 32 KiB.
                      required:
                        - name
                        - key
                  x-kubernetes-validations:
                    - rule: "!has(self.userData) || !has(self.secretRef)"
                      message: set userData or secretRef, not both
              required:
                - cpus
                - memory
              x-kubernetes-validations:
                - rule: oldSelf.disks.all(item, item.name in self.discardDisks || self.disks.exists(disk, disk.name ==
                    item.name))
                  message: a disk can be removed or renamed only if spec.discardDisks names it
                  messageExpression: '"removing or renaming disk %s destroys its data: keep it, or add %s to
                    spec.discardDisks".format([oldSelf.disks.filter(item, !(item.name in
                    self.discardDisks || self.disks.exists(disk, disk.name == item.name)))[0].name,
                    oldSelf.disks.filter(item, !(item.name in self.discardDisks ||
                    self.disks.exists(disk, disk.name == item.name)))[0].name])'
                  fieldPath: .disks
                  reason: FieldValueForbidden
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
                state:
                  description: Where the instance is in its life cycle. The Ready condition says why.
                  type: string
                  enum:
                    - Pending
                    - Starting
                    - Running
                    - Migrating
                    - Stopping
                    - Stopped
                    - Failed
                sled:
                  description: The sled that it is placed on.
                  type: string
                  maxLength: 253
                vmm:
                  description: "The id of its VMM: one run on one sled. An id is never reused."
                  type: string
                  maxLength: 64
                targetSled:
                  description: The target of its live migration, where the instance has a second reservation.
                  type: string
                  maxLength: 253
                cpus:
                  description: The CPUs of its VMM, or without one, of its next start.
                  type: integer
                  minimum: -9007199254740991
                  maximum: 9007199254740991
                memory:
                  description: The memory of its VMM, or without one, of its next start.
                  type: string
                  maxLength: 32
                hardwareVersion:
                  description: The version of its virtual hardware. Only spec.hardwareVersion changes it.
                  type: integer
                  minimum: -9007199254740991
                  maximum: 9007199254740991
                platform:
                  description: The guest's accelerator, machine type, CPU model and, under KVM, CPU vendor, such as
                    kvm/pc-q35-7.2/x86-64-v3-amd/AuthenticAMD. It can migrate only to a sled that
                    has them all.
                  type: string
                  maxLength: 253
                networkInterfaces:
                  description: The interfaces that hold addresses.
                  maxItems: 64
                  type: array
                  items:
                    type: object
                    properties:
                      subnet:
                        type: string
                        maxLength: 253
                        description: The Subnet that it joined.
                      ipv4:
                        description: Its IPv4 address.
                        type: string
                        maxLength: 64
                      ipv6:
                        description: Its IPv6 address, in canonical spelling.
                        type: string
                        maxLength: 64
                      mac:
                        type: string
                        maxLength: 17
                        description: Its MAC address.
                    required:
                      - subnet
                      - mac
                disks:
                  description: The disks that have been assigned to a pool or a shared store.
                  maxItems: 64
                  type: array
                  items:
                    type: object
                    properties:
                      name:
                        type: string
                        maxLength: 253
                        description: Its name in spec.disks.
                      sled:
                        description: The sled that holds a Local disk.
                        type: string
                        maxLength: 253
                      pool:
                        description: The pool on that sled.
                        type: string
                        maxLength: 253
                      sharedStore:
                        description: The store that holds a Shared disk.
                        type: string
                        maxLength: 253
                      size:
                        type: string
                        maxLength: 32
                        description: The space reserved for it.
                    required:
                      - name
                      - size
                autoRestart:
                  description: Automatic restarts, past and to come.
                  type: object
                  properties:
                    enabled:
                      type: boolean
                      description: Whether a failure is followed by a restart.
                    count:
                      type: integer
                      minimum: -9007199254740991
                      maximum: 9007199254740991
                      description: How many automatic restarts there have been.
                    lastRestartTime:
                      description: When the last automatic restart began.
                      type: string
                      maxLength: 64
                      format: date-time
                    cooldownExpirationTime:
                      description: The earliest time for the next automatic restart. A failure of its host is not held to
                        it, until the third in one cooldown.
                      type: string
                      maxLength: 64
                      format: date-time
                  required:
                    - enabled
                    - count
                lastExit:
                  description: How the last VMM ended.
                  type: object
                  properties:
                    reason:
                      type: string
                      maxLength: 1024
                      description: The cause in one word, such as Crashed or GuestShutdown.
                    message:
                      type: string
                      maxLength: 32768
                      description: What is known of the cause.
                  required:
                    - reason
                    - message
                uid:
                  description: The metadata.uid of the object that this status was written for. The operator
                    disregards a status that was copied from another object.
                  type: string
                  maxLength: 64
                recordVersion:
                  description: The version of the database record that this status was built from. The operator uses
                    it to detect a database that was restored from an older backup.
                  type: integer
                  minimum: -9007199254740991
                  maximum: 9007199254740991
                conditions:
                  default: []
                  description: "What each type means when it is True. Ready: the instance matches its spec, so one
                    that should be stopped is Ready once it is. Placed: a sled has reserved capacity
                    for the instance (absent while it needs none, as when stopped).
                    AddressesAllocated: every interface has its addresses. Reachable: its sled's
                    agent answers (absent while it is on no sled). Moving: the instance is migrating
                    to another sled; if False, the reason says why it is not (absent unless its sled
                    is draining, or spec.migration asks). RestartRequired: an edit waits for the
                    next start (absent otherwise). SpecIgnored: part of the spec will not apply,
                    even at the next start; the message says how to get it (absent otherwise).
                    Stalled: the instance will make no progress until someone acts (absent
                    otherwise, as while it waits for capacity)."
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
              message: "add a spec, such as {cpus: 2, memory: 4Gi}"
            - message: "a disk that exists cannot shrink: keep its size, or replace it with a disk of another
                name"
              messageExpression: "\"disk %s cannot shrink: keep its size at %s or more, or replace it with a disk
                of another name\".format([self.spec.disks.filter(item, !(item in oldSelf.spec.disks
                ||
                (!(string(item.size).matches(r'^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]\
                )?$')) || [quantity(string(item.size)).add(quantity('1Mi'))].all(limit,
                oldSelf.status.disks.all(made, (!(made.name == item.name) ||
                (!(made.size.matches(r'^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE])?$')) ||
                limit.isGreaterThan(quantity(made.size)))))))))[0].name,
                [self.spec.disks.filter(item, !(item in oldSelf.spec.disks ||
                (!(string(item.size).matches(r'^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]\
                )?$')) || [quantity(string(item.size)).add(quantity('1Mi'))].all(limit,
                oldSelf.status.disks.all(made, (!(made.name == item.name) ||
                (!(made.size.matches(r'^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE])?$')) ||
                limit.isGreaterThan(quantity(made.size)))))))))[0]].map(disk,
                oldSelf.status.disks.filter(made, made.name == disk.name)[0])[0].size])"
              rule: (!(has(self.spec) && has(oldSelf.status.disks)) || self.spec.disks.all(item, item in
                oldSelf.spec.disks ||
                (!(string(item.size).matches(r'^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE])?$'))
                || [quantity(string(item.size)).add(quantity('1Mi'))].all(limit,
                oldSelf.status.disks.all(made, (!(made.name == item.name) ||
                (!(made.size.matches(r'^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE])?$')) ||
                limit.isGreaterThan(quantity(made.size)))))))))
              fieldPath: .spec.disks
              reason: FieldValueForbidden
            - message: "a disk that exists cannot change its class: replace it with a disk of another name"
              messageExpression: "\"disk %s cannot change its class: replace it with a disk of another
                name\".format([self.spec.disks.filter(item, !(item in oldSelf.spec.disks ||
                oldSelf.status.disks.all(made, (!(made.name == item.name) || (item.class ==
                'Shared') == has(made.sharedStore)))))[0].name])"
              rule: (!(has(self.spec) && has(oldSelf.status.disks)) || self.spec.disks.all(item, item in
                oldSelf.spec.disks || oldSelf.status.disks.all(made, (!(made.name == item.name) ||
                (item.class == 'Shared') == has(made.sharedStore)))))
              fieldPath: .spec.disks
              reason: FieldValueForbidden
{{- end }}
