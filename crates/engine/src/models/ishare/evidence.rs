//! Delegation evidence, and which needs it covers.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::Value;

use super::names::{is_foreign, last_part, short};
use super::needs::{ALL, Need};
use crate::base::{Denial, Reason, Rule, Time};

/// A consumer writes both its evidence and its request, and the work grows with their product.
const MAX_COMPARISONS: usize = 250_000;

/// An attribute that no evidence lists. A registry that permits it by name only repeats what it was asked.
pub(super) const UNLISTED: &str = "urn:postern:unlisted";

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
            let Some(depth) = optional(set, "maxDelegationDepth") else { continue };
            let policies = set.get("policies").filter(|_| !has_conditions(set)).and_then(Value::as_array);
            for (number, policy) in (1..).zip(policies.into_iter().flatten()) {
                let name = format!("set {set_number} policy {number}").into();
                let rule = Rule { role: role.clone(), name, line: None };
                permits.extend(PermitPolicy::read(policy, depth, rule));
            }
        }
        let mut by_identifier = BTreeMap::<_, Vec<_>>::new();
        for (index, permit) in permits.iter().enumerate() {
            for name in permit.target.resource().identifiers.iter().flat_map(|names| &names.0) {
                by_identifier.entry(name.clone()).or_default().push(index);
            }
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

    /// A policy that permits the whole of `need`. A foreign name could stand for any attribute, so the policy must
    /// list that name, or permit all attributes without exception.
    pub fn covering(&self, need: &Need, link: Link<'_>, made: &Comparisons) -> Result<Option<&Rule>, Denial> {
        if need.has_foreign_name() {
            let on_all = self.first_covering(&need.on(ALL), link, made)?;
            if on_all.is_some() || self.first_covering(&need.on(UNLISTED), link, made)?.is_some() {
                return Ok(on_all);
            }
        }
        self.first_covering(need, link, made)
    }

    fn first_covering(&self, need: &Need, link: Link<'_>, made: &Comparisons) -> Result<Option<&Rule>, Denial> {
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
    fn read(policy: &Value, depth: Option<f64>, rule: Rule) -> Option<Self> {
        let (rules, mut denied) = (policy.get("rules")?.as_array()?, Vec::new());
        let mut holders = ["", "/target", "/target/environment"].iter().filter_map(|path| policy.pointer(path));
        if rules.first()?.get("effect")? != "Permit" || holders.any(has_conditions) {
            return None;
        }
        for entry in rules {
            let target = optional::<Target>(entry, "target")?;
            // Whatever else a `Permit` has, such as `conditions` or a target, narrows it in a way that is not evaluated.
            let is_plain = entry.as_object()?.iter().all(|(name, member)| name == "effect" || is_blank(member));
            match entry.get("effect")?.as_str()? {
                "Permit" if is_plain => {}
                "Deny" => denied.push(target.unwrap_or_default().shortened(true)),
                _ => return None,
            }
        }
        Some(Self { rule, depth, target: optional::<Target>(policy, "target")??.shortened(false), denied })
    }

    /// For a need whose identifier this policy lists.
    fn covers(&self, need: &Need, link: Link<'_>, made: &Comparisons) -> Result<bool, Denial> {
        made.add(1)?;
        let resource = self.target.resource();
        let applies = self.depth.is_none_or(|depth| depth >= link.min_depth)
            && resource.kind.as_ref() == Some(&need.kind)
            && self.target.actions.as_ref().is_some_and(|actions| actions.has(ALL) || actions.has(need.action))
            && self.target.providers().is_none_or(|providers| providers.has(link.provider));
        if !applies {
            return Ok(false);
        }
        let is_listed = |name: &str| resource.attributes.as_ref().is_some_and(|permitted| permitted.has(name));
        let has_all = resource.attributes.is_none() || is_listed(ALL);
        if !has_all || need.has_foreign_name() {
            let is_held = |name: &&String| is_listed(name) || (has_all && !is_foreign(name));
            let held = need.attributes.iter().take_while(is_held).count();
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
    /// With names as needs have them. A `Deny` on a foreign name also covers the term that its end suggests.
    fn shortened(mut self, denies: bool) -> Self {
        if let Some(Resource { kind, attributes, .. }) = &mut self.resource {
            *kind = kind.as_deref().map(|kind| short(kind).to_owned());
            *attributes = attributes.as_ref().map(|given| {
                let names = given.0.iter().map(|name| short(name));
                let terms = names.clone().filter(|_| denies).map(last_part);
                names.chain(terms).map(str::to_owned).collect::<Vec<_>>().into()
            });
        }
        self
    }

    fn touches(&self, need: &Need, made: &Comparisons) -> Result<bool, Denial> {
        made.add(1)?;
        let overlaps = |denied: &Option<Names>, needed: &str| {
            denied.as_ref().is_none_or(|denied| denied.means_all() || needed == ALL || denied.has(needed))
        };
        let Resource { kind, identifiers, attributes } = self.resource();
        let is_its_kind = |kind: &String| {
            kind.is_empty() || kind == ALL || need.kind == ALL || last_part(kind) == last_part(&need.kind)
        };
        let applies = overlaps(&self.actions, need.action) && overlaps(identifiers, &need.identifier);
        if !applies || !kind.as_ref().is_none_or(is_its_kind) {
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

    fn resource(&self) -> &Resource {
        self.resource.as_ref().unwrap_or(&Resource { kind: None, identifiers: None, attributes: None })
    }

    fn providers(&self) -> Option<&Names> {
        self.environment.as_ref()?.service_providers.as_ref()
    }

    fn weight(&self) -> usize {
        let Resource { kind, identifiers, attributes } = self.resource();
        let lists = [identifiers, attributes, &self.actions].into_iter().flatten().chain(self.providers());
        let names = lists.flat_map(|names| &names.0).chain(kind);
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
            let cause = format!("judging this by its evidence takes more than {MAX_COMPARISONS} comparisons");
            return Err(Reason::BodyTooLarge.because(format!("{cause}; send less at once")));
        }
        Ok(())
    }
}

/// A member that may be absent or null. The outer `None` means that it is malformed.
fn optional<'a, T: Deserialize<'a>>(object: &'a Value, name: &str) -> Option<Option<T>> {
    Option::deserialize(object.get(name).unwrap_or(&Value::Null)).ok()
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
