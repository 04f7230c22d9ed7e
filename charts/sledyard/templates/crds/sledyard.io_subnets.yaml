{{- if .Values.crds.enabled }}
# Generated from src/api by `npm run generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: subnets.sledyard.io
  annotations:
    helm.sh/resource-policy: keep
spec:
  group: sledyard.io
  scope: Namespaced
  names:
    kind: Subnet
    listKind: SubnetList
    plural: subnets
    singular: subnet
    shortNames:
      - snet
    categories:
      - sledyard
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: IPv4
          type: string
          jsonPath: .spec.ipv4
        - name: IPv4-Free
          type: string
          jsonPath: .status.ipv4.available
        - name: IPv6
          type: string
          jsonPath: .spec.ipv6
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
        - name: Bridge
          type: string
          jsonPath: .spec.bridge
          priority: 1
        - name: IPv4-Used
          type: string
          jsonPath: .status.ipv4.allocated
          priority: 1
        - name: IPv6-Used
          type: string
          jsonPath: .status.ipv6.allocated
          priority: 1
        - name: IPv6-Free
          type: string
          jsonPath: .status.ipv6.available
          priority: 1
        - name: Message
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].message
          priority: 1
      schema:
        openAPIV3Schema:
          type: object
          description: Addresses for the instances of one namespace. A block's first five addresses and its
            last are never given out. Subnets of one namespace may not overlap.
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
              description: The Subnet as it should be.
              type: object
              properties:
                ipv4:
                  description: The IPv4 block, from /8 to /29. It can be added or widened later, but not otherwise
                    changed.
                  type: string
                  maxLength: 64
                  x-kubernetes-validations:
                    - rule: isCIDR(self) && cidr(self).ip().family() == 4
                      message: must be an IPv4 CIDR block, such as 10.0.0.0/24
                    - rule: (!(isCIDR(self)) || cidr(self) == cidr(self).masked())
                      message: a CIDR block must start at its first address
                      messageExpression: '"a CIDR block must start at its first address: write
                        %s".format([string(cidr(self).masked())])'
                    - rule: (!(isCIDR(self) && cidr(self).ip().family() == 4) || cidr(self).prefixLength() >= 8 &&
                        cidr(self).prefixLength() <= 29)
                      message: must have a prefix length from /8 to /29
                    - rule: (!(isCIDR(self) && cidr(self).ip().family() == 4) || !cidr('0.0.0.0/8').containsCIDR(self) &&
                        !cidr('127.0.0.0/8').containsCIDR(self) &&
                        !cidr('224.0.0.0/4').containsCIDR(self))
                      message: "must be a block that guests can use, such as 10.0.0.0/24: stay out of 0.0.0.0/8
                        (unspecified), 127.0.0.0/8 (loopback), 224.0.0.0/4 (multicast)"
                ipv6:
                  description: The IPv6 block, from /48 to /124. It can be added or widened later, but not otherwise
                    changed.
                  type: string
                  maxLength: 64
                  x-kubernetes-validations:
                    - rule: isCIDR(self) && cidr(self).ip().family() == 6
                      message: must be an IPv6 CIDR block, such as fd00:1::/64, and not IPv4-mapped
                    - rule: (!(isCIDR(self)) || cidr(self) == cidr(self).masked())
                      message: a CIDR block must start at its first address
                      messageExpression: '"a CIDR block must start at its first address: write
                        %s".format([string(cidr(self).masked())])'
                    - rule: (!(isCIDR(self) && cidr(self).ip().family() == 6) || cidr(self).prefixLength() >= 48 &&
                        cidr(self).prefixLength() <= 124)
                      message: must have a prefix length from /48 to /124
                    - rule: (!(isCIDR(self) && cidr(self).ip().family() == 6) || !cidr('::/8').containsCIDR(self) &&
                        !cidr('ff00::/8').containsCIDR(self))
                      message: "must be a block that guests can use, such as fd00:1::/64: stay out of ::/8 (loopback,
                        IPv4-mapped), ff00::/8 (multicast)"
                reserved:
                  default: []
                  description: "What is never given out: addresses, ranges such as 10.0.0.20-10.0.0.29, and CIDR
                    blocks. Entries may overlap."
                  maxItems: 100
                  type: array
                  items:
                    type: string
                    maxLength: 96
                    x-kubernetes-validations:
                      - rule: isCIDR(self) || isIP(self.find('^[^-]*')) && isIP(self.substring(self.indexOf('-') + 1))
                        message: must be an address, a range such as 10.0.0.20-10.0.0.29 (with no spaces), or a CIDR block
                      - rule: (!(isCIDR(self)) || cidr(self) == cidr(self).masked())
                        message: a CIDR block must start at its first address
                        messageExpression: '"a CIDR block must start at its first address: write
                          %s".format([string(cidr(self).masked())])'
                      - rule: (!(self.contains('-') && isIP(self.find('^[^-]*')) && isIP(self.substring(self.indexOf('-') +
                          1))) || ip(self.find('^[^-]*')).family() ==
                          ip(self.substring(self.indexOf('-') + 1)).family())
                        message: "a range cannot mix IPv4 and IPv6: write one for each family"
                      - rule: (!(self.contains('-') && isIP(self.find('^[^-]*')) && isIP(self.substring(self.indexOf('-') +
                          1)) && ip(self.find('^[^-]*')).family() ==
                          ip(self.substring(self.indexOf('-') + 1)).family()) ||
                          [self.find('^[^-]*')].all(first, [self.substring(self.indexOf('-') +
                          1)].all(last, !(ip(first).family() == 4 && {'/0':'/1', '/1':'/2',
                          '/2':'/3', '/3':'/4', '/4':'/5', '/5':'/6', '/6':'/7', '/7':'/8',
                          '/8':'/9', '/9':'/10', '/10':'/11', '/11':'/12', '/12':'/13', '/13':'/14',
                          '/14':'/15', '/15':'/16', '/16':'/17', '/17':'/18', '/18':'/19',
                          '/19':'/20', '/20':'/21', '/21':'/22', '/22':'/23', '/23':'/24',
                          '/24':'/25', '/25':'/26', '/26':'/27', '/27':'/28', '/28':'/29',
                          '/29':'/30', '/30':'/31', '/31':'/32'}.exists(shorter, longer, [cidr(first
                          + shorter).masked().ip()].all(shared, cidr(last + longer).masked().ip() ==
                          shared && !(cidr(first + longer).masked().ip() == shared))) ||
                          ip(first).family() == 6 && {'/0':'/1', '/1':'/2', '/2':'/3', '/3':'/4',
                          '/4':'/5', '/5':'/6', '/6':'/7', '/7':'/8', '/8':'/9', '/9':'/10',
                          '/10':'/11', '/11':'/12', '/12':'/13', '/13':'/14', '/14':'/15',
                          '/15':'/16', '/16':'/17', '/17':'/18', '/18':'/19', '/19':'/20',
                          '/20':'/21', '/21':'/22', '/22':'/23', '/23':'/24', '/24':'/25',
                          '/25':'/26', '/26':'/27', '/27':'/28', '/28':'/29', '/29':'/30',
                          '/30':'/31', '/31':'/32', '/32':'/33', '/33':'/34', '/34':'/35',
                          '/35':'/36', '/36':'/37', '/37':'/38', '/38':'/39', '/39':'/40',
                          '/40':'/41', '/41':'/42', '/42':'/43', '/43':'/44', '/44':'/45',
                          '/45':'/46', '/46':'/47', '/47':'/48', '/48':'/49', '/49':'/50',
                          '/50':'/51', '/51':'/52', '/52':'/53', '/53':'/54', '/54':'/55',
                          '/55':'/56', '/56':'/57', '/57':'/58', '/58':'/59', '/59':'/60',
                          '/60':'/61', '/61':'/62', '/62':'/63', '/63':'/64', '/64':'/65',
                          '/65':'/66', '/66':'/67', '/67':'/68', '/68':'/69', '/69':'/70',
                          '/70':'/71', '/71':'/72', '/72':'/73', '/73':'/74', '/74':'/75',
                          '/75':'/76', '/76':'/77', '/77':'/78', '/78':'/79', '/79':'/80',
                          '/80':'/81', '/81':'/82', '/82':'/83', '/83':'/84', '/84':'/85',
                          '/85':'/86', '/86':'/87', '/87':'/88', '/88':'/89', '/89':'/90',
                          '/90':'/91', '/91':'/92', '/92':'/93', '/93':'/94', '/94':'/95',
                          '/95':'/96', '/96':'/97', '/97':'/98', '/98':'/99', '/99':'/100',
                          '/100':'/101', '/101':'/102', '/102':'/103', '/103':'/104', '/104':'/105',
                          '/105':'/106', '/106':'/107', '/107':'/108', '/108':'/109', '/109':'/110',
                          '/110':'/111', '/111':'/112', '/112':'/113', '/113':'/114', '/114':'/115',
                          '/115':'/116', '/116':'/117', '/117':'/118', '/118':'/119', '/119':'/120',
                          '/120':'/121', '/121':'/122', '/122':'/123', '/123':'/124', '/124':'/125',
                          '/125':'/126', '/126':'/127', '/127':'/128'}.exists(shorter, longer,
                          [cidr(first + shorter).masked().ip()].all(shared, cidr(last +
                          longer).masked().ip() == shared && !(cidr(first + longer).masked().ip() ==
                          shared)))))))
                        message: a range must start at its lower address
                        messageExpression: "\"a range must start at its lower address: write
                          %s-%s\".format([self.substring(self.indexOf('-') + 1),
                          self.find('^[^-]*')])"
                fixedOnly:
                  description: What is given only to an interface that asks for it by address. Written like reserved.
                  maxItems: 100
                  type: array
                  items:
                    type: string
                    maxLength: 96
                    x-kubernetes-validations:
                      - rule: isCIDR(self) || isIP(self.find('^[^-]*')) && isIP(self.substring(self.indexOf('-') + 1))
                        message: must be an address, a range such as 10.0.0.20-10.0.0.29 (with no spaces), or a CIDR block
                      - rule: (!(isCIDR(self)) || cidr(self) == cidr(self).masked())
                        message: a CIDR block must start at its first address
                        messageExpression: '"a CIDR block must start at its first address: write
                          %s".format([string(cidr(self).masked())])'
                      - rule: (!(self.contains('-') && isIP(self.find('^[^-]*')) && isIP(self.substring(self.indexOf('-') +
                          1))) || ip(self.find('^[^-]*')).family() ==
                          ip(self.substring(self.indexOf('-') + 1)).family())
                        message: "a range cannot mix IPv4 and IPv6: write one for each family"
                      - rule: (!(self.contains('-') && isIP(self.find('^[^-]*')) && isIP(self.substring(self.indexOf('-') +
                          1)) && ip(self.find('^[^-]*')).family() ==
                          ip(self.substring(self.indexOf('-') + 1)).family()) ||
                          [self.find('^[^-]*')].all(first, [self.substring(self.indexOf('-') +
                          1)].all(last, !(ip(first).family() == 4 && {'/0':'/1', '/1':'/2',
                          '/2':'/3', '/3':'/4', '/4':'/5', '/5':'/6', '/6':'/7', '/7':'/8',
                          '/8':'/9', '/9':'/10', '/10':'/11', '/11':'/12', '/12':'/13', '/13':'/14',
                          '/14':'/15', '/15':'/16', '/16':'/17', '/17':'/18', '/18':'/19',
                          '/19':'/20', '/20':'/21', '/21':'/22', '/22':'/23', '/23':'/24',
                          '/24':'/25', '/25':'/26', '/26':'/27', '/27':'/28', '/28':'/29',
                          '/29':'/30', '/30':'/31', '/31':'/32'}.exists(shorter, longer, [cidr(first
                          + shorter).masked().ip()].all(shared, cidr(last + longer).masked().ip() ==
                          shared && !(cidr(first + longer).masked().ip() == shared))) ||
                          ip(first).family() == 6 && {'/0':'/1', '/1':'/2', '/2':'/3', '/3':'/4',
                          '/4':'/5', '/5':'/6', '/6':'/7', '/7':'/8', '/8':'/9', '/9':'/10',
                          '/10':'/11', '/11':'/12', '/12':'/13', '/13':'/14', '/14':'/15',
                          '/15':'/16', '/16':'/17', '/17':'/18', '/18':'/19', '/19':'/20',
                          '/20':'/21', '/21':'/22', '/22':'/23', '/23':'/24', '/24':'/25',
                          '/25':'/26', '/26':'/27', '/27':'/28', '/28':'/29', '/29':'/30',
                          '/30':'/31', '/31':'/32', '/32':'/33', '/33':'/34', '/34':'/35',
                          '/35':'/36', '/36':'/37', '/37':'/38', '/38':'/39', '/39':'/40',
                          '/40':'/41', '/41':'/42', '/42':'/43', '/43':'/44', '/44':'/45',
                          '/45':'/46', '/46':'/47', '/47':'/48', '/48':'/49', '/49':'/50',
                          '/50':'/51', '/51':'/52', '/52':'/53', '/53':'/54', '/54':'/55',
                          '/55':'/56', '/56':'/57', '/57':'/58', '/58':'/59', '/59':'/60',
                          '/60':'/61', '/61':'/62', '/62':'/63', '/63':'/64', '/64':'/65',
                          '/65':'/66', '/66':'/67', '/67':'/68', '/68':'/69', '/69':'/70',
                          '/70':'/71', '/71':'/72', '/72':'/73', '/73':'/74', '/74':'/75',
                          '/75':'/76', '/76':'/77', '/77':'/78', '/78':'/79', '/79':'/80',
                          '/80':'/81', '/81':'/82', '/82':'/83', '/83':'/84', '/84':'/85',
                          '/85':'/86', '/86':'/87', '/87':'/88', '/88':'/89', '/89':'/90',
                          '/90':'/91', '/91':'/92', '/92':'/93', '/93':'/94', '/94':'/95',
                          '/95':'/96', '/96':'/97', '/97':'/98', '/98':'/99', '/99':'/100',
                          '/100':'/101', '/101':'/102', '/102':'/103', '/103':'/104', '/104':'/105',
                          '/105':'/106', '/106':'/107', '/107':'/108', '/108':'/109', '/109':'/110',
                          '/110':'/111', '/111':'/112', '/112':'/113', '/113':'/114', '/114':'/115',
                          '/115':'/116', '/116':'/117', '/117':'/118', '/118':'/119', '/119':'/120',
                          '/120':'/121', '/121':'/122', '/122':'/123', '/123':'/124', '/124':'/125',
                          '/125':'/126', '/126':'/127', '/127':'/128'}.exists(shorter, longer,
                          [cidr(first + shorter).masked().ip()].all(shared, cidr(last +
                          longer).masked().ip() == shared && !(cidr(first + longer).masked().ip() ==
                          shared)))))))
                        message: a range must start at its lower address
                        messageExpression: "\"a range must start at its lower address: write
                          %s-%s\".format([self.substring(self.indexOf('-') + 1),
                          self.find('^[^-]*')])"
                bridge:
                  description: An existing bridge on the sleds, which an administrator must have granted to this
                    namespace. Without one, the subnet is a private segment. It cannot be changed.
                  type: string
                  maxLength: 64
                  x-kubernetes-validations:
                    - rule: self.matches(r'^[A-Za-z0-9][-_.A-Za-z0-9]{0,14}$')
                      message: "must be a bridge's name: up to 15 letters, digits, '-', '_' and '.', such as br0"
                gateways:
                  default: []
                  description: The routers' addresses, which are never given out. An IPv6 one may be link-local, such
                    as fe80::1.
                  maxItems: 8
                  type: array
                  items:
                    type: string
                    maxLength: 64
                    x-kubernetes-validations:
                      - rule: isIP(self)
                        message: must be an address with no prefix length, such as 10.0.0.1 or fd00:1::1
                dnsServers:
                  default: []
                  description: The DNS servers' addresses, which are given only to an interface that asks for them.
                    They may lie outside the blocks.
                  maxItems: 8
                  type: array
                  items:
                    type: string
                    maxLength: 64
                    x-kubernetes-validations:
                      - rule: isIP(self)
                        message: must be an address with no prefix length, such as 10.0.0.1 or fd00:1::1
              x-kubernetes-validations:
                - rule: has(self.ipv4) || has(self.ipv6)
                  reason: FieldValueRequired
                  message: set ipv4 (such as 10.0.0.0/24), ipv6 (such as fd00:1::/64) or both
                - rule: "has(oldSelf.bridge) ? has(self.bridge) && self.bridge == oldSelf.bridge : !has(self.bridge)"
                  fieldPath: .bridge
                  reason: FieldValueForbidden
                  message: "cannot be added, changed or removed: create another Subnet"
                - fieldPath: .reserved
                  rule: "(!(has(self.reserved)) || self.reserved.all(item, (!((!(has(self.ipv4)) || isCIDR(self.ipv4)
                    && cidr(self.ipv4).ip().family() == 4) && (!(has(self.ipv6)) ||
                    isCIDR(self.ipv6) && cidr(self.ipv6).ip().family() == 6) && (isCIDR(item) ||
                    isIP(item.find('^[^-]*')) && isIP(item.substring(item.indexOf('-') + 1)) &&
                    ip(item.find('^[^-]*')).family() == ip(item.substring(item.indexOf('-') +
                    1)).family())) || has(self.ipv4) && (isCIDR(item) ?
                    cidr(self.ipv4).containsCIDR(item) :
                    cidr(self.ipv4).containsIP(item.find('^[^-]*')) &&
                    cidr(self.ipv4).containsIP(item.substring(item.indexOf('-') + 1))) ||
                    has(self.ipv6) && (isCIDR(item) ? cidr(self.ipv6).containsCIDR(item) :
                    cidr(self.ipv6).containsIP(item.find('^[^-]*')) &&
                    cidr(self.ipv6).containsIP(item.substring(item.indexOf('-') + 1))))))"
                  message: "each entry must lie inside spec.ipv4 or spec.ipv6: correct it or remove it"
                  messageExpression: "\"%s must lie inside spec.ipv4 or spec.ipv6: correct it or remove
                    it\".format([self.reserved.filter(item, !((!((!(has(self.ipv4)) ||
                    isCIDR(self.ipv4) && cidr(self.ipv4).ip().family() == 4) && (!(has(self.ipv6))
                    || isCIDR(self.ipv6) && cidr(self.ipv6).ip().family() == 6) && (isCIDR(item) ||
                    isIP(item.find('^[^-]*')) && isIP(item.substring(item.indexOf('-') + 1)) &&
                    ip(item.find('^[^-]*')).family() == ip(item.substring(item.indexOf('-') +
                    1)).family())) || has(self.ipv4) && (isCIDR(item) ?
                    cidr(self.ipv4).containsCIDR(item) :
                    cidr(self.ipv4).containsIP(item.find('^[^-]*')) &&
                    cidr(self.ipv4).containsIP(item.substring(item.indexOf('-') + 1))) ||
                    has(self.ipv6) && (isCIDR(item) ? cidr(self.ipv6).containsCIDR(item) :
                    cidr(self.ipv6).containsIP(item.find('^[^-]*')) &&
                    cidr(self.ipv6).containsIP(item.substring(item.indexOf('-') + 1))))))[0]])"
                - fieldPath: .fixedOnly
                  rule: "(!(has(self.fixedOnly)) || self.fixedOnly.all(item, (!((!(has(self.ipv4)) ||
                    isCIDR(self.ipv4) && cidr(self.ipv4).ip().family() == 4) && (!(has(self.ipv6))
                    || isCIDR(self.ipv6) && cidr(self.ipv6).ip().family() == 6) && (isCIDR(item) ||
                    isIP(item.find('^[^-]*')) && isIP(item.substring(item.indexOf('-') + 1)) &&
                    ip(item.find('^[^-]*')).family() == ip(item.substring(item.indexOf('-') +
                    1)).family())) || has(self.ipv4) && (isCIDR(item) ?
                    cidr(self.ipv4).containsCIDR(item) :
                    cidr(self.ipv4).containsIP(item.find('^[^-]*')) &&
                    cidr(self.ipv4).containsIP(item.substring(item.indexOf('-') + 1))) ||
                    has(self.ipv6) && (isCIDR(item) ? cidr(self.ipv6).containsCIDR(item) :
                    cidr(self.ipv6).containsIP(item.find('^[^-]*')) &&
                    cidr(self.ipv6).containsIP(item.substring(item.indexOf('-') + 1))))))"
                  message: "each entry must lie inside spec.ipv4 or spec.ipv6: correct it or remove it"
                  messageExpression: "\"%s must lie inside spec.ipv4 or spec.ipv6: correct it or remove
                    it\".format([self.fixedOnly.filter(item, !((!((!(has(self.ipv4)) ||
                    isCIDR(self.ipv4) && cidr(self.ipv4).ip().family() == 4) && (!(has(self.ipv6))
                    || isCIDR(self.ipv6) && cidr(self.ipv6).ip().family() == 6) && (isCIDR(item) ||
                    isIP(item.find('^[^-]*')) && isIP(item.substring(item.indexOf('-') + 1)) &&
                    ip(item.find('^[^-]*')).family() == ip(item.substring(item.indexOf('-') +
                    1)).family())) || has(self.ipv4) && (isCIDR(item) ?
                    cidr(self.ipv4).containsCIDR(item) :
                    cidr(self.ipv4).containsIP(item.find('^[^-]*')) &&
                    cidr(self.ipv4).containsIP(item.substring(item.indexOf('-') + 1))) ||
                    has(self.ipv6) && (isCIDR(item) ? cidr(self.ipv6).containsCIDR(item) :
                    cidr(self.ipv6).containsIP(item.find('^[^-]*')) &&
                    cidr(self.ipv6).containsIP(item.substring(item.indexOf('-') + 1))))))[0]])"
                - fieldPath: .gateways
                  rule: "(!(has(self.gateways)) || self.gateways.all(item, (!((!(has(self.ipv4)) || isCIDR(self.ipv4)
                    && cidr(self.ipv4).ip().family() == 4) && (!(has(self.ipv6)) ||
                    isCIDR(self.ipv6) && cidr(self.ipv6).ip().family() == 6) && (isCIDR(item) ||
                    isIP(item.find('^[^-]*')) && isIP(item.substring(item.indexOf('-') + 1)) &&
                    ip(item.find('^[^-]*')).family() == ip(item.substring(item.indexOf('-') +
                    1)).family())) || has(self.ipv4) && (isCIDR(item) ?
                    cidr(self.ipv4).containsCIDR(item) :
                    cidr(self.ipv4).containsIP(item.find('^[^-]*')) &&
                    cidr(self.ipv4).containsIP(item.substring(item.indexOf('-') + 1))) ||
                    has(self.ipv6) && (isCIDR(item) ? cidr(self.ipv6).containsCIDR(item) :
                    cidr(self.ipv6).containsIP(item.find('^[^-]*')) &&
                    cidr(self.ipv6).containsIP(item.substring(item.indexOf('-') + 1))) ||
                    has(self.ipv6) && isIP(item) && cidr('fe80::/64').containsIP(item))))"
                  message: "each entry must lie inside spec.ipv4 or spec.ipv6, or be link-local (fe80::/64) beside
                    spec.ipv6: correct it or remove it"
                  messageExpression: "\"%s must lie inside spec.ipv4 or spec.ipv6, or be link-local (fe80::/64) beside
                    spec.ipv6: correct it or remove it\".format([self.gateways.filter(item,
                    !((!((!(has(self.ipv4)) || isCIDR(self.ipv4) && cidr(self.ipv4).ip().family() ==
                    4) && (!(has(self.ipv6)) || isCIDR(self.ipv6) && cidr(self.ipv6).ip().family()
                    == 6) && (isCIDR(item) || isIP(item.find('^[^-]*')) &&
                    isIP(item.substring(item.indexOf('-') + 1)) && ip(item.find('^[^-]*')).family()
                    == ip(item.substring(item.indexOf('-') + 1)).family())) || has(self.ipv4) &&
                    (isCIDR(item) ? cidr(self.ipv4).containsCIDR(item) :
                    cidr(self.ipv4).containsIP(item.find('^[^-]*')) &&
                    cidr(self.ipv4).containsIP(item.substring(item.indexOf('-') + 1))) ||
                    has(self.ipv6) && (isCIDR(item) ? cidr(self.ipv6).containsCIDR(item) :
                    cidr(self.ipv6).containsIP(item.find('^[^-]*')) &&
                    cidr(self.ipv6).containsIP(item.substring(item.indexOf('-') + 1))) ||
                    has(self.ipv6) && isIP(item) && cidr('fe80::/64').containsIP(item))))[0]])"
                - fieldPath: .gateways
                  optionalOldSelf: true
                  rule: self.gateways.all(item, (!(has(self.ipv4) && isCIDR(self.ipv4) &&
                    cidr(self.ipv4).ip().family() == 4 && isIP(item) &&
                    cidr(self.ipv4).containsIP(item) && (ip(item) == cidr(self.ipv4).ip() ||
                    {'/8':'/9', '/9':'/10', '/10':'/11', '/11':'/12', '/12':'/13', '/13':'/14',
                    '/14':'/15', '/15':'/16', '/16':'/17', '/17':'/18', '/18':'/19', '/19':'/20',
                    '/20':'/21', '/21':'/22', '/22':'/23', '/23':'/24', '/24':'/25', '/25':'/26',
                    '/26':'/27', '/27':'/28', '/28':'/29', '/29':'/30', '/30':'/31',
                    '/31':'/32'}.all(shorter, longer, (!(cidr(self.ipv4).containsCIDR(cidr(item +
                    shorter).masked())) || !(cidr(item + shorter).masked().ip() == cidr(item +
                    longer).masked().ip()))))) || oldSelf.hasValue() && item in
                    oldSelf.value().gateways))
                  message: "none may be the IPv4 block's network or broadcast address: correct it or remove it"
                  messageExpression: "\"%s is the block's network or broadcast address, which no router can have:
                    correct it or remove it\".format([self.gateways.filter(item, has(self.ipv4) &&
                    isCIDR(self.ipv4) && cidr(self.ipv4).ip().family() == 4 && isIP(item) &&
                    cidr(self.ipv4).containsIP(item) && (ip(item) == cidr(self.ipv4).ip() ||
                    {'/8':'/9', '/9':'/10', '/10':'/11', '/11':'/12', '/12':'/13', '/13':'/14',
                    '/14':'/15', '/15':'/16', '/16':'/17', '/17':'/18', '/18':'/19', '/19':'/20',
                    '/20':'/21', '/21':'/22', '/22':'/23', '/23':'/24', '/24':'/25', '/25':'/26',
                    '/26':'/27', '/27':'/28', '/28':'/29', '/29':'/30', '/30':'/31',
                    '/31':'/32'}.all(shorter, longer, (!(cidr(self.ipv4).containsCIDR(cidr(item +
                    shorter).masked())) || !(cidr(item + shorter).masked().ip() == cidr(item +
                    longer).masked().ip())))))[0]])"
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
                ipv4:
                  description: The use of the IPv4 block, in decimal strings.
                  type: object
                  properties:
                    block:
                      description: The block that is in force.
                      type: string
                      maxLength: 64
                    total:
                      type: string
                      maxLength: 40
                      description: How many addresses can be chosen automatically, in all.
                    allocated:
                      type: string
                      maxLength: 40
                      description: How many addresses instances hold, for their restarts too.
                    available:
                      type: string
                      maxLength: 40
                      description: How many of the total are free.
                  required:
                    - total
                    - allocated
                    - available
                ipv6:
                  description: The use of the IPv6 block, in decimal strings.
                  type: object
                  properties:
                    block:
                      description: The block that is in force.
                      type: string
                      maxLength: 64
                    total:
                      type: string
                      maxLength: 40
                      description: How many addresses can be chosen automatically, in all.
                    allocated:
                      type: string
                      maxLength: 40
                      description: How many addresses instances hold, for their restarts too.
                    available:
                      type: string
                      maxLength: 40
                      description: How many of the total are free.
                  required:
                    - total
                    - allocated
                    - available
                conditions:
                  default: []
                  description: "What each type means when it is True. Ready: its spec is in force, and it gives out
                    whatever addresses are free."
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
              message: "add a spec, such as {ipv4: 10.0.0.0/24}"
            - rule: (!(has(self.spec) && has(oldSelf.spec) && has(oldSelf.spec.ipv4)) || has(self.spec.ipv4) ||
                (has(oldSelf.status) && has(oldSelf.status.conditions) &&
                oldSelf.status.conditions.exists(c, c.type == 'Ready' && c.status == 'False') &&
                !has(oldSelf.status.ipv4)))
              fieldPath: .spec.ipv4
              reason: FieldValueForbidden
              message: "cannot be removed once set: create another Subnet"
              messageExpression: "\"cannot be removed once set: keep %s, or create another
                Subnet\".format([(has(oldSelf.status) && has(oldSelf.status.conditions) &&
                oldSelf.status.conditions.exists(c, c.type == 'Ready' && c.status == 'False') &&
                has(oldSelf.status.ipv4) && has(oldSelf.status.ipv4.block) &&
                isCIDR(oldSelf.status.ipv4.block) ? oldSelf.status.ipv4.block :
                oldSelf.spec.ipv4)])"
            - rule: "(!(has(self.spec) && has(oldSelf.spec) && has(oldSelf.spec.ipv4) && has(self.spec.ipv4) &&
                isCIDR(self.spec.ipv4) && cidr(self.spec.ipv4).ip().family() == 4 &&
                isCIDR(oldSelf.spec.ipv4)) || cidr(self.spec.ipv4).containsCIDR(oldSelf.spec.ipv4)
                || (has(oldSelf.status) && has(oldSelf.status.conditions) &&
                oldSelf.status.conditions.exists(c, c.type == 'Ready' && c.status == 'False') &&
                !has(oldSelf.status.ipv4)) || cidr(self.spec.ipv4).containsCIDR((has(oldSelf.status)
                && has(oldSelf.status.conditions) && oldSelf.status.conditions.exists(c, c.type ==
                'Ready' && c.status == 'False') && has(oldSelf.status.ipv4) &&
                has(oldSelf.status.ipv4.block) && isCIDR(oldSelf.status.ipv4.block) ?
                oldSelf.status.ipv4.block : oldSelf.spec.ipv4)))"
              fieldPath: .spec.ipv4
              message: "cannot change once set, except to a wider block that contains it: create another Subnet"
              messageExpression: "\"cannot change once set, except to a wider block that contains it: keep %s, or
                create another Subnet\".format([(has(oldSelf.status) &&
                has(oldSelf.status.conditions) && oldSelf.status.conditions.exists(c, c.type ==
                'Ready' && c.status == 'False') && has(oldSelf.status.ipv4) &&
                has(oldSelf.status.ipv4.block) && isCIDR(oldSelf.status.ipv4.block) ?
                oldSelf.status.ipv4.block : oldSelf.spec.ipv4)])"
            - rule: (!(has(self.spec) && has(oldSelf.spec) && has(oldSelf.spec.ipv6)) || has(self.spec.ipv6) ||
                (has(oldSelf.status) && has(oldSelf.status.conditions) &&
                oldSelf.status.conditions.exists(c, c.type == 'Ready' && c.status == 'False') &&
                !has(oldSelf.status.ipv6)))
              fieldPath: .spec.ipv6
              reason: FieldValueForbidden
              message: "cannot be removed once set: create another Subnet"
              messageExpression: "\"cannot be removed once set: keep %s, or create another
                Subnet\".format([(has(oldSelf.status) && has(oldSelf.status.conditions) &&
                oldSelf.status.conditions.exists(c, c.type == 'Ready' && c.status == 'False') &&
                has(oldSelf.status.ipv6) && has(oldSelf.status.ipv6.block) &&
                isCIDR(oldSelf.status.ipv6.block) ? oldSelf.status.ipv6.block :
                oldSelf.spec.ipv6)])"
            - rule: "(!(has(self.spec) && has(oldSelf.spec) && has(oldSelf.spec.ipv6) && has(self.spec.ipv6) &&
                isCIDR(self.spec.ipv6) && cidr(self.spec.ipv6).ip().family() == 6 &&
                isCIDR(oldSelf.spec.ipv6)) || cidr(self.spec.ipv6).containsCIDR(oldSelf.spec.ipv6)
                || (has(oldSelf.status) && has(oldSelf.status.conditions) &&
                oldSelf.status.conditions.exists(c, c.type == 'Ready' && c.status == 'False') &&
                !has(oldSelf.status.ipv6)) || cidr(self.spec.ipv6).containsCIDR((has(oldSelf.status)
                && has(oldSelf.status.conditions) && oldSelf.status.conditions.exists(c, c.type ==
                'Ready' && c.status == 'False') && has(oldSelf.status.ipv6) &&
                has(oldSelf.status.ipv6.block) && isCIDR(oldSelf.status.ipv6.block) ?
                oldSelf.status.ipv6.block : oldSelf.spec.ipv6)))"
              fieldPath: .spec.ipv6
              message: "cannot change once set, except to a wider block that contains it: create another Subnet"
              messageExpression: "\"cannot change once set, except to a wider block that contains it: keep %s, or
                create another Subnet\".format([(has(oldSelf.status) &&
                has(oldSelf.status.conditions) && oldSelf.status.conditions.exists(c, c.type ==
                'Ready' && c.status == 'False') && has(oldSelf.status.ipv6) &&
                has(oldSelf.status.ipv6.block) && isCIDR(oldSelf.status.ipv6.block) ?
                oldSelf.status.ipv6.block : oldSelf.spec.ipv6)])"
{{- end }}
