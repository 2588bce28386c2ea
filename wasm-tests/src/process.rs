//! The programs under test: where they are, and how to run one without leaving it behind.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;

use tempfile::TempDir;

/// A running program with a scratch folder and a log. Both go away on drop, or when the test process ends.
pub struct Process {
    child: Mutex<Child>,
    watchdog: Child,
    folder: TempDir,
}

impl Process {
    /// Starts the command that `prepare` returns. `prepare` may put files in the scratch folder that it is given.
    pub fn start(prepare: impl FnOnce(&Path) -> Command) -> Self {
        let folder = tempfile::Builder::new().prefix("postern-test-").tempdir().unwrap();
        let mut command = prepare(folder.path());
        let log = File::options().create(true).append(true).open(folder.path().join("log")).unwrap();
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        let child = command.spawn().unwrap_or_else(|error| {
            panic!("cannot start {:?}: {error}; `make test` sets up what the tests need", command.get_program())
        });
        // Statics are never dropped and a test process can be killed, but its end of this pipe always closes.
        let watchdog = Command::new("sh")
            .args(["-c", r#"trap '' INT TERM; read -r _; kill -9 "$0"; rm -rf "$1""#, &child.id().to_string()])
            .arg(folder.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        Self { child: Mutex::new(child), watchdog, folder }
    }

    pub fn id(&self) -> u32 {
        self.child.lock().unwrap().id()
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Standard output and error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder().join("log")).unwrap()).into_owned()
    }

    pub fn exit_status(&self) -> Option<ExitStatus> {
        self.child.lock().unwrap().try_wait().unwrap()
    }

    #[track_caller]
    pub fn assert_running(&self) {
        if let Some(status) = self.exit_status() {
            panic!("the program ended with {status}:\n{}", tail(&self.log()));
        }
    }

    /// Sends a signal by name, such as `TERM`.
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn resident_bytes(&self) -> u64 {
        let ps = Command::new("ps").args(["-o", "rss=", "-p", &self.id().to_string()]).output().unwrap();
        String::from_utf8_lossy(&ps.stdout).trim().parse::<u64>().unwrap() * 1024
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        for child in [&mut self.watchdog, self.child.get_mut().unwrap()] {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

/// The root of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// `POSTERN_WASM`, or `dist/postern.wasm`.
pub fn module_path() -> PathBuf {
    built("POSTERN_WASM", "dist/postern.wasm")
}

/// `POSTERN_BIN`, or `dist/postern`.
pub fn cli_path() -> PathBuf {
    built("POSTERN_BIN", "dist/postern")
}

/// `POSTERN_DEMO`, or `dist/postern-demo`.
pub fn demo_path() -> PathBuf {
    built("POSTERN_DEMO", "dist/postern-demo")
}

/// `ENVOY`, or the `envoy` on `PATH`.
pub fn envoy_path() -> PathBuf {
    std::env::var_os("ENVOY").filter(|path| !path.is_empty()).unwrap_or("envoy".into()).into()
}

/// A path among the public test vectors, which are kept outside the repository.
pub fn vectors(path: &str) -> PathBuf {
    let folder = std::env::var_os("POSTERN_VECTORS").unwrap_or("../shared/vectors".into());
    let path = repository().join(folder).join(path);
    assert!(path.exists(), "there is no {}: set POSTERN_VECTORS to the folder of the test vectors", path.display());
    path
}

/// A port for a program that cannot report one of its own choice.
///
/// The port is left in TIME_WAIT: the kernel hands it to nobody else for a minute, yet a server can bind it.
pub fn free_port() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let _client = TcpStream::connect(address).unwrap();
    drop(listener.accept().unwrap());
    address.port()
}

/// The last lines of a log, for a failure message.
pub(crate) fn tail(log: &str) -> String {
    let lines: Vec<_> = log.lines().collect();
    lines[lines.len().saturating_sub(20)..].join("\n")
}

fn built(variable: &str, default: &str) -> PathBuf {
    let path = repository().join(std::env::var_os(variable).unwrap_or(default.into()));
    assert!(path.is_file(), "there is no {}: run `make build`, or set {variable}", path.display());
    path
}
