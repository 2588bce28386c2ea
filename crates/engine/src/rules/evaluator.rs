//! Decides a request by its method and path, and hands its items to [`Entitlements`].

use std::fmt::Display;
use std::rc::Rc;
use std::sync::Arc;

use super::body::{BodyCheck, BodyKind};
use super::entitlements::Entitlement;
use super::{
    Collection, Endpoint, Entitlements, Operation, PathRule, Permission, Reading, Role, RuleSet, Scope, Segment, Verb,
};
use crate::authz::{Extent, ListFilter, Obligation, Permit, RequestContext, Verdict, ask_for_filterable_response};
use crate::base::{CleanPath, Denial, Parameter, Quoted, Reason, Request, decoded_again};
use crate::identity::Caller;
use crate::stream::{Item, ItemAction, Shape};

/// A policy, asked about one request of one caller.
#[derive(Clone, Copy)]
pub struct Evaluator<'a> {
    pub policy: &'a RuleSet,
    pub cx: &'a RequestContext,
    pub caller: Option<&'a Rc<Caller>>,
}

/// Which items are left to judge once rules have allowed the method and path. Each reading of the path can add to it.
pub enum Inspection<'a> {
    None,
    Response(&'a Collection, Extent, Vec<Entitlements>),
    Body(Vec<BodyCheck>),
}

impl<'a> Evaluator<'a> {
    pub async fn decide(self, path: &CleanPath) -> Verdict {
        let cx = self.cx;
        let judged = self.judge_path(&path.segments(), &cx.request.method);
        let (rule, inspection) = judged.map_err(|denial| self.challenge_guest(denial))?;
        let obligation = match inspection {
            Inspection::None => Obligation::Forward,
            Inspection::Response(collection, extent, all) => {
                all.iter().for_each(|it| cx.note(|| describe(it, "the response keeps only items whose", "is")));
                ask_for_filterable_response(cx);
                Obligation::Filter(Box::new(list_filter(&cx.request, collection, extent, all)))
            }
            Inspection::Body(all) => {
                all.iter().for_each(|it| cx.note(|| describe(&it.entitlements, "the body's", "must be")));
                let apply = |body: Vec<u8>| all.iter().try_for_each(|check| check.apply(&body, self));
                cx.body().await.and_then(apply).map_err(|denial| rule.blame(denial))?;
                Obligation::Forward
            }
        };
        Ok(Permit { rule: Some(rule.cite()), obligation })
    }

    /// The request must be allowed as it is written, and as every other path that a service may take it for.
    pub fn judge_path(self, path: &[&str], method: &str) -> Result<(PathRule<'a>, Inspection<'a>), Denial> {
        let Self { policy, cx, caller } = self;
        let verb = Verb::of_method(method)
            .ok_or_else(|| Reason::NoRight.because(format!("no permission covers the method {}", Quoted(method))))?;
        let (check, written) =
            (PathCheck { evaluator: self, method, verb, written: path }, policy.endpoints.lookup(path));
        let (mut rule, mut inspection) = check.judge(path, |role| role.rule_for(&written))?;
        let respells = policy.roles_of(caller.map(Rc::as_ref)).any(|role| role.respells());
        for reading in Reading::others(path, respells)? {
            let segments = reading.segments();
            let read = policy.endpoints.lookup(&segments);
            cx.note(|| format!("a service may read the path as {}", Quoted(&format!("/{}", segments.join("/")))));
            let (other_rule, more) =
                check.judge(&segments, |role| reading.rule(role, &written, &read, verb.alone()))?;
            if matches!(inspection, Inspection::None) && !matches!(more, Inspection::None) {
                rule = other_rule;
            }
            inspection = inspection.and(more)?;
        }
        Ok((rule, inspection))
    }

    /// A refused caller who has shown no token is asked for one.
    pub fn challenge_guest(self, denial: Denial) -> Denial {
        if self.caller.is_some() { denial } else { Denial { rule: denial.rule, ..Denial::no_token() } }
    }
}

#[derive(Clone, Copy)]
struct PathCheck<'a, 'p> {
    evaluator: Evaluator<'a>,
    method: &'p str,
    verb: Verb,
    /// Ids are owned as they are written.
    written: &'p [&'p str],
}

impl<'a> PathCheck<'a, '_> {
    /// Roles add up: one `_ANY` without holes is enough, and else items are judged by all rules that hold.
    fn judge(
        self,
        path: &[&str],
        rule_of: impl Fn(&'a Role) -> Option<PathRule<'a>>,
    ) -> Result<(PathRule<'a>, Inspection<'a>), Denial> {
        let Self { evaluator: Evaluator { policy, cx, caller }, verb, .. } = self;
        let (mut holding, mut own_miss, mut verb_miss) = (Vec::new(), None, None);
        for role in policy.roles_of(caller.map(Rc::as_ref)) {
            let Some(rule) = rule_of(role) else {
                cx.note(|| format!("role {}: no path matches", Quoted(&role.name)));
                continue;
            };
            for rule in [rule].into_iter().chain(role.twins_of(rule)) {
                match rule.rights.scope(verb) {
                    Some(Scope::Any) => {
                        self.note(rule, &"allows it");
                        if role.named.is_empty() {
                            return Ok((rule, Inspection::None));
                        }
                        holding.push((role, rule));
                    }
                    Some(Scope::Own) => match self.check_own(rule, path) {
                        Ok(()) => {
                            self.note(rule, &"allows it for this owner");
                            holding.push((role, rule));
                        }
                        Err(denial) => {
                            self.note(rule, &denial.message);
                            own_miss.get_or_insert(denial.rule(rule.cite()));
                        }
                    },
                    None => {
                        self.note(rule, &format_args!("no {}", verb.name()));
                        verb_miss.get_or_insert(rule);
                    }
                }
            }
        }
        holding.sort_by_key(|(_, rule)| rule.rights.scope(verb) != Some(Scope::Any));
        let (_, rule) =
            *holding.first().ok_or_else(|| own_miss.unwrap_or_else(|| no_right(caller, verb, verb_miss)))?;
        Ok((rule, self.inspection(path, &holding).map_err(|denial| denial.rule(rule.cite()))?))
    }

    fn check_own(self, rule: PathRule<'_>, path: &[&str]) -> Result<(), Denial> {
        let caller = self.evaluator.caller.ok_or_else(Denial::no_token)?;
        if let Some((list, id)) = rule.first_unowned(self.written, caller) {
            return Err(not_owner(id, &list, caller));
        }
        if let Some((_, id)) = rule.pattern.bindings(self.written).find(|(_, id)| decoded_again(id).is_some()) {
            let message = format!("a service that decodes twice would read {} as another id", Quoted(id));
            return Err(Reason::AmbiguousPath.because(message));
        }
        check_own_covers(self.evaluator.policy, rule, path, self.method, self.verb)
    }

    fn inspection(self, path: &[&str], holding: &[(&Arc<Role>, PathRule<'_>)]) -> Result<Inspection<'a>, Denial> {
        let Self { evaluator: Evaluator { policy, caller, .. }, verb, .. } = self;
        let carries_items = |endpoint: &Endpoint| verb != Verb::Read || matches!(endpoint, Endpoint::Collection(_));
        let Some((endpoint, fields)) = policy.endpoints.with_fields_at(path).filter(|(it, _)| carries_items(it)) else {
            return Ok(self.inspection_below_item(path, holding).unwrap_or(Inspection::None));
        };
        let entitlements = Entitlements::on_endpoint(policy, caller, verb, path, fields, holding, false);
        if entitlements.is_unlimited() {
            return Ok(Inspection::None);
        }
        let (kind, contents, path_id) = match (endpoint, verb) {
            (Endpoint::Collection(collection), Verb::Read) => {
                return Ok(Inspection::Response(collection, Extent::List, vec![entitlements]));
            }
            (Endpoint::Collection(_), Verb::Delete) => {
                return check_delete_all(&entitlements).map(|()| Inspection::None);
            }
            (Endpoint::Collection(it), _) if entitlements.any_rule().is_some() => (BodyKind::Free, it.contents, None),
            (Endpoint::Collection(it), Verb::Create) => (BodyKind::New, it.contents, None),
            (Endpoint::Collection(it), Verb::Update) => (BodyKind::Batch, it.contents, None),
            (Endpoint::Item(item), _) => {
                let id = item.id_position().and_then(|position| self.written.get(position));
                (BodyKind::Existing, item.contents, id.map(|id| (*id).to_owned()))
            }
        };
        Ok(Inspection::Body(vec![BodyCheck { entitlements, kind, contents, verb, path_id }]))
    }

    /// What is inside a fence, or attached to a trackable, is shown whole but for the caller's holes.
    fn inspection_below_item(self, path: &[&str], holding: &[(&Arc<Role>, PathRule<'_>)]) -> Option<Inspection<'a>> {
        let Self { evaluator: Evaluator { policy, caller, .. }, verb, .. } = self;
        if verb != Verb::Read || holding.iter().any(|(role, _)| role.named.is_empty()) {
            return None;
        }
        let (collection, fields, extent) = policy.endpoints.shown_at(path)?;
        // A rule for this very trackable would else give nothing.
        let names_item = |rule: &PathRule<'_>| matches!(rule.pattern.segments().nth(2), Some(Segment::Literal(_)));
        if extent == Extent::One && holding.iter().any(|(_, rule)| names_item(rule)) {
            return None;
        }
        let entitlements = Entitlements::on_endpoint(policy, caller, verb, path, fields, holding, true);
        (!entitlements.is_unlimited()).then(|| Inspection::Response(collection, extent, vec![entitlements]))
    }

    fn note(self, rule: PathRule<'_>, finding: &dyn Display) {
        let (role, pattern, line) = (Quoted(&rule.role.name), rule.pattern.text(), rule.place.line);
        self.evaluator.cx.note(|| format!("role {role}: {pattern} on line {line} has {}: {finding}", rule.rights));
    }
}

impl Inspection<'_> {
    fn and(self, other: Self) -> Result<Self, Denial> {
        match (self, other) {
            (inspection, Self::None) | (Self::None, inspection) => Ok(inspection),
            (Self::Response(collection, extent, mut all), Self::Response(same, same_extent, mut more))
                if std::ptr::eq(collection, same) && extent == same_extent =>
            {
                more.retain(|new| !all.iter().any(|old| old.is_same_as(new)));
                all.append(&mut more);
                Ok(Self::Response(collection, extent, all))
            }
            (Self::Body(mut all), Self::Body(mut more)) => {
                more.retain(|new| !all.iter().any(|old| old.entitlements.is_same_as(&new.entitlements)));
                all.append(&mut more);
                Ok(Self::Body(all))
            }
            _ => Err(Reason::AmbiguousPath.because("a service could take the path for either of two endpoints")),
        }
    }
}

/// Whether `_OWN` gives anything to a caller who owns every id in the path.
pub(super) fn check_own_covers(
    policy: &RuleSet,
    rule: PathRule<'_>,
    path: &[&str],
    method: &str,
    verb: Verb,
) -> Result<(), Denial> {
    let permission = Permission(verb, Scope::Own);
    let operation = match method {
        "GET" | "HEAD" => Some(Operation::Read),
        "POST" => Some(Operation::Create),
        "PUT" => Some(Operation::Batch),
        _ => None,
    };
    match policy.endpoints.at(path) {
        Some(Endpoint::Collection(collection)) if operation.is_some_and(|it| collection.own.contains(&it)) => Ok(()),
        Some(Endpoint::Collection(_)) => {
            Err(Reason::NoRight.because(format!("{permission} does not cover {method} on a whole collection")))
        }
        _ if rule.pattern.bindings(path).next().is_none() => {
            Err(Reason::NoRight.because(format!("{permission} grants nothing here, as the rule names no id to own")))
        }
        Some(Endpoint::Item(_)) | None => Ok(()),
    }
}

/// There are `entitlements` for each reading of the path, and all must admit an item.
fn list_filter(
    request: &Request,
    collection: &Collection,
    extent: Extent,
    entitlements: Vec<Entitlements>,
) -> ListFilter {
    let asks_for_geojson = |parameter: Parameter<'_>| parameter.is("geojson") && parameter.raw_value != b"false";
    let shape = match collection.geojson {
        true => Shape::GeoJson,
        false if request.parameters().any(asks_for_geojson) => Shape::GeoJsonOrPlain,
        false => Shape::Plain,
    };
    // A hole must not turn an empty list into an error.
    let is_nullable = entitlements.iter().all(|it| it.any_rule().is_some());
    let policy = Box::new(move |item: &Item<'_>| ItemAction::from(entitlements.iter().all(|it| it.admits(item))));
    ListFilter { policy, shape, owner_field: collection.owner_field.clone(), extent, is_nullable }
}

fn check_delete_all(entitlements: &Entitlements) -> Result<(), Denial> {
    let is_whole =
        |entry: &Entitlement| entitlements.holes_of(entry).is_none_or(|it| !it.concern_field(entry.role(), 0));
    let refusal = || Reason::NoRight.because("this would delete items that the caller's roles leave out");
    entitlements.unlimited(is_whole).map(drop).ok_or_else(refusal)
}

fn describe(entitlements: &Entitlements, subject: &str, verb: &str) -> String {
    let Some(owner) = entitlements.fields().map(|fields| &fields.owner) else { return String::new() };
    match entitlements.any_rule() {
        Some(_) => format!("{subject} ids {} outside the role's holes", if verb == "is" { "are" } else { verb }),
        None => format!("{subject} `{}` {verb} in `{}`", owner.field, owner.claim_list),
    }
}

pub(super) fn not_owner(id: &str, list: &str, caller: &Caller) -> Denial {
    let denial = Reason::NotOwner.because(format!("{} is not among the caller's {}", Quoted(id), Quoted(list)));
    if caller.owned(list).is_claimed() { denial } else { denial.hint("the token's ownership claim has no such list") }
}

fn no_right(caller: Option<&Rc<Caller>>, verb: Verb, nearest: Option<PathRule<'_>>) -> Denial {
    let message = format!("none of the caller's roles may {} this path", verb.name());
    let denial = match nearest {
        Some(rule) => Reason::NoRight.because(message).rule(rule.cite()),
        None => Reason::NoRule.because(message),
    };
    match caller {
        Some(caller) => with_roles_hint(denial, caller),
        None => denial,
    }
}

pub(super) fn with_roles_hint(denial: Denial, caller: &Caller) -> Denial {
    if caller.roles.is_empty() {
        return denial.hint(format!("the token has no roles: {}", caller.role_gaps.join("; ")));
    }
    denial.hint(format!("the token's roles are {}", Quoted(&caller.roles.join(", "))))
}
