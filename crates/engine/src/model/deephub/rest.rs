//! Decides a REST request.

use std::rc::Rc;

use super::body::{BodyCheck, Shape};
use super::config::{Collection, Operation};
use super::list::OwnedItems;
use super::{DeepHubPolicy, Endpoint, PathRule, Permission, Scope, Verb};
use crate::answer::ask_for_filterable_answer;
use crate::model::Case;
use crate::text::Quoted;
use crate::token::Caller;
use crate::{Denial, Permit, Reason, Then};

pub(super) async fn decide(policy: &DeepHubPolicy, case: Case<'_>) -> Result<Permit, Denial> {
    let (path, method) = (case.path.segments(), case.inquiry.request.method.as_str());
    let (rule, duty) = match choose(policy, case, &path, method) {
        Ok(chosen) => chosen,
        Err(denial) if case.caller.is_none() => return Err(Denial { rule: denial.rule, ..Denial::no_token() }),
        Err(denial) => return Err(denial),
    };
    let caller = || case.caller.ok_or_else(Denial::no_token);
    let then = match duty {
        Duty::None => Then::Forward,
        Duty::Filter(collection) => {
            case.inquiry.note(|| {
                format!(
                    "the answer keeps only items whose `{}` is in `{}`",
                    collection.owner_field, collection.claim_list
                )
            });
            ask_for_filterable_answer(case.inquiry);
            Then::Filter(Box::new(OwnedItems::new(collection, caller()?)))
        }
        Duty::Check(check) => {
            case.inquiry.note(|| format!("the body's `{}` must be in `{}`", check.owner_field, check.claim_list));
            let body = case.inquiry.body().await;
            let depth = case.inquiry.gate.config.limits.json_depth;
            body.and_then(|body| check.apply(&body, caller()?, depth)).map_err(|denial| denial.rule(rule.cite()))?;
            Then::Forward
        }
    };
    Ok(Permit { rule: Some(rule.cite()), then })
}

/// What is left to do once a rule has allowed the method and path.
pub(super) enum Duty<'a> {
    None,
    Filter(&'a Collection),
    Check(BodyCheck<'a>),
}

/// Roles add up: any `_ANY` is enough, and else the first `_OWN` that holds.
pub(super) fn choose<'a>(
    policy: &'a DeepHubPolicy,
    case: Case<'a>,
    path: &[&str],
    method: &str,
) -> Result<(PathRule<'a>, Duty<'a>), Denial> {
    let verb = Verb::of_method(method)
        .ok_or_else(|| Reason::NoRight.because(format!("no permission covers the method {}", Quoted(method))))?;
    let lookup = policy.endpoints.lookup(path);
    let (mut owned, mut own_miss, mut verb_miss) = (None, None, None);
    for role in policy.roles_of(case.caller.map(Rc::as_ref)) {
        let Some(rule) = role.rule_for(&lookup) else {
            case.inquiry.note(|| format!("role {}: no path matches", Quoted(&role.name)));
            continue;
        };
        let note = |finding: &dyn std::fmt::Display| {
            let (role, pattern, line) = (Quoted(&role.name), rule.pattern.text(), rule.place.line);
            case.inquiry.note(|| format!("role {role}: {pattern} on line {line} has {}: {finding}", rule.rights));
        };
        match rule.rights.scope(verb) {
            Some(Scope::Any) => {
                note(&"allows it");
                return Ok((rule, Duty::None));
            }
            Some(Scope::Own) => match under_own(policy, rule, case.caller, path, method, verb) {
                Ok(duty) => {
                    note(&"allows it for this owner");
                    owned.get_or_insert((rule, duty));
                }
                Err(denial) => {
                    note(&denial.message);
                    own_miss.get_or_insert(denial.rule(rule.cite()));
                }
            },
            None => {
                note(&format_args!("no {}", verb.name()));
                verb_miss.get_or_insert(rule);
            }
        }
    }
    owned.ok_or_else(|| own_miss.unwrap_or_else(|| no_right(case, verb, verb_miss)))
}

fn under_own<'a>(
    policy: &'a DeepHubPolicy,
    rule: PathRule<'a>,
    caller: Option<&'a Rc<Caller>>,
    path: &[&str],
    method: &str,
    verb: Verb,
) -> Result<Duty<'a>, Denial> {
    let caller = caller.ok_or_else(Denial::no_token)?;
    if let Some((list, id)) = rule.first_unowned(path, caller) {
        return Err(not_owner(id, &list, caller));
    }
    own_duty(policy, rule, path, method, verb)
}

/// What `_OWN` comes to for a caller who owns every id in the path.
pub(super) fn own_duty<'a>(
    policy: &'a DeepHubPolicy,
    rule: PathRule<'a>,
    path: &[&str],
    method: &str,
    verb: Verb,
) -> Result<Duty<'a>, Denial> {
    let permission = Permission(verb, Scope::Own);
    match policy.endpoints.at(path) {
        Some(Endpoint::Collection(collection)) => {
            let allows = |operation| collection.own.contains(&operation);
            let check = |shape| Ok(Duty::Check(BodyCheck::of_collection(collection, shape)));
            match method {
                "GET" | "HEAD" if allows(Operation::Read) => Ok(Duty::Filter(collection)),
                "POST" if allows(Operation::Create) => check(Shape::New),
                "PUT" if allows(Operation::Batch) => check(Shape::Batch),
                _ => {
                    Err(Reason::NoRight.because(format!("{permission} does not cover {method} on a whole collection")))
                }
            }
        }
        _ if rule.pattern.bindings(path).next().is_none() => {
            Err(Reason::NoRight.because(format!("{permission} grants nothing here, as the rule names no id to own")))
        }
        Some(Endpoint::Item(item)) if verb != Verb::Read => Ok(Duty::Check(BodyCheck::of_item(item))),
        Some(Endpoint::Item(_)) | None => Ok(Duty::None),
    }
}

pub(super) fn not_owner(id: &str, list: &str, caller: &Caller) -> Denial {
    let denial = Reason::NotOwner.because(format!("{} is not among the caller's {}", Quoted(id), Quoted(list)));
    if caller.has_list(list) { denial } else { denial.hint("the token's ownership claim has no such list") }
}

fn no_right(case: Case<'_>, verb: Verb, nearest: Option<PathRule<'_>>) -> Denial {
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
