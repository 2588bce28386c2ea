//! A real nginx in front of a gateway.

use std::fs;
use std::process::Command;

use crate::{Connection, Process, free_port, wait_until};

pub struct Nginx {
    pub port: u16,
    _process: Process,
}

impl Nginx {
    /// Passes every request to `gateway`, with these directives in its location. A cache named `all` is there to use.
    pub fn in_front_of(gateway: u16, directives: &str) -> Self {
        let port = free_port();
        let process = Process::start(|folder| {
            let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path {it};"));
            let configuration = format!(
                "user root; daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
                http {{ access_log off; {} proxy_cache_path cache keys_zone=all:1m; server {{
                    listen 127.0.0.1:{port}; location / {{ {directives} proxy_pass http://127.0.0.1:{gateway}; }}
                }} }}",
                paths.concat()
            );
            fs::write(folder.join("nginx.conf"), configuration).unwrap();
            let mut command = Command::new("nginx");
            command.arg("-p").arg(folder).args(["-c", "nginx.conf", "-e", "stderr"]);
            command
        });
        wait_until("nginx to start", || {
            process.assert_running();
            Connection::try_open(port).is_ok()
        });
        Self { port, _process: process }
    }
}
