# Kong keeps its routes and plugins, and sends each request on to Envoy, where Postern decides.
_format_version: "3.0"
services:
  - name: hub
    url: http://gateway:8080
    # For quiet sockets.
    read_timeout: 3600000
    routes:
      - name: hub
        paths: ["/"]
        strip_path: false
