//! The tour: real requests through the gateway, each shown with its response and checked against the right one.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::screen::Screen;
use crate::client::{Client, Response};
use crate::issuer::{Caller, Issuer};

const GUEST: Option<Caller> = None;
const ADMIN: Option<Caller> = Some(Caller::Admin);
const DRIVER: Option<Caller> = Some(Caller::Driver);
const EXPIRED: Option<Caller> = Some(Caller::Expired);

const ALL_TAGS: &str = "agv-1, forklift-1, forklift-2, pallet-1, pallet-2";
const DRIVERS_TAGS: &str = "forklift-1, pallet-1";
const WHO_IS_ON_THE_DOCK: &str = "/v2/fences/dock/providers";
const EDIT_PATIENCE: Duration = Duration::from_secs(30);

pub struct Tour {
    pub screen: Screen,
    pub gateway: Client,
    pub issuer: Arc<Issuer>,
    pub policy: PathBuf,
}

impl Tour {
    /// With the demo's own hub, policy and issuer.
    pub fn whole(&self) -> Result<()> {
        self.screen.heading("Without a token, only what the policy opens to guests")?;
        self.expect(GUEST, "/health", 200)?;
        self.expect(GUEST, "/v2/providers", 401)?;

        self.screen.heading("The driver's token says that they own forklift-1 and pallet-1")?;
        self.expect(DRIVER, "/v2/providers/forklift-1", 200)?;
        self.expect(DRIVER, "/v2/providers/forklift-2", 403)?;
        self.expect(EXPIRED, "/v2/providers/forklift-1", 401)?;

        self.screen.heading("Lists and live streams are cut down to what the caller owns")?;
        let views = [(Caller::Admin, ALL_TAGS), (Caller::Driver, DRIVERS_TAGS)];
        for (caller, tags) in views {
            same(gist(&self.expect(Some(caller), "/v2/providers", 200)?).as_str(), tags)?;
        }
        for (caller, tags) in views {
            let seen = self.gateway.subscribe(&self.issuer.token(caller))?.tags()?.join(", ");
            self.screen.row(name(Some(caller)), "WebSocket location_updates", 101, &seen)?;
            same(seen.as_str(), tags)?;
        }

        self.screen.heading("Bodies are checked too: a driver reports only their own tags")?;
        self.report("forklift-1", 204)?;
        self.report("forklift-2", 403)?;

        self.screen.heading("An edit to the policy takes effect with no restart")?;
        self.edit_policy()
    }

    /// With a part that is the user's. It only reads, and expects only what holds under every policy.
    pub fn glance(&self, issuer_is_trusted: bool) -> Result<()> {
        self.screen.heading("A few reads, as your set-up answers them")?;
        self.show(GUEST, "/health")?;
        self.show(GUEST, "/v2/providers")?;
        if issuer_is_trusted {
            self.show(ADMIN, "/v2/providers")?;
            self.show(DRIVER, "/v2/providers")?;
            return self.expect(EXPIRED, "/v2/providers", 401).map(drop);
        }
        let forged = self.get(ADMIN, "/v2/providers")?;
        self.screen.row("forged", "GET /v2/providers", forged.status, &gist(&forged))?;
        same(forged.status, 401)
    }

    fn report(&self, tag: &str, status: u16) -> Result<()> {
        let batch = json!([{ "provider_id": tag, "position": { "type": "Point", "coordinates": [17.0, 17.75] } }]);
        let token = self.issuer.token(Caller::Driver);
        let response = self.gateway.send("PUT", "/v2/providers/locations", Some(&token), Some(&batch))?;
        let shown = format!("for {tag}{}{}", if response.body.is_empty() { "" } else { ": " }, gist(&response));
        self.screen.row("driver", "PUT /v2/providers/locations", response.status, &shown)?;
        same(response.status, status)
    }

    fn edit_policy(&self) -> Result<()> {
        self.expect(DRIVER, WHO_IS_ON_THE_DOCK, 403)?;
        let rule = format!("'{WHO_IS_ON_THE_DOCK}': [READ_ANY]");
        let edited =
            fs::read_to_string(&self.policy)?.replace("\n\nsupervisor:", &format!("\n  {rule}\n\nsupervisor:"));
        let draft = self.policy.with_file_name(".draft");
        fs::write(&draft, edited)?;
        fs::rename(&draft, &self.policy)?;

        let saved = Instant::now();
        while self.get(DRIVER, WHO_IS_ON_THE_DOCK)?.status == 403 && saved.elapsed() < EDIT_PATIENCE {
            sleep(Duration::from_millis(100));
        }
        let note = format!("added {rule}; {:.1} s later:", saved.elapsed().as_secs_f32());
        self.screen.line(&format!("{:10}{}", "", self.screen.faint(&note)))?;
        self.expect(DRIVER, WHO_IS_ON_THE_DOCK, 200).map(drop)
    }

    fn expect(&self, caller: Option<Caller>, path: &str, status: u16) -> Result<Response> {
        let response = self.show(caller, path)?;
        same(response.status, status)?;
        Ok(response)
    }

    fn show(&self, caller: Option<Caller>, path: &str) -> Result<Response> {
        let response = self.get(caller, path)?;
        self.screen.row(name(caller), &format!("GET {path}"), response.status, &gist(&response))?;
        Ok(response)
    }

    fn get(&self, caller: Option<Caller>, path: &str) -> Result<Response> {
        self.gateway.get(path, caller.map(|caller| self.issuer.token(caller)).as_deref())
    }
}

fn same<T: PartialEq + std::fmt::Display>(got: T, wanted: T) -> Result<()> {
    ensure!(got == wanted, "the last response should have been {wanted}, not {got}");
    Ok(())
}

fn name(caller: Option<Caller>) -> &'static str {
    match caller {
        None => "guest",
        Some(Caller::Admin) => "admin",
        Some(Caller::Driver) => "driver",
        Some(Caller::Supervisor) => "supervisor",
        Some(Caller::Expired) => "expired",
    }
}

/// A list's ids, an error's message, or else the body as it came.
fn gist(response: &Response) -> String {
    if let Ok(ids @ [_, ..]) = serde_json::from_str::<Vec<String>>(&response.body).as_deref() {
        return ids.join(", ");
    }
    let body: Value = serde_json::from_str(&response.body).unwrap_or_default();
    body.get("message").and_then(Value::as_str).unwrap_or(&response.body).to_owned()
}
