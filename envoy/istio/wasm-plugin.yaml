# This puts Postern into the sidecars of a location hub, in Istio 1.28 and later. Change the lines marked "yours".
apiVersion: extensions.istio.io/v1alpha1
kind: WasmPlugin
metadata:
  name: postern
  namespace: hub # yours
spec:
  selector:
    matchLabels: { app: hub } # yours
  match: [{ mode: SERVER }] # guards requests to the hub, and not those that the hub makes
  phase: AUTHN
  url: oci://registry.example.com/postern:0.1.0 # yours: the image from `make dist`
  failStrategy: FAIL_RELOAD # after a trap, requests get 503 until the filter has started again
  pluginConfig:
    issuers:
      - issuer: https://id.example.com/realms/omlox # yours
        audiences: [deephub-service] # yours
    policy:
      url: http://policies.hub.svc.cluster.local:8181/warehouse.yaml # yours
      headers: { authorization: Bearer CREDENTIAL } # yours: the credential of `postern serve`
      poll_seconds: 5
    clock_skew_seconds: 30
    # Istio names a service's cluster outbound|PORT||HOST. The issuer's cluster comes from issuer.yaml.
    clusters:
      id.example.com:443: outbound|80||id.example.com
      policies.hub.svc.cluster.local:8181: outbound|8181||policies.hub.svc.cluster.local
