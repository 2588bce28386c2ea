//! `postern serve`, with no proxy in front of it. What holds for a database runs on SQLite and on PostgreSQL.

mod credential;
mod http;
mod policies;
mod postgres;
mod stellio;
mod store;
mod store_id;

use std::process::Command;

use postern_wasm_tests::{Connection, Folder, Issuer, Process, Request, Server, config, free_port, wait_until};
use serde_json::{Value, json};

use crate::new_folder;

const RULES: &str = "/authorization/repositories/Plant";

const EMPTY_EXPORT: &str = r#"{ "postern_export": 1, "collections": {} }"#;

/// The files for a WebTSM server whose repository `Plant` has one entry, owned by `boss`.
struct Plant {
    issuer: Issuer,
    folder: Folder,
    location: String,
    port: u16,
}

impl Plant {
    /// `location` is the value of `--store`.
    fn new(location: &str) -> Self {
        let plant =
            Self { issuer: Issuer::start(), folder: new_folder(), location: location.into(), port: free_port() };
        let first = json!({ "Owner": plant.claim("boss"), "Claim": plant.claim("auditor"), "Read": true });
        let policy = json!({ "repositories": { "Plant": [first] } }).to_string();
        let settings = json!({ "policy": { "model": "webtsm" }, "store": Server::settings(plant.port) });
        plant.folder.write("filter.json", config(&plant.issuer, &policy, settings).to_string());
        plant.folder.write("policies/.keep", "");
        plant
    }

    fn serve(&self) -> Process {
        self.serve_after("")
    }

    /// `preamble` is shell code that runs first, such as a `ulimit`.
    fn serve_after(&self, preamble: &str) -> Process {
        let flags = format!("--config filter.json --store {} --model deephub --state state", self.location);
        let (serve, mut shell) = (command(&self.folder, self.port, &flags), Command::new("sh"));
        shell.args(["-c", &format!("{preamble}\nexec \"$@\""), "sh"]).arg(serve.get_program()).args(serve.get_args());
        shell.current_dir(self.folder.path("."));
        start(shell, self.port)
    }

    fn claim(&self, subject: &str) -> Value {
        json!({ "iss": self.issuer.url(), "type": "sub", "value": subject })
    }

    /// A request by `boss`.
    fn request(&self, method: &str, path: &str) -> Request {
        Request::new(method, path).bearer(&self.issuer.token(json!({ "sub": "boss" })))
    }

    fn post(&self, subject: &str) -> Request {
        self.request("POST", RULES).json(&json!({ "Claim": self.claim(subject), "Read": true }))
    }

    /// Returns the new entry's path.
    #[track_caller]
    fn add_entry(&self, subject: &str) -> String {
        let response = self.post(subject).send(self.port);
        assert_eq!(response.status, 201, "{response:?}");
        response.header("location").unwrap().into()
    }
}

/// Serves the folder's `policies`.
pub fn serve(folder: &Folder, port: u16, flags: &str) -> Process {
    start(command(folder, port, flags), port)
}

fn command(folder: &Folder, port: u16, flags: &str) -> Command {
    folder.command(&format!("serve policies --settle 0.2 --listen 127.0.0.1:{port} {flags}"))
}

fn start(command: Command, port: u16) -> Process {
    let server = Process::start(|_| command);
    wait_until("the server", || {
        server.assert_running();
        Connection::try_open(port).is_ok_and(|mut it| it.send(&Request::get("/health")).status == 200)
    });
    server
}

fn health(port: u16) -> (u16, Value) {
    let response = Request::get("/health").send(port);
    (response.status, response.json())
}
