//! Connects to the first server that responds, and bounds every wait for it.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use postern_engine::tools::Escaped;
use tokio::runtime::{self, Runtime};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_postgres::config::{LoadBalanceHosts, SslMode};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::parameters::Parameters;
use super::passfile;
use super::tls::{self, Mode};

const NETWORK_TIMEOUT: Duration = Duration::from_secs(5);

/// Beyond the connection's `statement_timeout`, which a server that hangs does not enforce.
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(12);

const DEFAULT_SOCKET_FOLDER: &str = if cfg!(target_os = "linux") { "/var/run/postgresql" } else { "/tmp" };

/// Moves a connection's bytes while somebody waits for it.
pub struct Driver {
    runtime: Runtime,
    task: JoinHandle<Result<(), tokio_postgres::Error>>,
}

struct Server {
    /// A name, an IP address or the folder of a socket.
    host: String,
    address: Option<IpAddr>,
    port: u16,
}

pub fn open(parameters: &Parameters) -> Result<(Client, Driver)> {
    let defaults = "application_name=postern keepalives_idle=5 keepalives_interval=5";
    let mut config: Config = format!("{defaults} {}", parameters.for_driver()).parse()?;
    config.tcp_user_timeout(config.get_tcp_user_timeout().copied().unwrap_or(NETWORK_TIMEOUT));
    if config.get_user().is_none() {
        let unknown = |error| anyhow!("no `user` is given, and this one is unknown: {error}");
        config.user(whoami::username().map_err(unknown)?);
    }
    let mut servers = servers(parameters)?;
    if config.get_load_balance_hosts() == LoadBalanceHosts::Random {
        servers.sort_by_cached_key(|_| uuid::Uuid::new_v4());
    }
    let mut failures = Vec::new();
    for server in servers {
        match server.connect(config.clone(), parameters) {
            Ok(connected) => return Ok(connected),
            Err(error) => failures.push(format!("{}, port {}: {error:#}", server.host, server.port)),
        }
    }
    Err(anyhow!("{}", Escaped(&failures.join("; "))))
}

impl Driver {
    pub fn wait<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let outcome = self.runtime.block_on(async { timeout(STATEMENT_TIMEOUT, work).await });
        outcome.map_err(|_| anyhow!("PostgreSQL does not answer"))
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        _ = self.runtime.block_on(async { timeout(Duration::from_millis(100), &mut self.task).await });
    }
}

impl Server {
    fn connect(&self, mut config: Config, parameters: &Parameters) -> Result<(Client, Driver)> {
        config.host(&self.host).port(self.port);
        self.address.into_iter().for_each(|address| _ = config.hostaddr(address));
        if let Some(password) = config.get_password().is_none().then(|| self.password(&config, parameters)).flatten() {
            config.password(password);
        }
        let named = Mode::named_by(parameters)?;
        let mode = match named {
            _ if self.is_socket() => Mode::Disable,
            Some(mode) => mode,
            None if self.is_local() => Mode::Prefer,
            None => Mode::VerifyFull,
        };
        let connected = attempt(config, mode, MakeRustlsConnect::new(tls::settings(mode, parameters)?));
        if named.is_none() && mode == Mode::VerifyFull {
            return connected.context("with sslmode=verify-full, the default for a host that is not local");
        }
        connected
    }

    fn password(&self, config: &Config, parameters: &Parameters) -> Option<String> {
        let (user, port) = (config.get_user()?, self.port.to_string());
        let host = if self.host == DEFAULT_SOCKET_FOLDER { "localhost" } else { &self.host };
        let wanted = [host, &port, config.get_dbname().unwrap_or(user), user];
        passfile::look_up(&parameters.file("passfile", ".pgpass")?, wanted)
    }

    fn is_socket(&self) -> bool {
        self.host.starts_with('/') && self.address.is_none()
    }

    fn is_local(&self) -> bool {
        let is_loopback = |address: IpAddr| address.to_canonical().is_loopback();
        (self.host.eq_ignore_ascii_case("localhost") || self.host.parse().is_ok_and(is_loopback))
            && self.address.is_none_or(is_loopback)
    }
}

fn attempt(mut config: Config, mode: Mode, tls: MakeRustlsConnect) -> Result<(Client, Driver)> {
    let (first, second) = match mode {
        Mode::Disable => (SslMode::Disable, None),
        Mode::Allow => (SslMode::Disable, Some(SslMode::Prefer)),
        Mode::Prefer => (SslMode::Prefer, Some(SslMode::Disable)),
        Mode::Require | Mode::VerifyCa | Mode::VerifyFull => (SslMode::Require, None),
    };
    let connect_timeout = config.get_connect_timeout().copied().unwrap_or(NETWORK_TIMEOUT);
    let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
    let connecting = async {
        let outcome = config.ssl_mode(first).connect(tls.clone()).await;
        // With this code, `pg_hba.conf` refuses a connection for having TLS or for lacking it. libpq then tries the
        // other way under `allow` and `prefer`, and the driver does not.
        let is_refused =
            |error: &tokio_postgres::Error| error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION);
        match second.filter(|_| outcome.as_ref().is_err_and(is_refused)) {
            Some(second) => config.ssl_mode(second).connect(tls).await.or(outcome),
            None => outcome,
        }
    };
    let connected = runtime.block_on(async { timeout(connect_timeout, connecting).await });
    let (client, connection) = connected.map_err(|_| anyhow!("PostgreSQL does not answer"))??;
    let task = runtime.spawn(connection);
    Ok((client, Driver { runtime, task }))
}

fn servers(parameters: &Parameters) -> Result<Vec<Server>> {
    let list = |name| parameters.get(name).map(|list| list.split(',').collect::<Vec<_>>()).unwrap_or_default();
    let (hosts, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
    let count = hosts.len().max(addresses.len()).max(1);
    let fits = |list: &[&str]| list.is_empty() || list.len() == count;
    let is_aligned = fits(&hosts) && fits(&addresses) && (fits(&ports) || ports.len() == 1);
    ensure!(is_aligned, "`host`, `hostaddr` and `port` are lists of different lengths");
    let server = |position: usize| {
        let [host, address, port] = [&hosts, &addresses, &ports]
            .map(|list| list.get(position).or(list.first()).copied().filter(|item| !item.is_empty()));
        Ok(Server {
            host: host.or(address).unwrap_or(DEFAULT_SOCKET_FOLDER).to_owned(),
            address: address.map(str::parse).transpose().context("`hostaddr` is no IP address")?,
            port: port.map_or(Ok(5432), str::parse).context("`port` is no port number")?,
        })
    };
    (0..count).map(server).collect()
}
