//! Decides a request: each link from the provider to the caller must cover every need.

use std::rc::Rc;

use serde_json::Value;

use super::config::{IshareConfig, Registry};
use super::evidence::{Comparisons, Evidence, Link};
use super::file::OnFile;
use super::needs::{self, Access, Need};
use super::network::Client;
use super::stored::LookUp;
use super::typed::TypeCheck;
use super::{names, stored};
use crate::authz::{AuthzRequest, Obligation, Permit, Verdict, ask_for_filterable_response};
use crate::base::{Denial, Quoted, Reason, Rule, Url};
use crate::identity::Caller;
use crate::models::ngsi::Trust;

pub(super) struct Decider<'a> {
    /// Where it has evidence, no registry is asked.
    pub on_file: &'a OnFile,
    pub client: Client<'a>,
}

/// Where a link's evidence is.
enum Source<'a> {
    Token(&'a Value),
    Named(Box<Registry>),
    ProvidersRegistry,
}

impl Decider<'_> {
    pub async fn authorize(self, request: AuthzRequest<'_>) -> Verdict {
        let (cx, caller) = (request.cx, request.caller.ok_or_else(Denial::no_token)?);
        let config = &self.client.model.config;
        let provider = self.on_file.provider.as_ref().or(config.jws.identifier.as_ref());
        let provider =
            provider.or(self.on_file.evidence.first().map(|evidence| &evidence.issuer)).map_or("", String::as_str);
        // Evidence names a user as their token does.
        let subject = caller.subject().unwrap_or_default();
        let issuer = caller.issuer().unwrap_or(provider);
        let link = |from, to, min_depth| Link { from, to, provider, min_depth };
        let (user_link, providers_link) = match user_source(caller, config)? {
            Some(source) => {
                let min_depth = if config.allow_delegation_depth_zero { 0.0 } else { 1.0 };
                (Some((link(issuer, subject, f64::MIN), source)), link(provider, issuer, min_depth))
            }
            None if issuer == provider => (None, link(provider, subject, f64::MIN)),
            None => return Err(Reason::NoRight.because("a token without evidence must be the provider's own")),
        };
        let (tenant, trust) = (stored::tenant(cx, config)?, config.known_contexts(&cx.request.headers, None)?.trust);
        let (needs, access) = needs::of(request, config, tenant).await?;
        needs.iter().for_each(|need| cx.note(|| format!("this needs {need}")));
        let providers_link = (providers_link.to != provider).then_some((providers_link, Source::ProvidersRegistry));
        let mut rule = None;
        for (link, source) in user_link.into_iter().chain(providers_link) {
            rule = self.check_link(link, source, &needs).await?;
        }
        // The provider itself needs no policy, and must be able to remove an entity of the wrong type.
        let access = if rule.is_some() { access } else { Access::Other };
        Ok(Permit { obligation: self.check_types(needs, access, tenant, trust).await?, rule })
    }

    /// Sees to it that the entities have the types that were judged, by a look-up or else by the response.
    async fn check_types(
        &self,
        needs: Vec<Need>,
        access: Access,
        tenant: &str,
        trust: Trust,
    ) -> Result<Obligation, Denial> {
        let (cx, contexts) = (self.client.cx, &self.client.model.config.contexts);
        // Only a response whose headers are held can become a 403. Without its context, it has a type only as an IRI.
        let is_held = || cx.env.hold_headers && cx.env.platform.capabilities().controls_responses;
        let response_will_do = || is_held() && (contexts.is_empty() || trust == Trust::Listed);
        let looks_up = access == Access::Write || (access == Access::Read && !response_will_do());
        if let Some(broker) = stored::broker(cx, tenant).filter(|_| looks_up) {
            match (Box::pin(stored::check_types(&broker, &needs, contexts)).await?, access) {
                (LookUp::OfJudgedType, _) => return Ok(Obligation::Forward),
                (LookUp::Unreadable, Access::Write) => {
                    let denial = Reason::NoRight.because("the stored type of an entity cannot be read");
                    return Err(denial.hint("if the entity is larger than `limits.policy_bytes`, raise that"));
                }
                // A read may still find what the look-up did not, so its response is checked.
                _ => {}
            }
        }
        let mut kinds: Vec<_> = needs.into_iter().map(|need| need.kind).collect();
        kinds.dedup();
        // The broker selects by a foreign type, but may give it under a name that only it knows.
        if matches!(access, Access::Other | Access::Write) || kinds.iter().any(|kind| names::is_foreign(kind)) {
            return Ok(Obligation::Forward);
        }
        ask_for_filterable_response(cx);
        Ok(Obligation::Check(Box::new(TypeCheck { kinds, is_query: access == Access::Query })))
    }

    /// Returns the policy that covers the first need.
    async fn check_link(&self, link: Link<'_>, source: Source<'_>, needs: &[Need]) -> Result<Option<Rule>, Denial> {
        let (cx, env) = (self.client.cx, &self.client.cx.env);
        let fetched = match (&source, &self.client.model.config.ar) {
            (Source::Token(evidence), _) => Evidence::read(evidence).map(Rc::new),
            _ if !self.on_file.evidence.is_empty() => None,
            (Source::Named(registry), _) => self.client.evidence(registry.server(), link, needs).await?,
            (Source::ProvidersRegistry, Some(own)) => self.client.evidence(own.server(), link, needs).await?,
            (Source::ProvidersRegistry, None) => {
                return Err(Reason::RegistryUnavailable.because("there is no evidence to judge by"));
            }
        };
        let on_file = self.on_file.evidence.iter().filter(|_| !matches!(source, Source::Token(_)));
        let (all, now) = (fetched.as_deref().into_iter().chain(on_file), env.platform.now());
        let mismatch = |evidence: &Evidence| evidence.mismatch(link, now, env.clock_skew);
        let made = Comparisons::default();
        let covering = |need, link| {
            let mut found = all.clone().filter(|it| mismatch(it).is_none()).map(|it| it.covering(need, link, &made));
            found.find_map(Result::transpose).transpose()
        };
        let mut first = None;
        for need in needs {
            let Some(rule) = covering(need, link)? else {
                let why = match all.clone().map(mismatch).min() {
                    None => "there is no well-formed evidence for this link",
                    Some(Some(why)) => why,
                    Some(None) if covering(need, Link { min_depth: f64::MIN, ..link })?.is_some() => {
                        "its `maxDelegationDepth` forbids passing the right on; see `allow_delegation_depth_zero`"
                    }
                    Some(None) if need.has_foreign_name() => {
                        "a name with a colon needs a policy that lists it, or that permits all attributes"
                    }
                    Some(None) => "no policy permits it without `conditions`, or a `Deny` touches it",
                };
                let (from, to) = (Quoted(link.from), Quoted(link.to));
                return Err(Reason::NoRight.because(format!("{from} has not granted {to} {need}")).hint(why));
            };
            cx.note(|| format!("from {}: {rule} covers {need}", Quoted(link.from)));
            first.get_or_insert(rule);
        }
        Ok(first.cloned())
    }
}

/// `None` for a machine's token.
fn user_source<'a>(caller: &'a Caller, config: &IshareConfig) -> Result<Option<Source<'a>>, Denial> {
    let is_given = |claim: &&Value| !claim.is_null() && claim.as_object().is_none_or(|members| !members.is_empty());
    let claim = |name| caller.claim(name).filter(is_given);
    match (claim("delegationEvidence"), claim("authorisationRegistry")) {
        (Some(evidence), _) => Ok(Some(Source::Token(evidence))),
        (None, Some(named)) => {
            trusted_registry(named, config).map(|it| Some(Source::Named(it.into()))).map_err(|why| {
                Reason::UntrustedRegistry.because("the token names a registry that is not trusted").hint(why)
            })
        }
        (None, None) => Ok(None),
    }
}

/// The token chooses whom the provider signs an assertion for, and where that and the access token are sent.
fn trusted_registry(named: &Value, config: &IshareConfig) -> Result<Registry, &'static str> {
    const MALFORMED: &str = "`authorisationRegistry` needs `identifier`, `token_endpoint` and `delegation_endpoint`";
    let text = |name| named.get(name).and_then(Value::as_str).filter(|text| !text.is_empty()).ok_or(MALFORMED);
    let url = |name| text(name)?.parse::<Url>();
    let (identifier, token_endpoint, delegation_endpoint) =
        (text("identifier")?, url("token_endpoint")?, url("delegation_endpoint")?);
    let entry_for = |url: &Url| {
        let mut listed = config.trusted_registries.iter().filter(|entry| entry.origin().shares_origin(url));
        let entry = listed.find(|entry| entry.pin().is_none_or(|pin| pin == identifier));
        entry.ok_or("`trusted_registries` has no such entry")
    };
    let are_pinned = entry_for(&token_endpoint)?.pin().and(entry_for(&delegation_endpoint)?.pin()).is_some();
    if !token_endpoint.shares_origin(&delegation_endpoint) && !are_pinned {
        return Err("one registry's access token would go to another; pin both origins to one `identifier`");
    }
    let own = config.ar.iter().map(Registry::server).chain(config.satellite.server());
    let namesakes: Vec<_> = own.filter(|own| own.identifier == identifier).map(|own| own.token_endpoint).collect();
    // An assertion whose audience is the provider is also the provider's token for itself, which may do anything.
    let is_taken = !namesakes.is_empty() || config.jws.identifier.as_deref() == Some(identifier);
    if is_taken && !namesakes.contains(&&token_endpoint) {
        return Err("it borrows the identifier of the provider, its registry or the satellite");
    }
    Ok(Registry { identifier: identifier.to_owned(), host: None, token_endpoint, delegation_endpoint })
}
