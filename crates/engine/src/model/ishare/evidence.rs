//! Delegation evidence, and which needs it covers.

use serde::Deserialize;
use serde_json::Value;

use super::needs::{ALL, Need};
use crate::{Rule, Time};

/// One step of delegation.
#[derive(Clone, Copy)]
pub(super) struct Link<'a> {
    pub from: &'a str,
    pub to: &'a str,
    pub provider: &'a str,
    /// The depth that a policy set must allow, where it names one.
    pub least_depth: f64,
}

pub(super) struct Evidence {
    pub issuer: String,
    subject: String,
    starts: Time,
    pub ends: Time,
    pub grants: Vec<Grant>,
}

/// A well-formed policy whose first rule is `Permit`.
pub(super) struct Grant {
    pub rule: Rule,
    depth: Option<f64>,
    target: Target,
    denied: Vec<Target>,
}

#[derive(Deserialize)]
struct Policy {
    target: Target,
    rules: Vec<PolicyRule>,
}

#[derive(Deserialize)]
struct PolicyRule {
    effect: Effect,
    target: Option<Target>,
}

#[derive(Deserialize, PartialEq)]
enum Effect {
    Permit,
    Deny,
}

#[derive(Default, Deserialize)]
struct Target {
    resource: Option<Resource>,
    actions: Option<Vec<String>>,
    environment: Option<Environment>,
}

#[derive(Deserialize)]
struct Resource {
    #[serde(rename = "type")]
    kind: Option<String>,
    identifiers: Option<Vec<String>>,
    attributes: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Environment {
    service_providers: Option<Vec<String>>,
}

impl Evidence {
    /// `None` where the whole is malformed. A malformed set or policy voids only itself.
    pub fn read(evidence: &Value) -> Option<Self> {
        let text = |value: &Value| value.as_str().map(str::to_owned);
        let (issuer, subject) =
            (text(evidence.get("policyIssuer")?)?, text(evidence.get("target")?.get("accessSubject")?)?);
        let mut grants = Vec::new();
        for (set_number, set) in (1..).zip(evidence.get("policySets")?.as_array()?) {
            let Ok(depth) = Option::<f64>::deserialize(set.get("maxDelegationDepth").unwrap_or(&Value::Null)) else {
                continue;
            };
            for (number, policy) in (1..).zip(set.get("policies").and_then(Value::as_array).into_iter().flatten()) {
                let rule = Rule {
                    role: subject.as_str().into(),
                    name: format!("set {set_number} policy {number}").into(),
                    line: None,
                };
                grants.extend(Grant::read(policy, depth, rule));
            }
        }
        let time = |name| evidence.get(name)?.as_f64().map(Time);
        Some(Self { issuer, subject, starts: time("notBefore")?, ends: time("notOnOrAfter")?, grants })
    }

    /// Why this says nothing of `link` now.
    pub fn mismatch(&self, link: Link<'_>, now: Time, clock_skew: f64) -> Option<&'static str> {
        if (self.issuer.as_str(), self.subject.as_str()) != (link.from, link.to) {
            return Some("the evidence is about other parties");
        }
        (now + clock_skew < self.starts || now >= self.ends).then_some("the evidence is not valid now")
    }

    pub fn covering(&self, need: &Need, link: Link<'_>) -> Option<&Rule> {
        let is_deep_enough = |grant: &&Grant| grant.depth.is_none_or(|depth| depth >= link.least_depth);
        self.grants
            .iter()
            .filter(is_deep_enough)
            .find(|grant| grant.permits(need, link.provider))
            .map(|grant| &grant.rule)
    }
}

impl Grant {
    fn read(policy: &Value, depth: Option<f64>, rule: Rule) -> Option<Self> {
        let Policy { target, rules } = Policy::deserialize(policy).ok()?;
        if rules.first()?.effect != Effect::Permit {
            return None;
        }
        let denied =
            rules.into_iter().filter(|rule| rule.effect == Effect::Deny).map(|rule| rule.target.unwrap_or_default());
        Some(Self { rule, depth, target, denied: denied.collect() })
    }

    fn permits(&self, need: &Need, provider: &str) -> bool {
        let Target { resource: Some(resource), actions: Some(actions), environment } = &self.target else {
            return false;
        };
        let holds = |granted: &[String], name: &str| granted.iter().any(|it| it == ALL || it == name);
        let providers = environment.as_ref().and_then(|environment| environment.service_providers.as_ref());
        resource.kind.as_ref() == Some(&need.kind)
            && resource.identifiers.as_ref().is_some_and(|granted| holds(granted, &need.identifier))
            && resource
                .attributes
                .as_ref()
                .is_none_or(|granted| need.attributes.iter().all(|name| holds(granted, name)))
            && holds(actions, need.action)
            && providers.is_none_or(|providers| providers.iter().any(|it| it == provider))
            && !self.denied.iter().any(|denied| denied.touches(need))
    }
}

impl Target {
    fn touches(&self, need: &Need) -> bool {
        let overlaps = |denied: Option<&[String]>, needed: &str| {
            let denied = denied.unwrap_or_default();
            denied.is_empty() || needed == ALL || denied.iter().any(|it| it == ALL || it == needed)
        };
        let touches_resource = |Resource { kind, identifiers, attributes }: &Resource| {
            overlaps(kind.as_ref().filter(|kind| !kind.is_empty()).map(std::slice::from_ref), &need.kind)
                && overlaps(identifiers.as_deref(), &need.identifier)
                && need.attributes.iter().any(|name| overlaps(attributes.as_deref(), name))
        };
        overlaps(self.actions.as_deref(), need.action) && self.resource.as_ref().is_none_or(touches_resource)
    }
}
