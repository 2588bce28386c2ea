//! Delegation evidence, and which needs it covers.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::Value;

use super::needs::{ALL, Need};
use crate::base::{Denial, Reason, Rule, Time};

/// A consumer writes both its evidence and its request, and the work grows with their product.
const MAX_COMPARISONS: usize = 250_000;

/// The memory of a name besides its text, and of a policy or a rule besides its names.
const NAME_BYTES: usize = 48;
const TARGET_BYTES: usize = 256;

/// Counts how often one request has had a name looked up in evidence.
#[derive(Default)]
pub(super) struct Comparisons(Cell<usize>);

/// One step of delegation.
#[derive(Clone, Copy)]
pub(super) struct Link<'a> {
    pub from: &'a str,
    pub to: &'a str,
    pub provider: &'a str,
    /// The depth that a policy set must allow, where it names one.
    pub min_depth: f64,
}

pub(super) struct Evidence {
    pub issuer: String,
    subject: String,
    starts: Time,
    pub ends: Time,
    pub permits: Vec<PermitPolicy>,
    /// For each identifier, the indices in `permits` of those that list it.
    by_identifier: BTreeMap<String, Vec<usize>>,
}

/// A well-formed policy whose first rule is a `Permit` without conditions.
pub(super) struct PermitPolicy {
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
    actions: Option<Names>,
    environment: Option<Environment>,
}

#[derive(Deserialize)]
struct Resource {
    #[serde(rename = "type")]
    kind: Option<String>,
    identifiers: Option<Names>,
    attributes: Option<Names>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Environment {
    service_providers: Option<Names>,
}

/// Sorted.
#[derive(Deserialize)]
#[serde(from = "Vec<String>")]
struct Names(Vec<String>);

impl Evidence {
    /// `None` where the whole is malformed. A malformed set or policy voids only itself.
    pub fn read(evidence: &Value) -> Option<Self> {
        let text = |value: &Value| value.as_str().map(str::to_owned);
        let (issuer, subject) =
            (text(evidence.get("policyIssuer")?)?, text(evidence.get("target")?.get("accessSubject")?)?);
        let (mut permits, role) = (Vec::new(), Arc::<str>::from(subject.as_str()));
        for (set_number, set) in (1..).zip(evidence.get("policySets")?.as_array()?) {
            let Ok(depth) = Option::<f64>::deserialize(set.get("maxDelegationDepth").unwrap_or(&Value::Null)) else {
                continue;
            };
            let policies = set.get("policies").filter(|_| !has_conditions(set)).and_then(Value::as_array);
            for (number, policy) in (1..).zip(policies.into_iter().flatten()) {
                let rule = || Rule {
                    role: role.clone(),
                    name: format!("set {set_number} policy {number}").into(),
                    line: None,
                };
                permits.extend(PermitPolicy::read(policy, depth, rule));
            }
        }
        let mut by_identifier = BTreeMap::<_, Vec<_>>::new();
        for (index, permit) in permits.iter().enumerate() {
            let listed = permit.target.resource.as_ref().and_then(|resource| resource.identifiers.as_ref());
            listed
                .iter()
                .flat_map(|names| &names.0)
                .for_each(|name| by_identifier.entry(name.clone()).or_default().push(index));
        }
        let time = |name| evidence.get(name)?.as_f64().map(Time);
        Some(Self { issuer, subject, starts: time("notBefore")?, ends: time("notOnOrAfter")?, permits, by_identifier })
    }

    /// About the bytes that this holds on to.
    pub fn weight(&self) -> usize {
        let targets = self.permits.iter().flat_map(|permit| permit.denied.iter().chain([&permit.target]));
        let listed =
            self.by_identifier.iter().map(|(name, indices)| name.len() + 2 * NAME_BYTES + size_of_val(&**indices));
        self.issuer.len() + 2 * self.subject.len() + targets.map(Target::weight).chain(listed).sum::<usize>()
    }

    /// Why this says nothing of `link` now.
    pub fn mismatch(&self, link: Link<'_>, now: Time, clock_skew: f64) -> Option<&'static str> {
        if (self.issuer.as_str(), self.subject.as_str()) != (link.from, link.to) {
            return Some("the evidence is about other parties");
        }
        (now + clock_skew < self.starts || now >= self.ends).then_some("the evidence is not valid now")
    }

    /// A policy that permits the whole of `need`.
    pub fn covering(&self, need: &Need, link: Link<'_>, made: &Comparisons) -> Result<Option<&Rule>, Denial> {
        let mut first: Option<usize> = None;
        for identifier in [&need.identifier, ALL] {
            for index in self.by_identifier.get(identifier).into_iter().flatten().copied() {
                if first.is_some_and(|first| first <= index) {
                    break;
                }
                if self.permits.get(index).map(|permit| permit.covers(need, link, made)).transpose()? == Some(true) {
                    first = Some(index);
                }
            }
        }
        Ok(first.and_then(|index| self.permits.get(index)).map(|permit| &permit.rule))
    }
}

impl PermitPolicy {
    fn read(policy: &Value, depth: Option<f64>, rule: impl FnOnce() -> Rule) -> Option<Self> {
        let Policy { target, rules } = Policy::deserialize(policy).ok()?;
        // Whatever else a `Permit` has, such as `conditions` or a target, narrows it in a way that is not evaluated.
        let is_narrowed = |rule: &Value| {
            let mut members = rule.as_object().into_iter().flatten();
            rule.get("effect").is_some_and(|effect| effect == "Permit")
                && members.any(|(name, member)| name != "effect" && !is_blank(member))
        };
        let mut holders = ["", "/target", "/target/environment"].iter().filter_map(|path| policy.pointer(path));
        if rules.first()?.effect != Effect::Permit
            || policy.get("rules")?.as_array()?.iter().any(|rule| !rule.is_object() || is_narrowed(rule))
            || holders.any(has_conditions)
        {
            return None;
        }
        let denied =
            rules.into_iter().filter(|rule| rule.effect == Effect::Deny).map(|rule| rule.target.unwrap_or_default());
        Some(Self { rule: rule(), depth, target, denied: denied.collect() })
    }

    /// For a need whose identifier this policy lists.
    fn covers(&self, need: &Need, link: Link<'_>, made: &Comparisons) -> Result<bool, Denial> {
        made.add(1)?;
        let Target { resource: Some(resource), actions: Some(actions), environment } = &self.target else {
            return Ok(false);
        };
        let providers = environment.as_ref().and_then(|environment| environment.service_providers.as_ref());
        let applies = self.depth.is_none_or(|depth| depth >= link.min_depth)
            && resource.kind.as_ref() == Some(&need.kind)
            && (actions.has(ALL) || actions.has(need.action))
            && providers.is_none_or(|providers| providers.has(link.provider));
        if !applies {
            return Ok(false);
        }
        if let Some(permitted) = resource.attributes.as_ref().filter(|permitted| !permitted.has(ALL)) {
            let held = need.attributes.iter().take_while(|name| permitted.has(name)).count();
            made.add(held)?;
            if held < need.attributes.len() {
                return Ok(false);
            }
        }
        for denied in &self.denied {
            if denied.touches(need, made)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Target {
    fn touches(&self, need: &Need, made: &Comparisons) -> Result<bool, Denial> {
        made.add(1)?;
        let overlaps = |denied: &Option<Names>, needed: &str| {
            denied.as_ref().is_none_or(|denied| denied.means_all() || needed == ALL || denied.has(needed))
        };
        let Some(Resource { kind, identifiers, attributes }) = &self.resource else {
            return Ok(overlaps(&self.actions, need.action));
        };
        let is_its_kind = |kind: &String| kind.is_empty() || kind == ALL || need.kind == ALL || *kind == need.kind;
        if !(overlaps(&self.actions, need.action)
            && kind.as_ref().is_none_or(is_its_kind)
            && overlaps(identifiers, &need.identifier))
        {
            return Ok(false);
        }
        let Some(denied) = attributes.as_ref().filter(|denied| !denied.means_all() && need.attributes != [ALL]) else {
            return Ok(true);
        };
        // Both are sorted, so go through the shorter.
        let mut lists = [&denied.0, &need.attributes];
        lists.sort_by_key(|list| list.len());
        let [shorter, longer] = lists;
        made.add(shorter.len())?;
        Ok(shorter.iter().any(|name| longer.binary_search(name).is_ok()))
    }

    fn weight(&self) -> usize {
        let (resource, environment) = (self.resource.iter(), self.environment.iter());
        let lists = resource.clone().flat_map(|resource| [&resource.identifiers, &resource.attributes]);
        let lists = lists.chain([&self.actions]).chain(environment.map(|environment| &environment.service_providers));
        let names = lists.flatten().flat_map(|names| &names.0).chain(resource.flat_map(|resource| &resource.kind));
        TARGET_BYTES + names.map(|name| name.len() + NAME_BYTES).sum::<usize>()
    }
}

impl Names {
    fn has(&self, name: &str) -> bool {
        self.0.binary_search_by(|listed| listed.as_str().cmp(name)).is_ok()
    }

    /// In a `Deny`.
    fn means_all(&self) -> bool {
        self.0.is_empty() || self.has(ALL)
    }
}

impl From<Vec<String>> for Names {
    fn from(mut names: Vec<String>) -> Self {
        names.sort_unstable();
        names.dedup();
        Self(names)
    }
}

impl Comparisons {
    fn add(&self, more: usize) -> Result<(), Denial> {
        self.0.set(self.0.get() + more);
        if self.0.get() > MAX_COMPARISONS {
            let message = format!(
                "judging this by its evidence takes more than {MAX_COMPARISONS} comparisons; send less at once"
            );
            return Err(Reason::BodyTooLarge.because(message));
        }
        Ok(())
    }
}

/// iSHARE 3.0 leaves them to the provider to evaluate, which the filter cannot do.
fn has_conditions(holder: &Value) -> bool {
    holder.get("conditions").is_some_and(|conditions| !is_blank(conditions))
}

/// Registries write out members that are not set.
fn is_blank(value: &Value) -> bool {
    match value {
        Value::Null => true,
        Value::Array(items) => items.is_empty(),
        Value::Object(members) => members.values().all(Value::is_null),
        _ => false,
    }
}
