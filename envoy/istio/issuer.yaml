# This gives the proxies the cluster outbound|80||id.example.com, which reaches an issuer outside the mesh over TLS.
# A filter's calls are plain HTTP, so the cluster adds the TLS. Port 443 is left to the workloads' own connections.
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata:
  name: issuer
  namespace: hub # yours
spec:
  hosts: [id.example.com] # yours, here and below
  exportTo: [.]
  resolution: DNS
  ports:
    - { number: 80, targetPort: 443, name: http, protocol: HTTP }
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata:
  name: issuer
  namespace: hub # yours
spec:
  host: id.example.com
  exportTo: [.]
  trafficPolicy:
    portLevelSettings:
      - port: { number: 80 }
        # Whoever responds at this address chooses the keys, so the certificate is checked against the system's authorities.
        tls: { mode: SIMPLE, sni: id.example.com, subjectAltNames: [id.example.com] }
