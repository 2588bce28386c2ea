//! nginx as the guarded service.

use std::fs;
use std::process::Command;

use postern_wasm_tests::{Connection, Process, free_port, wait_until};

pub struct Upstream {
    pub port: u16,
    process: Process,
}

impl Upstream {
    /// It responds to `/v2/providers/locations` with `list`, an `Order` with its type, a look-up of a `New` entity or a
    /// history with 404, a POST with 201, and anything else with the caller's name.
    pub fn start(list: &[u8]) -> Self {
        let port = free_port();
        let process = Process::start(|folder| {
            let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
                .map(|kind| format!("{kind}_temp_path tmp;"))
                .concat();
            // Without a master process `user` changes nothing, but its default names a group that Debian lacks.
            let configuration = format!(
                r#"user root; daemon off; master_process off; pid nginx.pid; events {{}}
                http {{
                    access_log off; keepalive_requests 100000000; large_client_header_buffers 4 64k; {temporary}
                    server {{
                        listen 127.0.0.1:{port}; default_type application/json;
                        location = /v2/providers/locations {{ alias {}/list.json; }}
                        location /ngsi-ld/v1/entities/urn:ngsi-ld:Order: {{ return 200 '{{"type":"Order"}}'; }}
                        location /ngsi-ld/v1/temporal/ {{ return 404; }}
                        location /ngsi-ld/v1/entities/urn:ngsi-ld:New: {{
                            if ($http_x_postern_subject = "") {{ return 404; }}
                            return 200 '{{}}';
                        }}
                        location / {{
                            if ($request_method = POST) {{ return 201; }}
                            return 200 '"$http_x_postern_subject"';
                        }}
                    }}
                }}"#,
                folder.display()
            );
            fs::write(folder.join("nginx.conf"), configuration).unwrap();
            fs::write(folder.join("list.json"), list).unwrap();
            let mut command = Command::new("nginx");
            command.arg("-p").arg(folder).args(["-c", "nginx.conf", "-e", "stderr"]);
            command
        });
        let upstream = Self { port, process };
        wait_until("nginx", || {
            upstream.process.assert_running();
            Connection::try_open(port).is_ok()
        });
        upstream
    }
}
