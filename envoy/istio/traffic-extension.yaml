# This puts Postern on an ingress gateway, in Istio 1.30 and later. Change the lines marked "yours".
# It authorizes every request to that gateway, whatever its host.
apiVersion: extensions.istio.io/v1alpha1
kind: TrafficExtension
metadata:
  name: postern
  namespace: hub # yours: the gateway's namespace
spec:
  targetRefs:
    - { group: gateway.networking.k8s.io, kind: Gateway, name: hub } # yours
  phase: AUTHN
  wasm:
    url: oci://registry.example.com/postern:0.1.0 # yours: the image from `make dist`
    failStrategy: FAIL_RELOAD # after a trap, requests get 503 until the filter has started again
    pluginConfig:
      issuers:
        - issuer: https://id.example.com/realms/omlox # yours
          audiences: [deephub-service] # yours
          refresh_seconds: 60
      policy:
        url: http://policies.hub.svc.cluster.local:8181/warehouse.yaml # yours
        headers: { authorization: Bearer CREDENTIAL } # yours: the credential of `postern serve`
      limits: { body_bytes: 1048576, json_depth: 64 }
      # Istio names a service's cluster outbound|PORT||HOST. The issuer's cluster comes from issuer.yaml.
      clusters:
        id.example.com:443: outbound|80||id.example.com
        policies.hub.svc.cluster.local:8181: outbound|8181||policies.hub.svc.cluster.local
