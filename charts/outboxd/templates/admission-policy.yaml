{{- if .Values.admissionPolicy.enabled }}
{{- /* The operator reads any Secret that a spec names, and it is sent to any URL that the spec gives. */ -}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: outboxd-secret-access
  labels:
    {{- include "outboxd.labels" . | nindent 4 }}
  annotations:
    {{- include "outboxd.keep" . | nindent 4 }}
spec:
  failurePolicy: Fail
  {{- /* The defaults are written out, so that what is stored equals what is rendered. */}}
  matchConstraints:
    matchPolicy: Equivalent
    namespaceSelector: {}
    objectSelector: {}
    resourceRules:
      - apiGroups: [outboxd.dev]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: {{ append (include "outboxd.subscriptions" . | fromYamlArray) "webhooksources" | toJson }}
        scope: "*"
  variables:
    - name: spec
      expression: dyn(object.spec)
    - name: changesSpec
      expression: oldObject == null || object.spec != oldObject.spec
    - name: refersToSecret
      expression: >-
        has(variables.spec.secretRef)
        || has(variables.spec.urlSecretRef)
        || has(variables.spec.botTokenSecretRef)
        || has(variables.spec.webhookUrlSecretRef)
        || variables.spec.?signing.?secretRef.hasValue()
        || variables.spec.?oauth2.?clientSecretRef.hasValue()
        || variables.spec.?tls.?caSecretRef.hasValue()
        || variables.spec.?tls.?clientCertSecretName.hasValue()
        || variables.spec.?template.?secrets.hasValue()
        || variables.spec.?headers.orValue([]).exists(header, has(header.secretRef))
  validations:
    {{- /* One question about all Secrets: the cost limit allows two checks, and a spec can name dozens. */}}
    - expression: >-
        !variables.changesSpec || !variables.refersToSecret
        || authorizer.group('').resource('secrets').namespace(request.namespace).check('get').allowed()
      messageExpression: >-
        'this spec refers to a Secret, so its author needs the right to get secrets in the namespace '
        + request.namespace
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: outboxd-secret-access
  labels:
    {{- include "outboxd.labels" . | nindent 4 }}
  annotations:
    {{- include "outboxd.keep" . | nindent 4 }}
spec:
  policyName: outboxd-secret-access
  validationActions: [Deny]
{{- end }}
