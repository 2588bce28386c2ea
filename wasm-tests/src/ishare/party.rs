//! A stand-in for a registry or the satellite, which checks all that it is sent.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex, mpsc};

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::{PROVIDER, pki};
use crate::{Mock, Received, Reply, merge, now};

pub struct Party {
    pub identifier: &'static str,
    pub server: Mock,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    identifier: &'static str,
    /// As a case's `provider_registry`.
    script: Value,
    access_tokens: HashSet<String>,
    assertion_ids: HashSet<String>,
    faults: Vec<String>,
}

impl Party {
    pub fn start(identifier: &'static str) -> Self {
        let state = Arc::new(Mutex::new(State { identifier, ..State::default() }));
        let party = Self { identifier, server: Mock::replying(Reply::status(500)), state };
        party.behave();
        party
    }

    /// Responds properly from now on, after a test has had `server` do otherwise.
    pub fn behave(&self) {
        drop(self.behave_later());
    }

    /// Responds properly, but not before the result is dropped.
    #[must_use]
    pub fn behave_later(&self) -> mpsc::Sender<()> {
        let state = self.state.clone();
        self.server.handle_later(move |request| {
            let mut state = state.lock().unwrap();
            state.respond(request).unwrap_or_else(|fault| {
                state.faults.push(format!("{fault} in {request:?}"));
                Reply::status(422)
            })
        })
    }

    /// `holds`, `answer`, `signing` and `signer`, as in the case file, and the satellite's `parties`.
    pub fn follow(&self, script: Value) {
        self.state.lock().unwrap().script = script;
    }

    /// Its block of the configuration, with this `endpoint` beside the token's.
    pub fn settings(&self, endpoint: &str) -> Value {
        let url = |path: &str| self.server.url(path);
        json!({ "identifier": self.identifier, "host": url(""), "token_endpoint": url("/token"), format!("{endpoint}_endpoint"): url(&format!("/{endpoint}")) })
    }
}

impl Drop for Party {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.state.lock().unwrap().faults, [""; 0], "{} got calls of the wrong shape", self.identifier);
        }
    }
}

impl State {
    fn respond(&mut self, request: &Received) -> Result<Reply, &'static str> {
        let media_type = request.header("content-type").unwrap_or_default();
        if request.path().ends_with("/token") {
            let is_form = request.method == "POST" && media_type == "application/x-www-form-urlencoded";
            return if is_form { self.grant_access(&request.body) } else { Err("no form") };
        }
        let token =
            request.header("authorization").and_then(|value| value.strip_prefix("Bearer ")).ok_or("no access token")?;
        if self.script["answer"] == "expire-token" {
            self.script["answer"].take();
            self.access_tokens.remove(token);
        }
        if !self.access_tokens.contains(token) {
            return Ok(Reply::json(401, &json!({ "error": "invalid_token" })));
        }
        match (request.method.as_str(), request.path().rsplit('/').next().unwrap(), media_type) {
            ("GET", "trusted_list", _) => {
                Ok(self.signed("trusted_list_token", json!({ "trusted_list": pki::trusted_list() })))
            }
            ("GET", "parties", _) => self.parties(request.target.split_once("?eori=").ok_or("no `eori`")?.1),
            ("POST", "delegation", "application/json") => {
                self.delegate(&serde_json::from_slice(&request.body).or(Err("no JSON"))?)
            }
            _ => Err("an unknown call"),
        }
    }

    /// In the form of FIWARE's satellite. The script's `parties` has changes to a party's entry, or `null` for none.
    fn parties(&self, identifier: &str) -> Result<Reply, &'static str> {
        let identifier = percent_decode_str(identifier).decode_utf8().or(Err("no text"))?;
        let adherence =
            json!({ "status": "Active", "start_date": "2021-09-27T00:00:00Z", "end_date": "2051-09-27T00:00:00Z" });
        let mut party = json!({ "party_id": identifier, "registrar_id": self.identifier, "adherence": adherence });
        let changes = self.script["parties"].get(&*identifier).cloned().unwrap_or(json!({}));
        let data = Vec::from_iter((!changes.is_null()).then(|| {
            merge(&mut party, changes);
            party
        }));
        Ok(self.signed("parties_token", json!({ "parties_info": { "count": data.len(), "data": data } })))
    }

    fn grant_access(&mut self, form: &[u8]) -> Result<Reply, &'static str> {
        let pairs = str::from_utf8(form).or(Err("no text"))?.split('&').filter_map(|pair| pair.split_once('='));
        let mut form: BTreeMap<_, _> =
            pairs.map(|(name, value)| (name, percent_decode_str(value).decode_utf8_lossy())).collect();
        let assertion = form.remove("client_assertion").ok_or("no assertion")?;
        let kind = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
        if json!(form)
            != json!({ "grant_type": "client_credentials", "scope": "iSHARE", "client_id": PROVIDER, "client_assertion_type": kind })
        {
            return Err("a wrong form");
        }
        let payload = URL_SAFE_NO_PAD.decode(assertion.split('.').nth(1).ok_or("no JWT")?).or(Err("no JWT"))?;
        let claims: Value = serde_json::from_slice(&payload).or(Err("no JWT"))?;
        let (issued, id) = (claims["iat"].as_i64().ok_or("no whole iat")?, claims["jti"].as_str().ok_or("no jti")?);
        let expected = json!({ "iss": PROVIDER, "sub": PROVIDER, "aud": self.identifier, "iat": issued, "exp": issued + 30, "jti": id });
        // RS256 gives one signature for one text, so this checks the header, the claims and the signature at once.
        if assertion != pki::sign(PROVIDER, "", &expected)
            || (now() - issued).abs() > 90
            || !self.assertion_ids.insert(id.into())
        {
            return Err("a wrong or repeated assertion");
        }
        let token = format!("access-{id}");
        self.access_tokens.insert(token.clone());
        Ok(Reply::json(200, &json!({ "access_token": token, "token_type": "Bearer", "expires_in": 3600 })))
    }

    fn delegate(&self, body: &Value) -> Result<Reply, &'static str> {
        let mask = &body["delegationRequest"];
        let asked = mask["policySets"][0]["policies"]
            .as_array()
            .filter(|policies| !policies.is_empty())
            .ok_or("no policies")?;
        let rebuilt = asked.iter().map(rebuilt).collect::<Option<Vec<_>>>().ok_or("a malformed policy")?;
        let (from, to) = (mask["policyIssuer"].as_str(), mask["target"]["accessSubject"].as_str());
        if *body
            != json!({ "delegationRequest": { "policyIssuer": from, "target": { "accessSubject": to }, "policySets": [{ "policies": rebuilt }] } })
        {
            return Err("a mask with other members");
        }
        let mut evidence = self.script["holds"].clone();
        match self.script["answer"].as_str().unwrap_or("mask") {
            "error" => return Ok(Reply::status(500).body("the registry's own words")),
            "stored" => {}
            _ if (evidence["policyIssuer"].as_str(), evidence["target"]["accessSubject"].as_str()) != (from, to) => {
                return Ok(Reply::status(404).body("the registry's own words"));
            }
            _ => evidence["policySets"]
                .as_array_mut()
                .unwrap()
                .iter_mut()
                .for_each(|set| set["policies"] = with_effects(asked, set)),
        }
        Ok(self.signed("delegation_token", json!({ "delegationEvidence": evidence })))
    }

    fn signed(&self, member: &str, mut claims: Value) -> Reply {
        let party = if self.script["signer"] == "other" { "EU.EORI.NLOTHER" } else { self.identifier };
        merge(
            &mut claims,
            json!({ "iss": party, "sub": party, "aud": "an account number", "iat": now(), "exp": now() + 120 }),
        );
        Reply::json(
            200,
            &json!({ member: pki::sign(party, self.script["signing"].as_str().unwrap_or_default(), &claims) }),
        )
    }
}

/// A policy of a mask with only what Keyrock takes: no further member, empty list or repeat.
fn rebuilt(policy: &Value) -> Option<Value> {
    let list = |list: &Value| {
        let names: Vec<_> =
            list.as_array()?.iter().map(|name| name.as_str().map(str::to_owned)).collect::<Option<_>>()?;
        (!names.is_empty() && names.iter().collect::<HashSet<_>>().len() == names.len()).then_some(names)
    };
    let (target, resource) = (&policy["target"], &policy["target"]["resource"]);
    let resource = json!({ "type": resource["type"].as_str()?, "identifiers": list(&resource["identifiers"])?, "attributes": list(&resource["attributes"])? });
    let target = json!({ "resource": resource, "actions": list(&target["actions"])?, "environment": { "serviceProviders": [PROVIDER] } });
    Some(json!({ "target": target, "rules": [{ "effect": "Permit" }] }))
}

/// The mask's policies, each with the effect that the stored `set` gives it.
fn with_effects(asked: &[Value], set: &Value) -> Value {
    let includes = |stored: &Value, asked: &Value| {
        let has =
            |name: &Value| stored.as_array().is_none_or(|stored| stored.contains(name) || stored.contains(&json!("*")));
        asked.as_array().unwrap().iter().all(has)
    };
    let covers = |stored: &Value, asked: &Value| {
        let lists = ["/resource/identifiers", "/resource/attributes", "/actions", "/environment/serviceProviders"];
        stored["resource"]["type"] == asked["resource"]["type"]
            && lists
                .iter()
                .all(|list| includes(stored.pointer(list).unwrap_or(&Value::Null), asked.pointer(list).unwrap()))
    };
    let with_effect = |policy: &Value| {
        let mut stored = set["policies"].as_array().unwrap().iter();
        let permits =
            stored.any(|it| it["rules"] == json!([{ "effect": "Permit" }]) && covers(&it["target"], &policy["target"]));
        json!({ "target": policy["target"], "rules": [{ "effect": if permits { "Permit" } else { "Deny" } }] })
    };
    asked.iter().map(with_effect).collect()
}
