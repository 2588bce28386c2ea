//! Stores filters' intents, and settles each by the service's response or by a look-up.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use postern_engine::tools::{AdminContext, AdminHost, HostIo, Intent, IntentRules, Ledger, Quoted, Settlement, Task};
use postern_engine::{Denial, Executor, Reason, Time};
use uuid::Uuid;

use super::host::{Changes, Host};
use super::service::StoreService;

/// The longest that a filter waits for an intent to be stored. A large batch takes a call for each id.
pub const INTENT_TIMEOUT: Duration = Duration::from_secs(60);

/// How much of the time that a filter waits may go into look-ups, so that it learns why they failed.
const OPENING_SHARE: f64 = 0.75;

/// How much of `limits.call_seconds` a client's response may be held for look-ups.
const CLOSING_SHARE: f64 = 0.5;

/// The shortest and the longest time between two look-ups of one intent. Most are settled before the first.
const LOOK_UP_SECONDS: (f64, f64) = (1.0, 5.0);

/// One look-up of a large batch may take this long.
const LOOK_UP_TIMEOUT: Duration = Duration::from_secs(300);

/// How many accounts' intents are looked up at once. Each account's wait for one another.
const MAX_LOOK_UPS: usize = 8;

/// After this long, an account's further look-ups wait for those of other accounts.
const TURN: Duration = Duration::from_secs(1);

/// When this server next looks up each open intent. Other servers on the same database do likewise, which does no harm.
#[derive(Default)]
pub struct Schedule {
    due: HashMap<String, Instant>,
    busy_accounts: HashSet<String>,
}

impl StoreService {
    /// Returns the intent as it is stored, without the items that need no record.
    pub async fn open_intent(&self, body: &[u8], io: &HostIo) -> Result<Intent, Denial> {
        let (rules, mut intent) = (self.intent_rules()?, parse(body)?);
        let patience = intent.patience(self.call_seconds()).min(INTENT_TIMEOUT.as_secs_f64());
        let host = Host::new(self, io, OPENING_SHARE * patience);
        host.run(async |cx| {
            // This only spares the service. The check that counts runs under the lock.
            self.mirror.borrow().ledger.admit(&intent, self.now())?;
            rules.screen(&mut intent, cx).await
        })
        .await
        .map_err(|denial| match intent.items.len() {
            count @ 2.. if denial.status() >= 500 && host.is_out_of_time() => {
                Reason::Overloaded.because(format!("looking up {count} ids took too long; send smaller batches"))
            }
            _ => denial,
        })?;
        if intent.items.is_empty() {
            return Ok(intent);
        }
        host.change(|mirror| {
            (intent.id, intent.opened) = (Uuid::new_v4().to_string(), self.now());
            mirror.ledger.admit(&intent, intent.opened)?;
            let bytes = rules.admit(&intent)?;
            mirror.quota.reserve(&intent.account, bytes, mirror.ledger.reserved_bytes(&intent.account))?;
            Ok((Changes { rules: Vec::new(), intents: vec![Ledger::record(intent.clone(), bytes)] }, intent))
        })
    }

    /// Takes an intent with the effects that the service's response tells of.
    pub async fn close_intent(&self, body: &[u8], io: &HostIo) -> Result<(), Denial> {
        let (intent, host) = (parse(body)?, Host::new(self, io, CLOSING_SHARE * self.call_seconds()));
        host.run(async |cx| {
            self.settle(&intent, &host, cx, |ledger| ledger.settle_by_response(&intent, self.now())).await
        })
        .await
    }

    /// Starts the look-ups that are due.
    pub fn look_up_intents(self: &Rc<Self>, tasks: &mut Executor) {
        let due = self.schedule.borrow_mut().take_due(&self.mirror.borrow().ledger);
        for (account, ids) in due {
            let (service, io) = (self.clone(), HostIo::default());
            tasks.add(Task::start(io.clone(), async move {
                service.look_up_in_turn(ids, &io).await;
                service.schedule.borrow_mut().busy_accounts.remove(&account);
            }));
        }
    }

    async fn look_up_in_turn(&self, ids: Vec<String>, io: &HostIo) {
        let start = Instant::now();
        for id in ids {
            let Some(opened) = self.mirror.borrow().ledger.get(&id).map(|intent| intent.opened) else { continue };
            // The log has the cause of a failure, and the intent stays open.
            let has_failed = self.look_up(&id, io).await.is_err();
            let pause = ((self.now() - opened) / 4.0).clamp(LOOK_UP_SECONDS.0, LOOK_UP_SECONDS.1);
            self.schedule.borrow_mut().due.insert(id, Instant::now() + Duration::from_secs_f64(pause));
            if has_failed || start.elapsed() >= TURN {
                break;
            }
        }
    }

    async fn look_up(&self, id: &str, io: &HostIo) -> Result<(), Denial> {
        let (asked, host) = (self.now(), Host::new(self, io, LOOK_UP_TIMEOUT.as_secs_f64()));
        host.run(async |cx| {
            let Some(mut intent) = self.mirror.borrow().ledger.get(id).cloned() else { return Ok(()) };
            self.intent_rules()?.look_up(&mut intent, cx).await?;
            let is_news = !self.mirror.borrow().ledger.settle_by_look_up(&intent, asked).writes.is_empty();
            if is_news {
                self.settle(&intent, &host, cx, |it| it.settle_by_look_up(&intent, asked)).await
            } else {
                Ok(())
            }
        })
        .await
    }

    /// The rules change in the same transaction as the ledger.
    async fn settle<'a>(
        &self,
        intent: &'a Intent,
        host: &Host<'_>,
        cx: &AdminContext<'_>,
        judge: impl FnOnce(&Ledger) -> Settlement<'a>,
    ) -> Result<(), Denial> {
        let plan = self.intent_rules()?.prepare(intent, cx).await?;
        let contested = host.change(|mirror| {
            let Settlement { done, contested, writes } = judge(&mirror.ledger);
            Ok((Changes { rules: plan(&done)?, intents: writes }, contested))
        })?;
        for id in contested {
            host.warn(&format!("{} gets no owner, since any of several callers may have created it", Quoted(id)));
        }
        Ok(())
    }

    fn intent_rules(&self) -> Result<&dyn IntentRules, Denial> {
        self.api.intent_rules().ok_or_else(|| Reason::BadRequest.because("this model takes no intents"))
    }

    fn call_seconds(&self) -> f64 {
        self.authorizer.config.limits.call_seconds.0
    }

    fn now(&self) -> Time {
        self.authorizer.platform.now()
    }
}

impl Schedule {
    /// The ids of the intents that are due, by account. Those that have waited longest come first.
    fn take_due(&mut self, ledger: &Ledger) -> HashMap<String, Vec<String>> {
        let now = Instant::now();
        let first = now + Duration::from_secs_f64(LOOK_UP_SECONDS.0);
        let mut open: Vec<_> = ledger.intents().map(|it| (*self.due.get(&it.id).unwrap_or(&first), it)).collect();
        self.due = open.iter().map(|(due, intent)| (intent.id.clone(), *due)).collect();
        open.retain(|(due, _)| *due <= now);
        open.sort_by_key(|(due, _)| *due);
        let (busy, mut taken) = (&mut self.busy_accounts, HashMap::new());
        for (_, Intent { id, account, .. }) in open {
            if busy.len() < MAX_LOOK_UPS && busy.insert(account.clone()) {
                taken.insert(account.clone(), Vec::new());
            }
            taken.get_mut(account).into_iter().for_each(|ids| ids.push(id.clone()));
        }
        taken
    }
}

fn parse(body: &[u8]) -> Result<Intent, Denial> {
    serde_json::from_slice(body).map_err(|cause| Reason::BadRequest.because(format!("it is no intent: {cause}")))
}
