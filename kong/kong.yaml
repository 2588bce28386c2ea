# After each edit, run `postern check --strict kong.yaml`.
_format_version: "3.0"
services:
  - name: hub
    url: http://hub:8082 # yours
    routes:
      - name: hub
        paths: ["/"]
        # Postern decides on the path that the client sent, so the service must get the same one.
        strip_path: false
    # The filter is set on the service, so that a route added later is guarded too.
    filter_chains:
      - filters:
          - name: postern
            # A string reaches the filter unchanged. Kong would encode a mapping again.
            config: |
              issuers:
                - issuer: http://issuer:8081 # yours
                  audiences: [deephub-service] # yours
              policy:
                url: http://policies:8181/warehouse.yaml # yours
                poll_seconds: 1
              service_url: http://hub:8082 # yours: the `url` above, from which the filter fetches a list to filter
              shared_memory: true # needs nginx_wasm_shm_kv
