//! Decides a request by its method and path, and hands its items to [`Entitlements`].

use std::fmt::Display;
use std::rc::Rc;
use std::sync::Arc;

use super::entitlements::Entitlement;
use super::ids::{OWNER, Ownership};
use super::{
    Endpoint, EndpointKind, Entitlements, Operation, PathRule, PathVariant, Permission, Role, RuleSet, Scope, Segment,
    Verb,
};
use crate::authz::{Extent, ListFilter, Obligation, Permit, RequestContext, Verdict, ask_for_filterable_response};
use crate::base::{Denial, Parameter, Quoted, Reason, Request, decoded_again};
use crate::identity::Caller;
use crate::stream::{Item, ItemAction, Shape};

/// A policy, asked about one caller.
#[derive(Clone, Copy)]
pub struct Evaluator<'a> {
    pub policy: &'a RuleSet,
    pub caller: Option<&'a Rc<Caller>>,
    /// Takes the steps of an explanation.
    pub notes: Option<&'a RequestContext>,
}

/// The items that are left to judge once rules have allowed a path: a read's response, or a write's body.
pub struct Inspection<'a> {
    pub(super) endpoint: &'a Endpoint,
    pub(super) entitlements: Entitlements,
    extent: Extent,
}

impl<'a> Evaluator<'a> {
    pub fn new(policy: &'a RuleSet, caller: Option<&'a Rc<Caller>>) -> Self {
        Self { policy, caller, notes: None }
    }

    pub async fn decide(self, cx: &RequestContext, path: Vec<&str>) -> Verdict {
        let (rule, inspections) = self.check_path(&path, &cx.request.method).map_err(|it| self.challenge_guest(it))?;
        let mut permit = Permit::forward(Some(rule.cite()));
        inspections.iter().for_each(|inspection| cx.note(|| inspection.describe()));
        match inspections.first() {
            None => {}
            Some(&Inspection { endpoint, extent, ref entitlements }) if entitlements.verbs == [Verb::Read] => {
                ask_for_filterable_response(cx);
                let all = inspections.into_iter().map(|it| it.entitlements).collect();
                permit.obligation = Obligation::Filter(Box::new(list_filter(&cx.request, endpoint, extent, all)));
            }
            Some(_) => {
                let check = |body: Vec<u8>| inspections.iter().try_for_each(|it| it.check_body(self, cx, &path, &body));
                cx.body().await.and_then(check).map_err(|denial| rule.blame(denial))?;
            }
        }
        Ok(permit)
    }

    /// The request must be allowed as it is written, and as each [`PathVariant`]. Each of those can add an inspection.
    pub fn check_path(self, path: &[&str], method: &str) -> Result<(&'a PathRule, Vec<Inspection<'a>>), Denial> {
        let Self { policy, caller, .. } = self;
        let verb = Verb::of_method(method)
            .ok_or_else(|| Reason::NoRight.because(format!("no permission covers the method {}", Quoted(method))))?;
        let check = PathCheck { evaluator: self, method, verb, original: path };
        let original = policy.endpoints.lookup(path);
        let (mut rule, inspection) = check.judge(path, |role| role.rule_for(&original))?;
        let mut all = Vec::from_iter(inspection);
        for variant in PathVariant::all(path, policy.roles_of(caller).any(|role| role.respells()))? {
            let segments = variant.segments();
            let lookup = policy.endpoints.lookup(&segments);
            self.note(|| format!("a service may read the path as {}", Quoted(&format!("/{}", segments.join("/")))));
            let rule_of = |role| variant.rule(role, &original, &lookup, &[verb]);
            let (other_rule, Some(new)) = check.judge(&segments, rule_of)? else { continue };
            let is_alike = |old: &Inspection<'_>| std::ptr::eq(old.endpoint, new.endpoint) && old.extent == new.extent;
            if all.is_empty() {
                rule = other_rule;
            } else if verb == Verb::Read && !all.iter().all(is_alike) {
                return Err(Reason::AmbiguousPath.because("a service could take the path for either of two endpoints"));
            }
            if !all.iter().any(|old| is_alike(old) && old.entitlements.has_rules_of(&new.entitlements)) {
                all.push(new);
            }
        }
        Ok((rule, all))
    }

    /// A refused caller who has shown no token is asked for one.
    pub fn challenge_guest(self, denial: Denial) -> Denial {
        if self.caller.is_some() { denial } else { Denial { rule: denial.rule, ..Denial::no_token() } }
    }

    pub fn note(self, note: impl FnOnce() -> String) {
        if let Some(cx) = self.notes {
            cx.note(note);
        }
    }
}

#[derive(Clone, Copy)]
struct PathCheck<'a, 'p> {
    evaluator: Evaluator<'a>,
    method: &'p str,
    verb: Verb,
    /// Ids are owned as the request writes them.
    original: &'p [&'p str],
}

type Judged<'a> = Result<(&'a PathRule, Option<Inspection<'a>>), Denial>;

impl<'a> PathCheck<'a, '_> {
    /// Roles add up: one `_ANY` without exclusions is enough, and else items are judged by all rules that allow.
    fn judge(self, path: &[&str], rule_of: impl Fn(&'a Role) -> Option<&'a PathRule>) -> Judged<'a> {
        let Self { evaluator: evaluator @ Evaluator { policy, caller, .. }, verb, .. } = self;
        let (mut allowing, mut own_miss, mut verb_miss) = (Vec::new(), None, None);
        for role in policy.roles_of(caller) {
            let Some(rule) = rule_of(role) else {
                evaluator.note(|| format!("role {}: no path matches", Quoted(&role.name)));
                continue;
            };
            for rule in [rule].into_iter().chain(role.alternatives_to(rule)) {
                match rule.rights.scope(verb) {
                    Some(Scope::Any) => {
                        evaluator.note(|| format!("{rule}: allows it"));
                        if role.named.is_empty() {
                            return Ok((rule, None));
                        }
                        allowing.push((role, rule));
                    }
                    Some(Scope::Own) => match self.check_own(rule, path) {
                        Ok(()) => {
                            evaluator.note(|| format!("{rule}: allows it for this owner"));
                            allowing.push((role, rule));
                        }
                        Err(denial) => {
                            evaluator.note(|| format!("{rule}: {}", denial.message));
                            own_miss.get_or_insert(denial.rule(rule.cite()));
                        }
                    },
                    None => {
                        evaluator.note(|| format!("{rule}: no {}", verb.name()));
                        verb_miss.get_or_insert(rule);
                    }
                }
            }
        }
        allowing.sort_by_key(|(_, rule)| rule.rights.scope(verb) != Some(Scope::Any));
        let refusal = || own_miss.unwrap_or_else(|| no_right(caller, &[verb], &"this path", verb_miss));
        let (_, rule) = *allowing.first().ok_or_else(refusal)?;
        match self.inspection(path, &allowing) {
            Some(Inspection { endpoint, entitlements, .. }) if verb == Verb::Delete && endpoint.is_collection() => {
                let is_whole = |entry: &Entitlement| entry.is_any() && !entry.excluded_fields.contains(&OWNER);
                let refusal = || Reason::NoRight.because("this would delete items that the caller's roles leave out");
                entitlements.entries.iter().any(is_whole).then_some((rule, None)).ok_or_else(|| rule.blame(refusal()))
            }
            inspection => Ok((rule, inspection)),
        }
    }

    fn check_own(self, rule: &PathRule, path: &[&str]) -> Result<(), Denial> {
        let caller = self.evaluator.caller.ok_or_else(Denial::no_token)?;
        if let Some((list, id)) = rule.first_unowned(self.original, caller) {
            return Err(not_owner(id, &list, caller));
        }
        if let Some((_, id)) = rule.pattern.bindings(self.original).find(|(_, id)| decoded_again(id).is_some()) {
            let message = format!("a service that decodes twice would read {} as another id", Quoted(id));
            return Err(Reason::AmbiguousPath.because(message));
        }
        check_own_covers(self.evaluator.policy, rule, path, self.method, self.verb)
    }

    fn inspection(self, path: &[&str], allowing: &[(&Arc<Role>, &PathRule)]) -> Option<Inspection<'a>> {
        let Self { evaluator: evaluator @ Evaluator { policy, .. }, verb, .. } = self;
        let own = policy.endpoints.at(path).filter(|endpoint| verb != Verb::Read || endpoint.is_collection());
        let (endpoint, extent) = own.map(|it| (it, Extent::List)).or_else(|| self.below_item(path, allowing))?;
        let entries = allowing.iter().map(|(role, rule)| {
            // What is inside a fence, or attached to a trackable, is shown whole but for the caller's exclusions.
            let is_any = own.is_none() || rule.rights.scope(verb) == Some(Scope::Any);
            Entitlement::new(role, Some(rule), Some(if is_any { Ownership::Any } else { Ownership::Own(None) }))
        });
        let entitlements = Entitlements::new(evaluator, &[verb], Some(&endpoint.fields));
        let entitlements = entitlements.with_entries(entries.collect(), policy, path);
        (!entitlements.is_unlimited()).then_some(Inspection { endpoint, entitlements, extent })
    }

    /// For a path below an item that shows other resources: the collection that has the same items.
    fn below_item(self, path: &[&str], allowing: &[(&Arc<Role>, &PathRule)]) -> Option<(&'a Endpoint, Extent)> {
        if self.verb != Verb::Read || allowing.iter().any(|(role, _)| role.named.is_empty()) {
            return None;
        }
        let endpoints = &self.evaluator.policy.endpoints;
        let (collection, extent) = (endpoints.conventions.shown_at)(path)?;
        // A rule for this very trackable would else give nothing.
        let names_item = |rule: &PathRule| matches!(rule.pattern.segments().nth(2), Some(Segment::Literal(_)));
        if extent == Extent::One && allowing.iter().any(|(_, rule)| names_item(rule)) {
            return None;
        }
        Some((endpoints.at(&collection).filter(|endpoint| endpoint.is_collection())?, extent))
    }
}

impl Inspection<'_> {
    fn describe(&self) -> String {
        let (subject, is, are) = match self.entitlements.verbs == [Verb::Read] {
            true => ("the response keeps only items whose", "is", "are"),
            false => ("the body's", "must be", "must be"),
        };
        let owner = &self.endpoint.fields.owner;
        match self.entitlements.any_rule() {
            Some(_) => format!("{subject} ids {are} outside the role's exclusions"),
            None => format!("{subject} `{}` {is} in `{}`", owner.field, owner.claim_list),
        }
    }
}

/// Whether `_OWN` gives anything to a caller who owns every id in the path.
pub fn check_own_covers(
    policy: &RuleSet,
    rule: &PathRule,
    path: &[&str],
    method: &str,
    verb: Verb,
) -> Result<(), Denial> {
    let operation = match method {
        "GET" | "HEAD" => Some(Operation::Read),
        "POST" => Some(Operation::Create),
        "PUT" => Some(Operation::Batch),
        _ => None,
    };
    let cause = match policy.endpoints.at(path).map(|endpoint| &endpoint.kind) {
        Some(EndpointKind::Collection { own, .. }) if operation.is_some_and(|it| own.contains(&it)) => return Ok(()),
        Some(EndpointKind::Collection { .. }) => &format!("does not cover {method} on a whole collection"),
        _ if rule.pattern.bindings(path).next().is_some() => return Ok(()),
        _ => "grants nothing here, as the rule names no id to own",
    };
    Err(Reason::NoRight.because(format!("{} {cause}", Permission(verb, Scope::Own))))
}

/// There are `entitlements` for each variant of the path, and all must admit an item.
fn list_filter(request: &Request, endpoint: &Endpoint, extent: Extent, entitlements: Vec<Entitlements>) -> ListFilter {
    let asks_for_geojson = |parameter: Parameter<'_>| parameter.is("geojson") && parameter.raw_value != b"false";
    let shape = match endpoint.kind {
        EndpointKind::Collection { geojson: true, .. } => Shape::GeoJson,
        _ if request.parameters().any(asks_for_geojson) => Shape::GeoJsonOrPlain,
        _ => Shape::Plain,
    };
    // An exclusion must not turn an empty list into an error.
    let is_nullable = entitlements.iter().all(|it| it.any_rule().is_some());
    let policy = Box::new(move |item: &Item<'_>| ItemAction::from(entitlements.iter().all(|it| it.admits(item))));
    ListFilter { policy, shape, owner_field: endpoint.fields.owner.field.clone(), extent, is_nullable }
}

pub fn not_owner(id: &str, list: &str, caller: &Caller) -> Denial {
    let denial = Reason::NotOwner.because(format!("{} is not among the caller's {}", Quoted(id), Quoted(list)));
    if caller.owned(list).is_claimed() { denial } else { denial.hint("the token's ownership claim has no such list") }
}

/// `nearest` is a rule that matches, and lacks the `verbs`.
pub fn no_right(caller: Option<&Rc<Caller>>, verbs: &[Verb], what: &dyn Display, nearest: Option<&PathRule>) -> Denial {
    let verbs: Vec<_> = verbs.iter().map(|verb| verb.name()).collect();
    let message = format!("none of the caller's roles may {} {what}", verbs.join(" or "));
    let hint = caller.map(|caller| match caller.roles.is_empty() {
        true => format!("the token has no roles: {}", caller.role_gaps.join("; ")),
        false => format!("the token's roles are {}", Quoted(&caller.roles.join(", "))),
    });
    let reason = if nearest.is_some() { Reason::NoRight } else { Reason::NoRule };
    Denial { hint, rule: nearest.map(PathRule::cite), ..reason.because(message) }
}
