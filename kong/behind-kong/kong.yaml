# Kong keeps its routes, and sends each request on to Envoy, where Postern decides.
# After each edit, run `postern check --strict kong.yaml`, which knows the plugins that are safe here.
_format_version: "3.0"
services:
  - name: hub
    url: http://gateway:8080
    # This tag tells `postern check` that the filter runs in the Envoy at that URL.
    tags: [postern-envoy]
    # A long timeout keeps quiet sockets open.
    read_timeout: 3600000
    routes:
      - name: hub
        paths: ["/"]
        strip_path: false
