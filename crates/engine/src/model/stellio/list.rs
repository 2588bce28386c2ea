//! Keeps in a query's answer only the entities that the caller may read.

use std::mem;
use std::rc::Rc;

use super::broker::{Broker, Found};
use super::permission::Action;
use super::rights::{Asker, Demand};
use super::{StellioPolicy, bodies, detour};
use crate::answer::{Answer, AnswerGuard, ask_for_filterable_answer, filtered_answer_edits, unfilterable};
use crate::http::Response;
use crate::job::Pending;
use crate::json::ListFilter;
use crate::model::{Case, concrete};
use crate::{Denial, Inquiry, Permit, Then};

/// How much of an answer is gathered before its entities are looked up together.
const GATHERED_BYTES: usize = 256 << 10;

pub(super) async fn decide(policy: &StellioPolicy, case: Case<'_>, asker: &Asker<'_>) -> Result<Permit, Denial> {
    let (inquiry, gate) = (case.inquiry, &case.inquiry.gate);
    let looks_up = asker.with_rights(gate, |rights| rights.has_classes(Action::Read))?;
    if looks_up {
        Broker::url(&gate.config, "")?;
    }
    inquiry.note(|| "the answer keeps only entities that the caller may read".into());
    ask_for_filterable_answer(inquiry);
    let body = if inquiry.request.method == "POST" { bodies::read_query(policy, inquiry).await? } else { Vec::new() };
    let then = if looks_up && detour::is_needed(inquiry) {
        Then::Reply(filter_whole(inquiry, asker, detour::ask_broker(case, body).await?).await?)
    } else {
        Then::Filter(Box::new(Readable { looks_up }))
    };
    Ok(Permit { rule: None, then })
}

async fn filter_whole(inquiry: &Inquiry, asker: &Asker<'_>, mut response: Response) -> Result<Response, Denial> {
    if !(200..300).contains(&response.status) || response.status == 204 {
        return Ok(response);
    }
    let mut sieve = Sieve::new(inquiry, asker, true);
    response.body = sieve.pass(&response.body).await?;
    filtered_answer_edits(&response.headers).iter().for_each(|edit| response.headers.apply(edit));
    sieve.finish().map(|()| response)
}

struct Readable {
    looks_up: bool,
}

impl Readable {
    async fn filter(&self, answer: &Answer) -> Result<(), Denial> {
        let inquiry = &*answer.inquiry;
        if !(200..300).contains(&answer.status) {
            return Ok(());
        }
        answer.begin_filtering()?;
        if !answer.may_have_body() {
            return Ok(());
        }
        let policy = inquiry.policy().and_then(|in_force| concrete::<StellioPolicy>(&*in_force.policy));
        let policy = policy.ok_or_else(|| unfilterable("the policy is gone"))?;
        let asker = Asker::new(policy, &inquiry.request, inquiry.caller().map(Rc::as_ref))?;
        let (mut sieve, mut gathered) = (Sieve::new(inquiry, &asker, self.looks_up), Vec::new());
        while let Some(chunk) = answer.next_chunk().await {
            gathered.extend(chunk);
            if !self.looks_up || gathered.len() >= GATHERED_BYTES {
                answer.send(sieve.pass(&mem::take(&mut gathered)).await?);
            }
        }
        let rest = sieve.pass(&gathered).await?;
        sieve.finish().map(|()| answer.send(rest))
    }
}

impl AnswerGuard for Readable {
    fn guard<'a>(self: Box<Self>, answer: &'a Answer) -> Pending<'a, Result<(), Denial>> {
        Box::pin(async move { self.filter(answer).await })
    }
}

struct Sieve<'a> {
    inquiry: &'a Inquiry,
    asker: &'a Asker<'a>,
    /// Reads the same bytes first, to learn which ids to look up.
    scout: Option<ListFilter>,
    filter: ListFilter,
}

impl<'a> Sieve<'a> {
    fn new(inquiry: &'a Inquiry, asker: &'a Asker<'a>, looks_up: bool) -> Self {
        let limits = &inquiry.gate.config.limits;
        let filter = || ListFilter::flat("id", limits.item_bytes, limits.json_depth);
        Self { inquiry, asker, scout: looks_up.then(filter), filter: filter() }
    }

    async fn pass(&mut self, bytes: &[u8]) -> Result<Vec<u8>, Denial> {
        let (gate, mut kept) = (&*self.inquiry.gate, Vec::new());
        let mut found = Found::default();
        if let Some(scout) = &mut self.scout {
            let mut open = Vec::new();
            let scouted = self.asker.with_rights(gate, |rights| {
                let note = &mut |id: &str| {
                    open.extend(rights.needs_look_up(Demand::May(Action::Read), id).then(|| id.to_owned()));
                    false
                };
                scout.push(bytes, note, &mut Vec::new())
            });
            scouted?.map_err(unfilterable)?;
            let broker = Broker { config: &gate.config, tenant: self.asker.tenant_name };
            found = broker.look_up(open.iter().map(String::as_str), &self.inquiry.port).await?;
        }
        let filtered = self.asker.with_rights(gate, |rights| {
            self.filter.push(bytes, &mut |id| rights.may(Action::Read, id, &found).is_some(), &mut kept)
        });
        filtered?.map_err(unfilterable).map(|()| kept)
    }

    fn finish(&mut self) -> Result<(), Denial> {
        self.inquiry.gate.platform.count("filtered.items", self.filter.removed());
        self.filter.finish().map_err(unfilterable)
    }
}
