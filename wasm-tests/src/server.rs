//! `postern serve` with a store, and the databases that it can use.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Connection, Process, Request, cli_path, free_port, wait_until};

pub const CREDENTIAL: &str = "a-credential-for-tests";

/// An empty database of one's own.
pub enum Database {
    Sqlite(TempDir),
    Postgres(String),
}

pub struct Server {
    pub port: u16,
    pub process: Process,
}

/// A PostgreSQL server with the superuser `postern`.
pub struct Postgres {
    programs: PathBuf,
    pub port: u16,
    pub process: Process,
}

static POSTGRES: LazyLock<Postgres> = LazyLock::new(|| Postgres::start(""));

impl Database {
    pub fn sqlite() -> Self {
        Self::Sqlite(tempfile::tempdir().unwrap())
    }

    /// Runs `test` on SQLite, and then on PostgreSQL.
    pub fn each(test: impl Fn(&Self)) {
        static NAMES: AtomicUsize = AtomicUsize::new(0);
        println!("on SQLite");
        test(&Self::sqlite());
        let name = format!("store{}", NAMES.fetch_add(1, Ordering::Relaxed));
        POSTGRES.run("postgres", &format!("CREATE DATABASE {name}"));
        println!("on PostgreSQL");
        test(&Self::Postgres(name));
    }

    /// A PostgreSQL server for one test. `preamble` is shell code that runs first, in its data folder, with
    /// the server's program in `$POSTGRES`.
    pub fn own_postgres(preamble: &str) -> Postgres {
        Postgres::start(preamble)
    }

    /// The value of `--store`.
    pub fn location(&self) -> String {
        match self {
            Self::Sqlite(folder) => folder.path().join("postern.db").display().to_string(),
            Self::Postgres(name) => POSTGRES.url(name),
        }
    }

    /// Returns what the statement prints.
    pub fn run(&self, statement: &str) -> String {
        match self {
            Self::Sqlite(_) => {
                output_of(Command::new("sqlite3").args(["-cmd", ".timeout 30000", &self.location(), statement]))
            }
            Self::Postgres(name) => POSTGRES.run(name, statement),
        }
    }

    /// Takes the database away from under a running server, or brings it back.
    pub fn set_reachable(&self, is_reachable: bool) {
        let (there, away) = (self.location(), format!("{}.away", self.location()));
        match self {
            Self::Sqlite(_) if is_reachable => fs::rename(away, there).unwrap(),
            Self::Sqlite(_) => fs::rename(there, away).unwrap(),
            Self::Postgres(name) => {
                POSTGRES.run("postgres", &format!("ALTER DATABASE {name} ALLOW_CONNECTIONS {is_reachable}"));
                POSTGRES.run(
                    "postgres",
                    &format!("SELECT pg_terminate_backend(pid, 30000) FROM pg_stat_activity WHERE datname = '{name}'"),
                );
            }
        }
    }
}

impl Server {
    /// The `store` block for a server on `port`.
    pub fn settings(port: u16) -> Value {
        json!({ "url": format!("http://127.0.0.1:{port}"), "credential": CREDENTIAL, "poll_seconds": 0.2 })
    }

    /// `config` is the filter's.
    pub fn start(config: &Value, database: &Database, port: u16) -> Self {
        Self::start_after("", config, database, port)
    }

    /// `preamble` is shell code that runs first, such as a `ulimit`.
    pub fn start_after(preamble: &str, config: &Value, database: &Database, port: u16) -> Self {
        Self::start_on(preamble, config, &database.location(), port)
    }

    /// `location` is the value of `--store`.
    pub fn start_on(preamble: &str, config: &Value, location: &str, port: u16) -> Self {
        let process = Process::start(|folder| {
            fs::create_dir(folder.join("policies")).unwrap();
            fs::write(folder.join("filter.json"), config.to_string()).unwrap();
            let mut command = Command::new("sh");
            command.args(["-c", &format!("{preamble}\nexec \"$@\""), "sh"]).arg(cli_path()).current_dir(folder);
            command.args(["serve", "policies", "--config", "filter.json", "--settle", "0", "--store", location]);
            command.args(["--state", "state", "--listen", &format!("127.0.0.1:{port}")]);
            command
        });
        wait_until("the server", || {
            process.assert_running();
            Connection::try_open(port).is_ok_and(|mut server| server.send(&Request::get("/health")).status == 200)
        });
        Self { port, process }
    }

    pub fn kill(&self) {
        if self.process.exit_status().is_none() {
            self.process.signal("KILL");
        }
        wait_until("the server to end", || self.process.exit_status().is_some());
    }
}

impl Postgres {
    pub fn psql(&self) -> Command {
        Command::new(self.programs.join("psql"))
    }

    fn start(preamble: &str) -> Self {
        let debian = fs::read_dir("/usr/lib/postgresql")
            .into_iter()
            .flatten()
            .flatten()
            .map(|version| version.path().join("bin"));
        let on_path = std::env::split_paths(&std::env::var_os("PATH").unwrap()).collect::<Vec<_>>();
        let programs = debian.chain(on_path).find(|folder| folder.join("initdb").is_file());
        let programs = programs.expect("the tests need PostgreSQL: `apt install postgresql`, or put `initdb` on PATH");
        let port = free_port();
        let process = Process::start(|folder| {
            let mut initdb = unprivileged(&programs.join("initdb"), folder);
            output_of(initdb.args([
                "-D",
                "data",
                "-U",
                "postern",
                "-A",
                "trust",
                "-E",
                "UTF8",
                "--locale=C",
                "--no-sync",
            ]));
            output_of(
                unprivileged(Path::new("sh"), folder)
                    .env("POSTGRES", programs.join("postgres"))
                    .args(["-ec", &format!("umask 077; cd data\n{preamble}")]),
            );
            let mut server = unprivileged(&programs.join("postgres"), folder);
            server.args(["-D", "data", "-h", "127.0.0.1", "-p", &port.to_string(), "-k"]).arg(folder);
            server
        });
        wait_until("PostgreSQL", || {
            process.assert_running();
            process.log().contains("ready to accept connections")
        });
        Self { programs, port, process }
    }

    fn url(&self, database: &str) -> String {
        format!("postgres://postern:hunter2@127.0.0.1:{}/{database}", self.port)
    }

    fn run(&self, database: &str, statement: &str) -> String {
        output_of(self.psql().args(["-XAt", "-c", statement, &self.url(database)]))
    }
}

/// PostgreSQL refuses to run as root.
fn unprivileged(program: &Path, folder: &Path) -> Command {
    const NOBODY: u32 = 65534;
    let mut command = Command::new(program);
    if matches!(fs::metadata(folder).unwrap().uid(), 0 | NOBODY) {
        chown(folder, Some(NOBODY), Some(NOBODY)).unwrap();
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(folder);
    command
}

fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("the tests need {:?}: {error}", command.get_program()));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}
