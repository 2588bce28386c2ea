//! Decides a REST request.

use std::fmt::Display;
use std::rc::Rc;

use super::body::{BodyCheck, Shape};
use super::config::{Collection, Operation};
use super::entitlements::{Entitlements, Entry};
use super::list;
use super::reading::Reading;
use super::{DeepHubPolicy, Endpoint, PathRule, Permission, Role, Scope, Segment, Verb};
use crate::authz::response::ask_for_filterable_response;
use crate::authz::response::list::Extent;
use crate::base::http::spelling::decoded_again;
use crate::base::text::Quoted;
use crate::identity::Caller;
use crate::models::AuthzRequest;
use crate::{Denial, Obligation, Permit, Reason};

/// A request, and the policy that judges it.
#[derive(Clone, Copy)]
pub(super) struct Asked<'a> {
    pub policy: &'a DeepHubPolicy,
    pub case: AuthzRequest<'a>,
}

/// What is left to do once rules have allowed the method and path. Each reading of the path can add to it.
pub(super) enum Duty<'a> {
    None,
    Filter(&'a Collection, Extent, Vec<Entitlements>),
    Check(Vec<BodyCheck>),
}

pub(super) async fn decide(policy: &DeepHubPolicy, case: AuthzRequest<'_>) -> Result<Permit, Denial> {
    let (path, method) = (case.path.segments(), case.cx.request.method.as_str());
    let (rule, duty) = match choose(policy, case, &path, method) {
        Ok(chosen) => chosen,
        Err(denial) if case.caller.is_none() => return Err(Denial { rule: denial.rule, ..Denial::no_token() }),
        Err(denial) => return Err(denial),
    };
    let then = match duty {
        Duty::None => Obligation::Forward,
        Duty::Filter(collection, extent, all) => {
            all.iter().for_each(|it| case.cx.note(|| describe(it, "the answer keeps only items whose", "is")));
            ask_for_filterable_response(case.cx);
            Obligation::Filter(Box::new(list::filter(&case.cx.request, collection, extent, all)))
        }
        Duty::Check(all) => {
            all.iter().for_each(|it| case.cx.note(|| describe(&it.entitlements, "the body's", "must be")));
            let apply = |body: Vec<u8>| all.iter().try_for_each(|check| check.apply(&body, Asked { policy, case }));
            case.cx.body().await.and_then(apply).map_err(|denial| rule.blame(denial))?;
            Obligation::Forward
        }
    };
    Ok(Permit { rule: Some(rule.cite()), then })
}

/// The request must be allowed as it is written, and as every other path that a service may take it for.
pub(super) fn choose<'a>(
    policy: &'a DeepHubPolicy,
    case: AuthzRequest<'a>,
    path: &[&str],
    method: &str,
) -> Result<(PathRule<'a>, Duty<'a>), Denial> {
    let verb = Verb::of_method(method)
        .ok_or_else(|| Reason::NoRight.because(format!("no permission covers the method {}", Quoted(method))))?;
    let (request, written) = (Request { policy, case, method, verb, written: path }, policy.endpoints.lookup(path));
    let (mut rule, mut duty) = request.judge(path, |role| role.rule_for(&written))?;
    let respells = policy.roles_of(case.caller.map(Rc::as_ref)).any(|role| role.respells());
    for reading in Reading::others(path, respells)? {
        let segments = reading.segments();
        let read = policy.endpoints.lookup(&segments);
        case.cx.note(|| format!("a service may read the path as {}", Quoted(&format!("/{}", segments.join("/")))));
        let (other_rule, more) = request.judge(&segments, |role| reading.rule(role, &written, &read, verb.alone()))?;
        if matches!(duty, Duty::None) && !matches!(more, Duty::None) {
            rule = other_rule;
        }
        duty = duty.and(more)?;
    }
    Ok((rule, duty))
}

#[derive(Clone, Copy)]
struct Request<'a, 'p> {
    policy: &'a DeepHubPolicy,
    case: AuthzRequest<'a>,
    method: &'p str,
    verb: Verb,
    /// Ids are owned as they are written.
    written: &'p [&'p str],
}

impl<'a> Request<'a, '_> {
    /// Roles add up: one `_ANY` without holes is enough, and else items are judged by all rules that hold.
    fn judge(
        self,
        path: &[&str],
        rule_of: impl Fn(&'a Role) -> Option<PathRule<'a>>,
    ) -> Result<(PathRule<'a>, Duty<'a>), Denial> {
        let Self { policy, case, verb, .. } = self;
        let (mut holding, mut own_miss, mut verb_miss) = (Vec::new(), None, None);
        for role in policy.roles_of(case.caller.map(Rc::as_ref)) {
            let Some(rule) = rule_of(role) else {
                case.cx.note(|| format!("role {}: no path matches", Quoted(&role.name)));
                continue;
            };
            for rule in [rule].into_iter().chain(role.twins_of(rule)) {
                match rule.rights.scope(verb) {
                    Some(Scope::Any) => {
                        self.note(rule, &"allows it");
                        if role.named.is_empty() {
                            return Ok((rule, Duty::None));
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
        let (_, rule) = *holding.first().ok_or_else(|| own_miss.unwrap_or_else(|| no_right(case, verb, verb_miss)))?;
        Ok((rule, self.duty(path, &holding).map_err(|denial| denial.rule(rule.cite()))?))
    }

    fn check_own(self, rule: PathRule<'_>, path: &[&str]) -> Result<(), Denial> {
        let caller = self.case.caller.ok_or_else(Denial::no_token)?;
        if let Some((list, id)) = rule.first_unowned(self.written, caller) {
            return Err(not_owner(id, &list, caller));
        }
        if let Some((_, id)) = rule.pattern.bindings(self.written).find(|(_, id)| decoded_again(id).is_some()) {
            let message = format!("a service that decodes twice would read {} as another id", Quoted(id));
            return Err(Reason::AmbiguousPath.because(message));
        }
        check_own_covers(self.policy, rule, path, self.method, self.verb)
    }

    fn duty(self, path: &[&str], holding: &[(&Rc<Role>, PathRule<'_>)]) -> Result<Duty<'a>, Denial> {
        let Self { policy, case, verb, .. } = self;
        let carries_items = |endpoint: &Endpoint| verb != Verb::Read || matches!(endpoint, Endpoint::Collection(_));
        let Some((endpoint, fields)) = policy.endpoints.with_fields_at(path).filter(|(it, _)| carries_items(it)) else {
            return Ok(self.duty_below_item(path, holding).unwrap_or(Duty::None));
        };
        let entitlements = Entitlements::on_endpoint(policy, case.caller, verb, path, fields, holding, false);
        if entitlements.is_unlimited() {
            return Ok(Duty::None);
        }
        let (shape, contents, path_id) = match (endpoint, verb) {
            (Endpoint::Collection(collection), Verb::Read) => {
                return Ok(Duty::Filter(collection, Extent::List, vec![entitlements]));
            }
            (Endpoint::Collection(_), Verb::Delete) => return check_wipe(&entitlements).map(|()| Duty::None),
            (Endpoint::Collection(it), _) if entitlements.unlimited(|_| true).is_some() => {
                (Shape::Free, it.contents, None)
            }
            (Endpoint::Collection(it), Verb::Create) => (Shape::New, it.contents, None),
            (Endpoint::Collection(it), Verb::Update) => (Shape::Batch, it.contents, None),
            (Endpoint::Item(item), _) => {
                let id = item.id_position().and_then(|position| self.written.get(position));
                (Shape::Existing, item.contents, id.map(|id| (*id).to_owned()))
            }
        };
        Ok(Duty::Check(vec![BodyCheck { entitlements, shape, contents, verb, path_id }]))
    }

    /// What is inside a fence, or attached to a trackable, is shown whole but for the caller's holes.
    fn duty_below_item(self, path: &[&str], holding: &[(&Rc<Role>, PathRule<'_>)]) -> Option<Duty<'a>> {
        let Self { policy, case, verb, .. } = self;
        if verb != Verb::Read || holding.iter().any(|(role, _)| role.named.is_empty()) {
            return None;
        }
        let (collection, fields, extent) = policy.endpoints.shown_at(path)?;
        // A rule for this very trackable would else give nothing.
        let names_item = |rule: &PathRule<'_>| matches!(rule.pattern.segments().nth(2), Some(Segment::Literal(_)));
        if extent == Extent::One && holding.iter().any(|(_, rule)| names_item(rule)) {
            return None;
        }
        let entitlements = Entitlements::on_endpoint(policy, case.caller, verb, path, fields, holding, true);
        (!entitlements.is_unlimited()).then(|| Duty::Filter(collection, extent, vec![entitlements]))
    }

    fn note(self, rule: PathRule<'_>, finding: &dyn Display) {
        let (role, pattern, line) = (Quoted(&rule.role.name), rule.pattern.text(), rule.place.line);
        self.case.cx.note(|| format!("role {role}: {pattern} on line {line} has {}: {finding}", rule.rights));
    }
}

impl Duty<'_> {
    fn and(self, other: Self) -> Result<Self, Denial> {
        match (self, other) {
            (duty, Self::None) | (Self::None, duty) => Ok(duty),
            (Self::Filter(collection, extent, mut all), Self::Filter(same, same_extent, mut more))
                if std::ptr::eq(collection, same) && extent == same_extent =>
            {
                more.retain(|new| !all.iter().any(|old| old.is_same_as(new)));
                all.append(&mut more);
                Ok(Self::Filter(collection, extent, all))
            }
            (Self::Check(mut all), Self::Check(mut more)) => {
                more.retain(|new| !all.iter().any(|old| old.entitlements.is_same_as(&new.entitlements)));
                all.append(&mut more);
                Ok(Self::Check(all))
            }
            _ => Err(Reason::AmbiguousPath.because("a service could take the path for either of two endpoints")),
        }
    }
}

/// Whether `_OWN` gives anything to a caller who owns every id in the path.
pub(super) fn check_own_covers(
    policy: &DeepHubPolicy,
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

fn check_wipe(entitlements: &Entitlements) -> Result<(), Denial> {
    let is_whole = |entry: &Entry| entitlements.holes_of(entry).is_none_or(|it| !it.concern_field(entry.role(), 0));
    let refusal = || Reason::NoRight.because("this would delete items that the caller's roles leave out");
    entitlements.unlimited(is_whole).map(drop).ok_or_else(refusal)
}

fn describe(entitlements: &Entitlements, subject: &str, verb: &str) -> String {
    let Some(owner) = entitlements.fields().map(|fields| &fields.owner) else { return String::new() };
    match entitlements.unlimited(|_| true) {
        Some(_) => format!("{subject} ids {} outside the role's holes", if verb == "is" { "are" } else { verb }),
        None => format!("{subject} `{}` {verb} in `{}`", owner.field, owner.claim_list),
    }
}

pub(super) fn not_owner(id: &str, list: &str, caller: &Caller) -> Denial {
    let denial = Reason::NotOwner.because(format!("{} is not among the caller's {}", Quoted(id), Quoted(list)));
    if caller.has_list(list) { denial } else { denial.hint("the token's ownership claim has no such list") }
}

fn no_right(case: AuthzRequest<'_>, verb: Verb, nearest: Option<PathRule<'_>>) -> Denial {
    let message = format!("none of the caller's roles may {} this path", verb.name());
    let denial = match nearest {
        Some(rule) => Reason::NoRight.because(message).rule(rule.cite()),
        None => Reason::NoRule.because(message),
    };
    match case.caller {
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
