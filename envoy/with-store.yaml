# Envoy with Postern for a model whose rules change through a management API: here WebTSM. Beside it, run
#   postern serve policies --config envoy/with-store.yaml
static_resources:
  listeners:
    - name: gateway
      address: { socket_address: { address: 0.0.0.0, port_value: 8080 } }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: gateway
                http_filters:
                  - name: postern
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm
                      config:
                        name: postern
                        vm_config:
                          runtime: envoy.wasm.runtime.v8
                          code: { local: { filename: /etc/envoy/postern.wasm } }
                        # With hold_headers, the filter itself takes a management request to the store.
                        allow_on_headers_stop_iteration: true
                        configuration:
                          "@type": type.googleapis.com/google.protobuf.StringValue
                          value: |
                            issuers:
                              - issuer: http://127.0.0.1:8081 # yours
                                audiences: [webtsm] # yours
                            policy:
                              model: webtsm
                              url: http://127.0.0.1:8181/webtsm.yaml
                            store:
                              url: http://127.0.0.1:8181
                              credential: "" # yours, from `openssl rand -hex 16`
                            hold_headers: true
                  - name: envoy.filters.http.router
                    typed_config: { "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router }
                route_config:
                  virtual_hosts:
                    - name: service
                      domains: ["*"]
                      routes: [{ match: { prefix: / }, route: { cluster: service } }]

  # Yours. Postern calls a URL through the cluster named host:port.
  clusters:
    - name: service
      load_assignment:
        cluster_name: service
        endpoints: [{ lb_endpoints: [{ endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8082 } } } }] }]
    - name: 127.0.0.1:8081
      load_assignment:
        cluster_name: issuer
        endpoints: [{ lb_endpoints: [{ endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8081 } } } }] }]
    - name: 127.0.0.1:8181
      load_assignment:
        cluster_name: store
        endpoints: [{ lb_endpoints: [{ endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8181 } } } }] }]
