//! Requests whose body names entities, or a query.

use serde_json::Value;

use super::contexts::linked;
use super::owners::{NewEntity, Recorder};
use super::permission::Action;
use super::policy::check;
use super::rights::{Asker, Demand};
use super::{StellioPolicy, subject_of};
use crate::http::Edit;
use crate::model::Case;
use crate::ngsi::{self, Entity};
use crate::platform::Level;
use crate::{Denial, Inquiry, Permit, Reason, Rule};

const ACCESS_POLICY: [&str; 2] =
    ["specificAccessPolicy", "https://ontology.eglobalmark.com/authorization#specificAccessPolicy"];

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Written {
    Entity,
    Entities,
    Ids,
}

pub(super) async fn decide_write(
    policy: &StellioPolicy,
    case: Case<'_>,
    asker: &Asker<'_>,
    written: Written,
    demand: Demand,
) -> Result<Permit, Denial> {
    let gate = &case.inquiry.gate;
    let records = gate.store.is_some() && !matches!(demand, Demand::May(_));
    if asker.is_admin && !records {
        return Ok(Permit::forward(None));
    }
    if records && written == Written::Entities {
        case.inquiry.edit(Edit::Set("accept-encoding".into(), "identity".into()));
    }
    let (rule, recorded) = match read_and_check(policy, case, asker, written, demand, records).await {
        // An admin's body is read only to learn of new entities, and never refused.
        Err(denial) if asker.is_admin => {
            let cause = denial.hint.unwrap_or(denial.message);
            gate.platform.log(Level::Warn, &format!("postern: no owner is recorded for an admin's request: {cause}"));
            (None, None)
        }
        checked => checked?,
    };
    match recorded {
        Some(recorder) => Ok(Permit { rule, then: recorder.attach(case.inquiry) }),
        None => Ok(Permit::forward(rule)),
    }
}

/// The body of a query by POST.
pub(super) async fn read_query(policy: &StellioPolicy, inquiry: &Inquiry) -> Result<Vec<u8>, Denial> {
    let (body, query) = read(policy, inquiry, true).await?;
    let members = query.as_object().ok_or_else(|| Reason::BadRequest.because("a query must be a JSON object"))?;
    let is_join = |name: &str| name.rsplit([':', '/']).next() == Some("join");
    if members.iter().any(|(name, value)| is_join(name) && value != "@none") {
        return Err(join_refused());
    }
    Ok(body)
}

pub(super) fn join_refused() -> Denial {
    Reason::NoRight.because("`join` brings in linked entities, so it needs the role `stellio-admin`")
}

async fn read_and_check(
    policy: &StellioPolicy,
    case: Case<'_>,
    asker: &Asker<'_>,
    written: Written,
    demand: Demand,
    records: bool,
) -> Result<(Option<Rule>, Option<Recorder>), Denial> {
    let (_, document) = read(policy, case.inquiry, written != Written::Ids && !asker.is_admin).await?;
    let entities = match written {
        Written::Entity => vec![Entity::of(&document)?],
        Written::Entities => Entity::batch(&document)?,
        Written::Ids => Vec::new(),
    };
    let ids = match written {
        Written::Ids => ngsi::id_list(&document)?,
        _ => entities.iter().map(|entity| entity.id()).collect::<Result<_, _>>()?,
    };
    let creatable = entities.iter().zip(&ids).filter(|_| !matches!(demand, Demand::May(_)));
    let new_entity = |(entity, id): (&Entity<'_>, &&str)| {
        let access = access_policy(*entity).or_else(|denial| if asker.is_admin { Ok(None) } else { Err(denial) })?;
        let scopes = entity.member("scope").and_then(ngsi::one_or_many).unwrap_or_default();
        Ok(NewEntity { id: (*id).to_owned(), scopes: scopes.into_iter().map(str::to_owned).collect(), access })
    };
    let mut new: Vec<_> = creatable.map(new_entity).collect::<Result<_, Denial>>()?;
    let is_upsert = demand == Demand::Upsert;
    let (rule, found) = check(case, asker, demand, &ids, records && is_upsert).await?;
    // Whoever may only write an entity must not become its owner.
    new.retain(|entity| records && (!is_upsert || found.exists(&entity.id) == Some(false)));
    let Some(caller) = case.caller.filter(|_| !new.is_empty()) else { return Ok((rule, None)) };
    let recorder = Recorder::of_creation(asker, subject_of(caller)?, new, is_upsert && written == Written::Entities);
    Ok((rule, Some(recorder)))
}

/// `is_json_ld`: a context could make one id in it read as another.
async fn read(policy: &StellioPolicy, inquiry: &Inquiry, is_json_ld: bool) -> Result<(Vec<u8>, Value), Denial> {
    let (contexts, must_be_known) = (&policy.contexts, is_json_ld && !policy.allow_unknown_contexts);
    let unknown = |place| {
        Reason::UnknownContext
            .because(format!("{place} is not a known context"))
            .hint("add it to the policy's `contexts`")
    };
    let links = linked(&inquiry.request.headers);
    if must_be_known && !links.is_some_and(|urls| urls.iter().all(|url| contexts.knows(url))) {
        return Err(unknown("the `Link` header"));
    }
    let (body, document) = ngsi::read_body(inquiry).await?;
    if must_be_known && !contexts.knows_all_in(&document) {
        return Err(unknown("an `@context` of the body"));
    }
    Ok((body, document))
}

fn access_policy(entity: Entity<'_>) -> Result<Option<Action>, Denial> {
    let actions = ACCESS_POLICY.iter().filter_map(|name| entity.member(name)).map(|property| {
        match property.get("value").unwrap_or(property).as_str() {
            Some("read" | "AUTH_READ") => Ok(Action::Read),
            Some("write" | "AUTH_WRITE") => Ok(Action::Write),
            _ => Err(Reason::BadRequest.because("`specificAccessPolicy` must be `read` or `write`")),
        }
    });
    Ok(actions.collect::<Result<Vec<_>, _>>()?.into_iter().min())
}
