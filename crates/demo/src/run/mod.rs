//! `make demo`: starts every part on loopback, gives the tour, and takes it all down again.

mod options;
mod program;
mod screen;
mod tour;

use std::fs;
use std::io::{self, ErrorKind, IsTerminal as _};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{self, Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use tokio::net::TcpListener;
use tokio::sync::oneshot;

use crate::client::Client;
use crate::issuer::{Caller, Issuer};
use crate::{hub, stop_signal};
pub use options::Options;
pub use program::Program;
use screen::Screen;
use tour::Tour;

const STOCK_POLICY: &str = include_str!("../../../../policies/warehouse.yaml");
const POLICY_NAME: &str = "permissions.yaml";
const GATEWAY_PORT: u16 = 8080;
const PAGE_PORT: u16 = 8081;
/// Envoy compiles the module before it listens, which is slow on a busy machine.
const LISTEN_PATIENCE: Duration = Duration::from_secs(120);
const FETCH_PATIENCE: Duration = Duration::from_secs(20);

pub async fn run(options: Options) -> Result<()> {
    let stop = stop_signal()?;
    let folder = tempfile::Builder::new().prefix("postern-demo-").tempdir().context("cannot make a working folder")?;
    let (demo, mut programs) = Demo::start(options, folder.path()).await?;

    // On a thread of its own, as its requests block and must not delay a signal.
    let (finish, finished) = oneshot::channel();
    std::thread::spawn(move || finish.send(demo.present()));
    let presented = async {
        if finished.await?? == Next::KeepServing {
            std::future::pending::<()>().await;
        }
        Ok(())
    };
    let outcome = tokio::select! {
        () = stop => Ok(()),
        outcome = presented => outcome,
        outcome = watch(&mut programs) => outcome,
    };
    match outcome {
        // Whoever read the output has seen enough, as with `| head`.
        Err(fault) if fault.downcast_ref::<io::Error>().is_some_and(|fault| fault.kind() == ErrorKind::BrokenPipe) => {
            Ok(())
        }
        Err(fault) => bail!("{fault:#}{}", programs.iter().map(Program::last_words).collect::<String>()),
        Ok(()) => Ok(()),
    }
}

struct Demo {
    options: Options,
    tour: Tour,
    gateway: SocketAddr,
    /// Absent with the user's issuer, as the page has only the demo's tokens.
    page: Option<SocketAddr>,
    log: PathBuf,
}

#[derive(PartialEq)]
enum Next {
    KeepServing,
    End,
}

impl Demo {
    async fn start(options: Options, folder: &Path) -> Result<(Self, [Program; 2])> {
        ensure!(options.postern.is_file(), "{} is missing: `make build` makes it", options.postern.display());
        let policies = folder.join("policies");
        let policy = place_policy(&options, &policies)?;

        // The ports of the two programs are held until the others are chosen, so that all differ.
        let (gateway_socket, gateway) = match options.port {
            Some(port) => listen(port).await.map_err(|fault| port_fault(port, &fault))?,
            None => listen_preferably(GATEWAY_PORT).await?,
        };
        let (policy_socket, policy_server) = listen(0).await?;
        let (page_socket, page) = listen_preferably(if options.port.is_some() { 0 } else { PAGE_PORT }).await?;
        let hub = match &options.hub {
            Some(own) => own.clone(),
            None => {
                let (socket, address) = listen(0).await?;
                tokio::spawn(axum::serve(socket, hub::start()?).into_future());
                url(address)
            }
        };
        // With the user's issuer, this one only signs the forged token that the tour shows being refused.
        let issuer_url = options.issuer.clone().unwrap_or_else(|| url(page));
        let issuer = Arc::new(Issuer::new(&issuer_url, &options.audience));
        if options.issuer.is_none() {
            tokio::spawn(axum::serve(page_socket, Arc::clone(&issuer).router(gateway.port())).into_future());
        }

        let mut init = Command::new(path::absolute(&options.postern)?);
        init.args(["init", "--upstream", &hub, "--issuer", &issuer_url, "--audience", &options.audience]);
        init.args(options.jwks_url.iter().flat_map(|url| ["--jwks-url", url]));
        init.args(["--policy-url", &format!("{}/{POLICY_NAME}", url(policy_server)), "--poll-seconds", "1"]);
        init.args(["--listen", &gateway.to_string(), "--cors-origin", &url(page), "--output"]).arg(folder);
        succeed(&mut init).context("HUB, ISSUER, JWKS_URL or AUDIENCE will not do")?;
        let (configuration, log) = (folder.join("envoy.yaml"), folder.join("envoy.log"));
        drop((gateway_socket, policy_socket));

        let mut serve = Command::new(path::absolute(&options.postern)?);
        serve.arg("serve").arg(policies).args(["--listen", &policy_server.to_string()]);
        // The user's shell may hold a credential, which this filter would not send.
        serve.arg("--public-policies");
        let mut envoy = Command::new(&options.envoy);
        envoy.arg("--config-path").arg(configuration).args(["--concurrency", "1", "--disable-hot-restart"]);
        envoy.args(["--log-level", "error", "--component-log-level", "wasm:info", "--log-format", "%T %l %v"]);
        let programs = [
            Program::start("Envoy", &envoy, log.clone())?,
            Program::start("postern serve", &serve, folder.join("serve.log"))?,
        ];

        let tour = Tour { screen: Screen::detect(), gateway: Client::new(gateway.port()), issuer, policy };
        let page = options.issuer.is_none().then_some(page);
        Ok((Self { options, tour, gateway, page, log }, programs))
    }

    fn present(&self) -> Result<Next> {
        let screen = &self.tour.screen;
        let hub = self.options.hub.as_deref().unwrap_or("a location hub that has no authorization of its own");
        screen.line(&format!("\nEnvoy and Postern, at {}, guard\n{hub}.", screen.accent(&url(self.gateway))))?;
        if self.options.port.is_none() && self.gateway.port() != GATEWAY_PORT {
            screen.line(
                &screen.faint(&format!("Port {GATEWAY_PORT} is taken. `make demo PORT=9000` chooses another.")),
            )?;
        }
        self.wait_until_ready()?;
        if self.options.is_stock() {
            self.tour.whole()?
        } else {
            self.tour.glance(self.options.issuer.is_none())?
        }
        self.invite()?;

        if self.options.serve || (io::stdin().is_terminal() && io::stdout().is_terminal()) {
            self.list_places()?;
            return Ok(Next::KeepServing);
        }
        screen.line("\nStopping, as this is not a terminal. `make demo SERVE=1` keeps serving.")?;
        Ok(Next::End)
    }

    /// No permission covers OPTIONS, so these never reach the hub. They get 503 until the policy and keys are in.
    fn wait_until_ready(&self) -> Result<()> {
        let token = self.tour.issuer.token(Caller::Admin);
        let mut deadline = Instant::now() + LISTEN_PATIENCE;
        for token in [None, Some(token.as_str())] {
            loop {
                let fault = match self.tour.gateway.send("OPTIONS", "/", token, None) {
                    Ok(response) if response.status != 503 => break,
                    Ok(response) => {
                        deadline = deadline.min(Instant::now() + FETCH_PATIENCE);
                        anyhow!("Postern cannot fetch the policy or the issuer's keys: {}", response.body)
                    }
                    Err(fault) => fault.context("Envoy does not listen"),
                };
                if Instant::now() > deadline {
                    return Err(fault);
                }
                sleep(Duration::from_millis(100));
            }
        }
        Ok(())
    }

    fn invite(&self) -> io::Result<()> {
        let Tour { screen, issuer, .. } = &self.tour;
        let curl = |variable: &str| {
            screen.line(&format!(
                "  curl -H \"Authorization: Bearer ${variable}\" {}/v2/providers/locations",
                url(self.gateway)
            ))
        };
        if self.options.issuer.is_some() {
            screen.heading("Try it, with a TOKEN from your issuer")?;
            return curl("TOKEN");
        }
        screen.heading("Try it")?;
        for (variable, caller) in [("ADMIN", Caller::Admin), ("DRIVER", Caller::Driver)] {
            screen.line(&format!("  {variable}={}", screen.faint(&issuer.token(caller))))?;
        }
        curl("ADMIN")?;
        curl("DRIVER")
    }

    fn list_places(&self) -> io::Result<()> {
        let screen = &self.tour.screen;
        screen.heading("Serving until Ctrl-C")?;
        if let Some(page) = self.page {
            screen.line(&format!("  Open the live floor plan  {}", screen.accent(&url(page))))?;
        }
        screen.line(&format!("  Edit the policy           {}", self.tour.policy.display()))?;
        screen.line(&format!("  See why Postern refuses   {}", self.log.display()))
    }
}

/// Puts the policy in the folder that is served, and returns the file to edit: a copy of the demo's, or the user's own.
fn place_policy(options: &Options, folder: &Path) -> Result<PathBuf> {
    fs::create_dir(folder)?;
    let served = folder.join(POLICY_NAME);
    let Some(own) = &options.policy else {
        fs::write(&served, STOCK_POLICY)?;
        return Ok(served);
    };
    succeed(Command::new(path::absolute(&options.postern)?).arg("check").arg(own)).context("POLICY does not load")?;
    std::os::unix::fs::symlink(path::absolute(own)?, served)?;
    Ok(own.clone())
}

fn succeed(command: &mut Command) -> Result<()> {
    let output = command.output()?;
    ensure!(output.status.success(), "\n\n{}", String::from_utf8_lossy(&output.stderr).trim_end());
    Ok(())
}

fn url(address: SocketAddr) -> String {
    format!("http://{address}")
}

async fn listen(port: u16) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    let address = socket.local_addr()?;
    Ok((socket, address))
}

async fn listen_preferably(port: u16) -> io::Result<(TcpListener, SocketAddr)> {
    match listen(port).await {
        Err(_) => listen(0).await,
        listening => listening,
    }
}

fn port_fault(port: u16, fault: &io::Error) -> anyhow::Error {
    let cause = if fault.kind() == ErrorKind::AddrInUse { "another program uses it".into() } else { fault.to_string() };
    anyhow!("cannot listen on port {port}: {cause}. Choose another PORT, or leave it out to get a free one")
}

/// Ends only when a program has.
async fn watch(programs: &mut [Program]) -> Result<()> {
    loop {
        programs.iter_mut().try_for_each(Program::ensure_running)?;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
