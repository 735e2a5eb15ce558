# Generated from the resource models by scripts/generate-crds. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: subscriptions.gapless.dev
spec:
  group: gapless.dev
  names:
    kind: Subscription
    plural: subscriptions
    singular: subscription
    shortNames:
    - gsub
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
    - name: Protocol
      type: string
      jsonPath: .spec.source.protocol
    - name: Pool
      type: string
      jsonPath: .status.pool
    - name: Active
      type: integer
      jsonPath: .status.channels.active
    - name: Validating
      type: integer
      jsonPath: .status.channels.validating
    - name: Waiting
      type: integer
      jsonPath: .status.channels.waiting
    - name: Conflicts
      type: integer
      jsonPath: .status.channels.conflicts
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
        description: Records channels of one source.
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
            - source
            - channels
            x-kubernetes-validations:
            - rule: '!has(self.eventNumber) || !self.eventNumber.userTag || self.source.protocol == ''pva'' || !(self.source.protocol
                in [''ca'', ''pva'', ''mqtt'', ''opcua'', ''tango''])'
              message: eventNumber.userTag needs the protocol pva
              fieldPath: .eventNumber
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["mqtt"] && !(has(self.source)
                && has(self.source.endpoint) && self.source.endpoint != ''''))'
              message: mqtt needs an endpoint, such as mqtt://HOST:1883
              fieldPath: .source.endpoint
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["mqtt"] && has(self.source)
                && has(self.source.endpoint) && self.source.endpoint != '''' && !self.source.endpoint.matches(r''(?s)^(?:[^@]*)$''))'
              message: 'the endpoint must not hold credentials: put username and password in a Secret'
              fieldPath: .source.endpoint
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["mqtt"] && has(self.source)
                && has(self.source.endpoint) && self.source.endpoint != '''' && !self.source.endpoint.matches(r''(?s)^(?:[\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]*((?i:mqtts?)://(\[[\dA-Fa-f.]*:[\dA-Fa-f:.]+(%[^\]]+)?\]|[^\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}:/?#\[\]][^
                :/?#\[\]]*)(:(0*|0*([1-9]\d{0,3}|[1-5]\d{4}|6[0-4]\d{3}|65[0-4]\d\d|655[0-2]\d|6553[0-5])))?([/?#].*)?|(\[[\dA-Fa-f.]*:[\dA-Fa-f:.]+(%[^\]]+)?\]|[^\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}:/?#\[\]][^
                :/?#\[\]]*)((:(0+|0*([1-9]\d{0,3}|[1-5]\d{4}|6[0-4]\d{3}|65[0-4]\d\d|655[0-2]\d|6553[0-5])))?([/?#][^:]*)?|:(/([^/:][^:]*)?|[?#][^:]*)?))[\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]*)$''))'
              message: the endpoint of mqtt is one address of the form mqtt://HOST:PORT or mqtts://HOST:PORT, with
                a port up to 65535
              fieldPath: .source.endpoint
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["mqtt"] && has(self.source)
                && has(self.source.mqtt) && has(self.source.mqtt.valuePath) && self.source.mqtt.valuePath != ''''
                && !self.source.mqtt.valuePath.matches(r''(?s)^(?:/.*|\$\.|(\$\.)?([^.\[\]]+|\[\d{1,9}\])(\.[^.\[\]]+|\[\d{1,9}\])*)$''))'
              message: valuePath is not a path; write the like of readings[0].value or /readings/0/value
              fieldPath: .source.mqtt.valuePath
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["mqtt"] && has(self.source)
                && has(self.source.mqtt) && has(self.source.mqtt.timePath) && self.source.mqtt.timePath != ''''
                && !self.source.mqtt.timePath.matches(r''(?s)^(?:/.*|\$\.|(\$\.)?([^.\[\]]+|\[\d{1,9}\])(\.[^.\[\]]+|\[\d{1,9}\])*)$''))'
              message: timePath is not a path; write the like of readings[0].value or /readings/0/value
              fieldPath: .source.mqtt.timePath
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["mqtt"] && has(self.source)
                && has(self.source.mqtt) && has(self.source.mqtt.timeZone) && !(self.source.mqtt.timeZone.matches(r''(?s)^(?:Z|(UTC|GMT)?[-+]([01]?[0-9]|2[0-3])(:?[0-5][0-9])?)$'')
                || self.source.mqtt.timeZone.matches(r''(?s)^(?:[A-Z][-+\w]*(/[A-Z][-+\w]*)*)$'') && self.source.mqtt.timeZone
                != ''Local'' && timestamp(0).getHours(self.source.mqtt.timeZone) >= 0))'
              message: timeZone is not a zone; write the like of Europe/Berlin or -07:00
              fieldPath: .source.mqtt.timeZone
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["opcua"] && !(has(self.source)
                && has(self.source.endpoint) && self.source.endpoint != ''''))'
              message: opcua needs an endpoint, such as opc.tcp://HOST:4840
              fieldPath: .source.endpoint
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["opcua"] && has(self.source)
                && has(self.source.endpoint) && self.source.endpoint != '''' && !self.source.endpoint.matches(r''(?s)^(?:[^@]*)$''))'
              message: 'the endpoint must not hold credentials: put username and password in a Secret'
              fieldPath: .source.endpoint
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["opcua"] && has(self.source)
                && has(self.source.endpoint) && self.source.endpoint != '''' && !self.source.endpoint.matches(r''(?s)^(?:[\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]*((?i:opc\.tcp)://(\[[\dA-Fa-f.]*:[\dA-Fa-f:.]+(%[^\]]+)?\]|[^\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}:/?#\[\]][^
                :/?#\[\]]*)(:(0*|0*([1-9]\d{0,3}|[1-5]\d{4}|6[0-4]\d{3}|65[0-4]\d\d|655[0-2]\d|6553[0-5])))?([/?#].*)?|(\[[\dA-Fa-f.]*:[\dA-Fa-f:.]+(%[^\]]+)?\]|[^\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}:/?#\[\]][^
                :/?#\[\]]*)((:(0+|0*([1-9]\d{0,3}|[1-5]\d{4}|6[0-4]\d{3}|65[0-4]\d\d|655[0-2]\d|6553[0-5])))?([/?#][^:]*)?|:(/([^/:][^:]*)?|[?#][^:]*)?))[\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]*)$''))'
              message: the endpoint of opcua is one address of the form opc.tcp://HOST:PORT/PATH, with a port up
                to 65535
              fieldPath: .source.endpoint
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["opcua"] && has(self.source)
                && has(self.source.opcua) && has(self.source.opcua.securityMode) && self.source.opcua.securityMode
                in ["Sign", "SignAndEncrypt"] && !(has(self.source) && has(self.source.secret) && self.source.secret
                != ''''))'
              message: signing needs a secret with tls.crt, tls.key and server.crt
              fieldPath: .source.secret
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["tango"] && has(self.source)
                && has(self.source.tango) && has(self.source.tango.database) && self.source.tango.database in [false]
                && !(has(self.source) && has(self.source.endpoint) && self.source.endpoint != ''''))'
              message: without a database, the endpoint must be the HOST:PORT of the device server
              fieldPath: .source.endpoint
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["tango"] && has(self.source)
                && has(self.source.endpoint) && self.source.endpoint != '''' && !self.source.endpoint.matches(r''(?s)^(?:[^@]*)$''))'
              message: 'the endpoint must not hold credentials: put username and password in a Secret'
              fieldPath: .source.endpoint
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["tango"] && has(self.source)
                && has(self.source.endpoint) && self.source.endpoint != '''' && !self.source.endpoint.matches(r''(?s)^(?:[\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]*((?i:tango)://(\[[\dA-Fa-f.]*:[\dA-Fa-f:.]+(%[^\]]+)?\]|[^\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}:/?#\[\]][^
                :/?#\[\]]*)(:(0*|0*([1-9]\d{0,3}|[1-5]\d{4}|6[0-4]\d{3}|65[0-4]\d\d|655[0-2]\d|6553[0-5])))?([/?#].*)?|(\[[\dA-Fa-f.]*:[\dA-Fa-f:.]+(%[^\]]+)?\]|[^\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}:/?#\[\]][^
                :/?#\[\]]*)((:(0+|0*([1-9]\d{0,3}|[1-5]\d{4}|6[0-4]\d{3}|65[0-4]\d\d|655[0-2]\d|6553[0-5])))?([/?#][^:]*)?|:(/([^/:][^:]*)?|[?#][^:]*)?))[\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]*)$''))'
              message: the endpoint of tango is one address of the form HOST:PORT, with a port up to 65535
              fieldPath: .source.endpoint
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["ca", "pva"] &&
                has(self.source) && has(self.source.endpoint) && self.source.endpoint != '''' && !self.source.endpoint.matches(r''(?s)^(?:[\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]*((((25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)\.){3}(25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)|(\d+\.)*\d*[-A-Za-z_][-\w]*(\.[-\w]+)*\.?)(:0*([1-9]\d{0,3}|[1-5]\d{4}|6[0-4]\d{3}|65[0-4]\d\d|655[0-2]\d|6553[0-5]))?([\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]+|$))*)$''))'
              message: the endpoint of ca and pva is addresses with spaces between, each HOST or HOST:PORT, with
                a name or an IPv4 address and a port from 1 to 65535
              fieldPath: .source.endpoint
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["ca", "pva"] &&
                has(self.source) && has(self.source.nameServers) && !self.source.nameServers.all(entry, entry.matches(r''(?s)^(?:(((25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)\.){3}(25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)|(\d+\.)*\d*[-A-Za-z_][-\w]*(\.[-\w]+)*\.?)(:0*([1-9]\d{0,3}|[1-5]\d{4}|6[0-4]\d{3}|65[0-4]\d\d|655[0-2]\d|6553[0-5]))?)$'')))'
              message: each name server is HOST or HOST:PORT, with a name or an IPv4 address and a port from 1 to
                65535
              fieldPath: .source.nameServers
            - rule: '!(has(self.source) && has(self.source.prefix) && self.source.prefix != '''' && !self.source.prefix.matches(r''(?s)^(?:[^\x00]*)$''))'
              message: the archive cannot store a name with a NUL
              fieldPath: .source.prefix
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["mqtt"] && has(self.channels)
                && size(self.channels) > 0 && size(self.channels) <= 32 && ![0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11,
                12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31].exists(i, i < size(self.channels)
                && self.channels[i].matches(r''(?s)^(?:((\+|[^/+#]*)/)*([+#]|[^/+#]*))$'')))'
              message: 'no channel is a topic filter; + and # must each be a whole level, and # the last, as in
                plant/+/temperature or plant/#'
              fieldPath: .channels
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["opcua"] && has(self.channels)
                && size(self.channels) > 0 && size(self.channels) <= 32 && ![0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11,
                12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31].exists(i, i < size(self.channels)
                && self.channels[i].matches(r''(?s)^(?:(( *ns=[^;A-Za-z]*|([^;=]*([^;=s]|[^;=n]s))?=[^;]*| *);)*[\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]*(i[\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]*=[^;A-Za-z]+(;.*)?|[sgb][\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]*=.*))$'')))'
              message: no channel is a node ID; write the like of ns=2;s=Tank.Level, ns=2;i=1001 or nsu=urn:plant;s=Tank.Level
              fieldPath: .channels
            - rule: '!(has(self.source) && has(self.source.protocol) && self.source.protocol in ["tango"] && has(self.channels)
                && size(self.channels) > 0 && size(self.channels) <= 32 && ![0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11,
                12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31].exists(i, i < size(self.channels)
                && self.channels[i].matches(r''(?s)^(?:(tango://[^/\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]+/)?([^/:#,\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}\x{0100}-\x{0010ffff}]+/){3}[^/:#,\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}\x{0100}-\x{0010ffff}]+(#dbase=no)?)$'')))'
              message: no channel is an attribute's name; write DOMAIN/FAMILY/MEMBER/ATTRIBUTE
              fieldPath: .channels
            allOf:
            - anyOf:
              - properties:
                  source:
                    properties:
                      protocol:
                        not:
                          enum:
                          - mqtt
              - properties:
                  channels:
                    not:
                      minItems: 33
                      items:
                        not:
                          pattern: (?s)^(?:((\+|[^/+#]*)/)*([+#]|[^/+#]*))$
            - anyOf:
              - properties:
                  source:
                    properties:
                      protocol:
                        not:
                          enum:
                          - opcua
              - properties:
                  channels:
                    not:
                      minItems: 33
                      items:
                        not:
                          pattern: (?s)^(?:(( *ns=[^;A-Za-z]*|([^;=]*([^;=s]|[^;=n]s))?=[^;]*| *);)*[\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]*(i[\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]*=[^;A-Za-z]+(;.*)?|[sgb][\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]*=.*))$
            - anyOf:
              - properties:
                  source:
                    properties:
                      protocol:
                        not:
                          enum:
                          - tango
              - properties:
                  channels:
                    not:
                      minItems: 33
                      items:
                        not:
                          pattern: (?s)^(?:(tango://[^/\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}]+/)?([^/:#,\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}\x{0100}-\x{0010ffff}]+/){3}[^/:#,\t-\r\x1c-\x20\x85\xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}\x{0100}-\x{0010ffff}]+(#dbase=no)?)$
            properties:
              source:
                description: Where the channels come from.
                type: object
                required:
                - protocol
                x-kubernetes-validations:
                - rule: '!has(self.mqtt) || self.protocol == ''mqtt'''
                  message: mqtt is only for the protocol mqtt
                  fieldPath: .mqtt
                - rule: '!has(self.opcua) || self.protocol == ''opcua'''
                  message: opcua is only for the protocol opcua
                  fieldPath: .opcua
                - rule: '!has(self.tango) || self.protocol == ''tango'''
                  message: tango is only for the protocol tango
                  fieldPath: .tango
                - rule: '!has(self.epics) || self.protocol in [''ca'', ''pva'']'
                  message: epics is only for the protocols ca and pva
                  fieldPath: .epics
                - rule: '!((has(self.options) && size(self.options) > 0) && self.protocol in [''ca'', ''pva'', ''mqtt'',
                    ''opcua'', ''tango''])'
                  message: options is only for a plug-in
                  fieldPath: .options
                properties:
                  protocol:
                    description: ca, pva, mqtt, opcua, tango, or a plug-in's name.
                    type: string
                    maxLength: 63
                    pattern: ^[a-z][a-z0-9_-]*$
                  endpoint:
                    description: 'Where the server is. For ca and pva: addresses to search, with spaces between;
                      if empty, the EPICS_* variables apply. For mqtt: mqtt://HOST:PORT or mqtts://HOST:PORT. For
                      opcua: opc.tcp://HOST:PORT/PATH. For tango: HOST:PORT; if empty, TANGO_HOST applies.'
                    type: string
                    maxLength: 4096
                  nameServers:
                    description: 'For ca and pva: HOST:PORT of servers to search over TCP.'
                    type: array
                    items:
                      type: string
                      maxLength: 1000
                    maxItems: 64
                  prefix:
                    description: Put before each channel's name in the archive, to tell apart servers that use the
                      same names.
                    type: string
                    maxLength: 200
                  secret:
                    description: The Secret with credentials and certificates. On one machine, a folder of that
                      name in the folder `secrets`.
                    type: string
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  epics:
                    description: Settings for the protocols ca and pva.
                    type: object
                    properties:
                      mask:
                        description: The events to subscribe to. By default archive and alarm for a record's value,
                          and all three for other fields.
                        type: array
                        items:
                          type: string
                          enum:
                          - value
                          - archive
                          - alarm
                        maxItems: 3
                  mqtt:
                    description: Settings for the protocol mqtt.
                    type: object
                    x-kubernetes-validations:
                    - rule: '!((has(self.valuePath) && size(self.valuePath) > 0) || (has(self.timePath) && size(self.timePath)
                        > 0)) || self.format in [''auto'', ''json'', ''number'']'
                      message: valuePath and timePath need the format json or number
                      fieldPath: .format
                    properties:
                      version:
                        description: The version of MQTT. With v3.1.1 the broker's limit on messages in flight also
                          limits the rate.
                        type: string
                        enum:
                        - v5
                        - v3.1.1
                        default: v5
                      qos:
                        description: With 1 the broker keeps each message until it is stored. Use 0 if the publishers
                          do.
                        type: integer
                        maximum: 1
                        minimum: 0
                        default: 1
                      format:
                        description: How to read a payload. auto takes JSON, else text, else bytes; with a path
                          it means json.
                        type: string
                        enum:
                        - auto
                        - number
                        - text
                        - bytes
                        - json
                        default: auto
                      valuePath:
                        description: Where the value is in a JSON payload, as readings[0].value or /readings/0/value.
                          By default all of it.
                        type: string
                        maxLength: 500
                      timePath:
                        description: Where the time is in a JSON payload. Without it, a message is stamped on arrival.
                        type: string
                        maxLength: 500
                      timeUnit:
                        description: The unit of a time that is a number since 1970. auto goes by its size. ISO
                          8601 text is always understood.
                        type: string
                        enum:
                        - auto
                        - s
                        - ms
                        - us
                        - ns
                        default: auto
                      timeZone:
                        description: The zone of a time that is written without an offset, such as Europe/Berlin
                          or -07:00.
                        type: string
                        maxLength: 100
                        default: UTC
                      trustBroker:
                        description: Count the time in which no worker was connected as covered, if the broker still
                          has the session.
                        type: boolean
                        default: false
                      sessionExpiry:
                        description: How long a v5 broker keeps messages while no worker is connected. By default
                          1d.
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
                        default: 86400
                      clientIdPrefix:
                        description: The start of each client ID. Changing it begins new sessions.
                        type: string
                        maxLength: 100
                        default: gapless
                      maxTopics:
                        description: The most channels that one wildcard makes. Messages of further topics are kept
                          under the wildcard's name.
                        type: integer
                        maximum: 1000000
                        minimum: 1
                        default: 10000
                  opcua:
                    description: Settings for the protocol opcua.
                    type: object
                    properties:
                      securityMode:
                        description: Signing and encryption need tls.crt, tls.key and server.crt in the Secret.
                        type: string
                        enum:
                        - None
                        - Sign
                        - SignAndEncrypt
                        default: None
                      securityPolicy:
                        description: The algorithms for signing and encryption.
                        type: string
                        enum:
                        - Basic256Sha256
                        - Aes128_Sha256_RsaOaep
                        - Aes256_Sha256_RsaPss
                        default: Basic256Sha256
                      samplingInterval:
                        description: How often the server looks at each node. By default as often as it can.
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
                      publishingInterval:
                        description: How often the server sends what it has queued. By default 100ms.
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
                        default: '0.1'
                      queueSize:
                        description: How many updates of a node the server is asked to queue. An overflow is a declared
                          gap.
                        type: integer
                        maximum: 1000000
                        minimum: 2
                        default: 1000
                  tango:
                    description: Settings for the protocol tango.
                    type: object
                    properties:
                      database:
                        description: Whether the endpoint is a Tango database. If false, it is a device server that
                          runs without one.
                        type: boolean
                        default: true
                      pollPeriod:
                        description: How often to read an attribute that has neither archive nor change events.
                          By default 1s.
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
                        default: 1
                  options:
                    description: Settings for a plug-in.
                    type: object
                    additionalProperties:
                      type: string
              transforms:
                description: Filters, applied in order. Without any, every update is stored.
                type: array
                items:
                  type: object
                  x-kubernetes-validations:
                  - rule: '[has(self.onChange), has(self.deadband), has(self.sample)].exists_one(given, given)'
                    message: 'set exactly one of onChange, deadband and sample, as in `onChange: {}`'
                  properties:
                    onChange:
                      description: Keep a sample only if its value or alarm differs from the one before.
                      type: object
                    deadband:
                      description: Keep a number only if it has moved far enough from the last kept one, or its
                        alarm has changed.
                      type: object
                      x-kubernetes-validations:
                      - rule: '[has(self.absolute), has(self.percent)].exists_one(given, given)'
                        message: set exactly one of absolute and percent
                      properties:
                        absolute:
                          description: The difference from the last kept value that must be exceeded, in the channel's
                            units.
                          x-kubernetes-int-or-string: true
                          pattern: ^[0-9]{1,18}(\.[0-9]{1,18})?([eE][-+]?[0-9]{1,2})?$
                          minimum: 0
                        percent:
                          description: The same, in percent of the last kept value.
                          x-kubernetes-int-or-string: true
                          pattern: ^[0-9]{1,18}(\.[0-9]{1,18})?([eE][-+]?[0-9]{1,2})?$
                          minimum: 0
                    sample:
                      description: Keep at most one sample in each period.
                      type: object
                      required:
                      - period
                      properties:
                        period:
                          description: Such as 100ms or 1m. Periods are aligned to the Unix epoch.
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
                maxItems: 8
              validation:
                description: Limits that a channel must keep to.
                type: object
                x-kubernetes-validations:
                - rule: '!has(self.maxBytes) || (type(self.maxBytes) == int ? self.maxBytes <= 67108864 : !isQuantity(self.maxBytes)
                    || quantity(self.maxBytes).compareTo(quantity(''67108864'')) <= 0)'
                  message: maxBytes is at most 64Mi
                  fieldPath: .maxBytes
                default: {}
                properties:
                  maxBytes:
                    description: The largest value, such as 1Mi. At most, and by default, 64Mi.
                    x-kubernetes-int-or-string: true
                    pattern: ^([0-9]{1,18}(\.[0-9]{1,18})?)(k|M|G|T|Ki|Mi|Gi|Ti)?$
                    minimum: 1
                    allOf:
                    - pattern: '[1-9]'
                  maxRate:
                    description: The most updates a second, before transforms. By default there is no limit.
                    type: integer
                    maximum: 1000000000
                    minimum: 1
                  types:
                    description: The kinds of value that a Validator accepts. By default all. Booleans and enums
                      are numbers.
                    type: array
                    items:
                      type: string
                      enum:
                      - number
                      - string
                      - bytes
                      - array
                      - structure
                    maxItems: 5
              eventNumber:
                description: Where a sample's event (pulse) number comes from.
                type: object
                x-kubernetes-validations:
                - rule: has(self.nanosecondBits) != self.userTag
                  message: set exactly one of nanosecondBits and userTag
                properties:
                  nanosecondBits:
                    description: Take this many low bits of the timestamp's nanoseconds.
                    type: integer
                    maximum: 29
                    minimum: 1
                  userTag:
                    description: Take the user tag of the pvAccess timestamp.
                    type: boolean
                    default: false
              audit:
                description: How quiet channels are checked.
                type: object
                default: {}
                properties:
                  enabled:
                    description: Whether quiet channels are read, to check that their subscriptions still work.
                    type: boolean
                    default: true
                  period:
                    description: How long a channel may be quiet before it is read. By default 30s.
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
                    default: 30
                  maxRate:
                    description: The most reads a second that one worker asks of one server.
                    type: integer
                    maximum: 100000
                    minimum: 1
                    default: 100
              maxSkew:
                description: How far the source's clock may be off before samples are stored under their arrival.
                  By default 5s.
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
                default: 5
              channels:
                description: The channels' names at the source. If two Subscriptions name a channel, the older one
                  holds it.
                type: array
                items:
                  type: string
                  minLength: 1
                  maxLength: 400
                  pattern: ^[^\x00-\x1f\x7f\x85\p{Z}]([^\x00-\x1f\x7f]*[^\x00-\x1f\x7f\x85\p{Z}])?$
                maxItems: 1000000
              replicas:
                description: How many workers hold each channel. With 2, no single fault loses a sample.
                type: integer
                maximum: 3
                minimum: 1
                default: 1
              suspend:
                description: Pause recording. The pause is a declared gap.
                type: boolean
                default: false
              retention:
                description: How long samples are kept, such as 90d. By default for ever.
                type: string
                pattern: ^(([0-9]{1,18}(\.[0-9]{1,18})?)(ms|s|m|h|d|w|y))+$
                allOf:
                - pattern: '[1-9]'
                - not:
                    minimum: 1
                    maximum: 0
                    pattern: ^(0+\.(\d+ms|000\d*s?)|0*((20[1-9]|2[1-9]\d|[3-9]\d\d|[1-9]\d{3,})y|(7[4-9]|[89]\d|[1-9]\d{2,})\d{3}[dw]))$
          status:
            description: What has become of the Subscription's channels.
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
                description: The WorkerPool that serves it.
                type: string
              channels:
                description: How many channels are in each state.
                type: object
                required:
                - total
                - active
                - validating
                - waiting
                - conflicts
                - degraded
                - quarantined
                - disconnected
                properties:
                  total:
                    description: Named by the Subscription.
                    type: integer
                  active:
                    description: Being recorded.
                    type: integer
                  validating:
                    description: Being tried by a Validator.
                    type: integer
                  waiting:
                    description: In the waiting room.
                    type: integer
                  conflicts:
                    description: Held by an older Subscription.
                    type: integer
                  degraded:
                    description: Active, with fewer holders than `replicas`.
                    type: integer
                  quarantined:
                    description: Active, and past their limits.
                    type: integer
                  disconnected:
                    description: Active, and just now disconnected.
                    type: integer
                  ambiguous:
                    description: Their names lead to more than one server or node.
                    type: integer
                    default: 0
              waitingChannels:
                description: The first 20 channels in the waiting room. `gapless channels` lists them all.
                type: array
                items:
                  type: object
                  required:
                  - channel
                  - reason
                  properties:
                    channel:
                      description: The channel's name.
                      type: string
                    reason:
                      description: Why it is listed.
                      type: string
              conflictingChannels:
                description: The first 20 channels that an older Subscription holds.
                type: array
                items:
                  type: object
                  required:
                  - channel
                  - reason
                  properties:
                    channel:
                      description: The channel's name.
                      type: string
                    reason:
                      description: Why it is listed.
                      type: string
              ambiguousChannels:
                description: The first 20 channels whose names lead to more than one server or node.
                type: array
                items:
                  type: object
                  required:
                  - channel
                  - reason
                  properties:
                    channel:
                      description: The channel's name.
                      type: string
                    reason:
                      description: Why it is listed.
                      type: string
              traceId:
                description: The trace of its last edit, if that was traced.
                type: string
            default:
              observedGeneration: 0
        required:
        - spec
