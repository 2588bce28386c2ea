//! Decides a request from the entries of its repository.

use std::collections::BTreeMap;
use std::rc::Rc;

use serde_json::Value;

use super::entry::{Entry, Holdings, Right, Triple};
use super::file::WhenNoRules;
use super::index::Index;
use super::operation::{Operation, rights_for};
use super::{MANAGEMENT, below};
use crate::authz::admin;
use crate::base::http::spelling::decoded_again;
use crate::base::http::{CleanPath, Response};
use crate::base::task::Pending;
use crate::base::text::Quoted;
use crate::identity::{self, Caller};
use crate::models::{AuthzRequest, Policy};
use crate::{Denial, Obligation, Permit, Reason, Rule};

pub struct WebTsmPolicy {
    pub(super) base_path: CleanPath,
    pub(super) when_no_rules: WhenNoRules,
    pub(super) disable_owner_check: bool,
    pub(super) authenticated_reads: Vec<CleanPath>,
    pub(super) operations: Vec<Operation>,
    /// By name in lower case.
    pub(super) repositories: BTreeMap<String, Repository>,
}

pub(super) struct Repository {
    pub name: Rc<str>,
    /// Each with its line.
    pub entries: Vec<(Entry, u32)>,
}

impl WebTsmPolicy {
    /// The file's entries that permit something.
    pub fn rules(&self) -> Vec<Rule> {
        let permits = |entry: &Entry| Right::ALL.iter().any(|it| entry.permits(*it));
        let rules = self.repositories.values().flat_map(|Repository { name, entries }| {
            entries
                .iter()
                .filter(|(entry, _)| permits(entry))
                .map(|(entry, line)| cite(name, &entry.claim, Some(*line)))
        });
        rules.collect()
    }

    pub(super) fn below_base<'s, 'a>(&self, path: &'s [&'a str]) -> Result<&'s [&'a str], Denial> {
        self.base_path.strip_from(path, str::eq_ignore_ascii_case)
    }

    async fn authorize(&self, authz: AuthzRequest<'_>) -> Result<Permit, Denial> {
        let (caller, segments) = (authz.caller.ok_or_else(Denial::no_token)?, authz.path.segments());
        let (method, path) = (authz.cx.request.method.as_str(), self.below_base(&segments)?);
        if below(&MANAGEMENT, path).is_some() {
            return admin::relay(authz).await;
        }
        if let Some([name, rest @ ..]) = below(&["repositories"], path) {
            if decoded_again(name).is_some() {
                return Err(Reason::AmbiguousPath.because("a second decoding would name another repository"));
            }
            let mut rule = None;
            for right in rights_for(&self.operations, method, rest)? {
                authz.cx.note(|| format!("this needs {right:?} in the repository {}", Quoted(name)));
                rule = rule.or(self.check(authz, caller, name, right)?);
            }
            return Ok(Permit::forward(rule));
        }
        let is_exactly = |words: &[&str]| below(words, path).is_some_and(<[_]>::is_empty);
        if method == "GET" && is_exactly(&["auth", "current-id"]) {
            return Ok(Permit { rule: None, then: Obligation::Reply(payload(authz, caller)) });
        }
        if matches!(method, "GET" | "HEAD") && self.authenticated_reads.iter().any(|open| is_exactly(&open.segments()))
        {
            authz.cx.note(|| "the path is one of `authenticated_reads`".into());
            return Ok(Permit::forward(None));
        }
        Err(Reason::NoRule.because("no rule covers this method and path"))
    }

    fn check(
        &self,
        authz: AuthzRequest<'_>,
        caller: &Caller,
        name: &str,
        right: Right,
    ) -> Result<Option<Rule>, Denial> {
        let key = name.to_ascii_lowercase();
        let listed = self.repositories.get(&key);
        let (shown, entries) = listed.map_or((name, &[][..]), |listed| (&listed.name, &listed.entries));
        let (held, mut nearest) = (Holdings::of(caller), None);
        let mut allowing = |claim: &Triple, has_right: bool, line| {
            let rule = cite(shown, claim, line);
            authz.cx.note(|| format!("{rule} applies, and has {right:?}: {has_right}"));
            nearest.get_or_insert_with(|| rule.clone());
            has_right.then_some(rule)
        };
        let mut applying = entries.iter().filter(|(entry, _)| held.has(&entry.claim));
        if let Some(rule) = applying.find_map(|(entry, line)| allowing(&entry.claim, entry.permits(right), Some(*line)))
        {
            return Ok(Some(rule));
        }
        let stored = authz.cx.authorizer.store.as_ref().map(|store| store.rules::<Index>()).transpose()?;
        let stored_rights = stored.as_ref().and_then(|index| index.of(&key));
        let mut applying = stored_rights.into_iter().flat_map(|rights| rights.applying(&held, right));
        if let Some(rule) = applying.find_map(|(claim, has_right)| allowing(claim, has_right, None)) {
            return Ok(Some(rule));
        }
        // The service may take another spelling of an odd name for a repository that has rules.
        let is_plain =
            listed.is_some() || name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        let has_no_rules = entries.is_empty() && stored_rights.is_none();
        if self.when_no_rules == WhenNoRules::ReadWrite && has_no_rules && is_plain && right != Right::Delete {
            authz.cx.note(|| "the repository has no entry, and `when_no_rules` is `read_write`".into());
            return Ok(None);
        }
        let reason = if nearest.is_some() { Reason::NoRight } else { Reason::NoRule };
        let denial = reason.because(format!("the caller lacks the right {right:?} in the repository {}", Quoted(name)));
        Err(Denial { rule: nearest, ..denial })
    }
}

impl Policy for WebTsmPolicy {
    fn decide<'a>(&'a self, authz: AuthzRequest<'a>) -> Pending<'a, Result<Permit, Denial>> {
        Box::pin(self.authorize(authz))
    }
}

fn cite(repository: &str, claim: &Triple, line: Option<u32>) -> Rule {
    Rule { role: repository.into(), name: claim.to_string().into(), line }
}

/// The token's payload byte for byte, or the claims where they came without a token.
fn payload(authz: AuthzRequest<'_>, caller: &Caller) -> Response {
    let config = &authz.cx.authorizer.config;
    let token = identity::find(&authz.cx.request, &config.token).ok().flatten();
    let signed =
        token.and_then(|found| identity::decode(&found.token, &config.limits).map(|(jws, _)| jws.payload).ok());
    let body = signed.unwrap_or_else(|| Value::Object(caller.claims.clone()).to_string().into());
    let mut response = Response::new(200, "application/json", body);
    response.headers.push("cache-control", "no-store");
    response
}
