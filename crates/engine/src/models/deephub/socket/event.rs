//! Filters one message from the hub as it comes.

use super::recipients::Recipients;
use super::subscriber::Subscriber;
use super::tracker::{Subscription, SubscriptionTracker};
use crate::authz::socket::{Context, Delivery};
use crate::base::Limits;
use crate::rules::{RuleSet, shape_of};
use crate::stream::{Envelope, Item, ItemAction, ItemPolicy, MessageFilter, MessagePolicy, PayloadAction};

/// A payload that comes ahead of its topic must be held. This many times `limits.message_bytes` may be.
const HOLD_FACTOR: usize = 16;

type Live = [Subscription<Subscriber>];
type Tracker = SubscriptionTracker<Subscriber>;

pub(super) struct EventFilter {
    filter: MessageFilter,
    /// Set once the message is known to be a `message`, with the `subscription_id` that it had by then.
    recipients: Option<(Recipients, Option<i64>)>,
}

/// What one call of the filter works with.
struct EventPolicy<'a> {
    live: &'a Live,
    policy: &'a RuleSet,
    recipients: &'a mut Option<(Recipients, Option<i64>)>,
}

impl EventFilter {
    pub fn new(limits: &Limits) -> Self {
        let filter = MessageFilter::new(limits.into(), limits.message_bytes.saturating_mul(HOLD_FACTOR));
        Self { filter, recipients: None }
    }

    pub fn held(&self) -> usize {
        self.filter.held()
    }

    /// Whether a message that has been read whole is the response to a request.
    pub fn is_response(&self) -> bool {
        self.recipients.is_none()
    }

    /// Reads the next part, and appends to `kept` what the client may get. Returns false where the message is dropped.
    pub fn push(&mut self, text: &[u8], is_last: bool, live: &Live, policy: &RuleSet, kept: &mut Vec<u8>) -> bool {
        let policy = &mut EventPolicy { live, policy, recipients: &mut self.recipients };
        let is_sound =
            self.filter.push(text, policy, kept).is_ok() && (!is_last || self.filter.finish(policy, kept).is_ok());
        is_sound && !self.filter.is_dropped()
    }

    /// Says what became of the message, given its last part and what was kept. The tracker learns of the hub's responses.
    pub fn finish(self, text: &[u8], kept: &[u8], tracker: &mut Tracker, context: &Context<'_>) -> Delivery {
        let Envelope { event, topic, subscription_id: id, code, .. } = self.filter.envelope();
        let topic = topic.as_deref().unwrap_or_default();
        let turn = match (event.as_deref(), &self.recipients) {
            (_, Some((recipients, known_id))) => {
                let is_theirs = known_id == id || *recipients == Recipients::of(tracker.subscriptions(), topic, *id);
                return if is_theirs { self.filtered(text, kept, context) } else { Delivery::Dropped };
            }
            (Some("subscribed"), _) => tracker.subscribed(topic, *id),
            (Some("unsubscribed"), _) => tracker.unsubscribed(*id),
            (Some("error"), _) => tracker.failed(*code),
            _ => return Delivery::Dropped,
        };
        turn.map_or(Delivery::Unchanged, Delivery::Response)
    }

    fn filtered(&self, text: &[u8], kept: &[u8], context: &Context<'_>) -> Delivery {
        let tally = self.filter.tally();
        if tally.removed > 0 {
            context.env.platform.count("sockets.items_removed", tally.removed);
        }
        match tally.kept {
            _ if self.filter.is_passed() => Delivery::Unchanged,
            0 => Delivery::Dropped,
            // The original is sent in place of what is unchanged, and a mask can have the length of what it hides.
            _ if is_same(text, kept) => Delivery::Unchanged,
            _ => Delivery::Rewritten,
        }
    }
}

impl MessagePolicy for EventPolicy<'_> {
    /// A `subscription_id` may yet come. That can only matter where the topic's subscriptions differ.
    fn can_open(&self, envelope: &Envelope) -> bool {
        let is_plain = |topic| envelope.subscription_id.is_some() || Recipients::of(self.live, topic, None).len() <= 1;
        envelope.event.is_some() && envelope.topic.as_deref().is_some_and(is_plain)
    }

    fn open(&mut self, envelope: &Envelope) -> PayloadAction {
        let topic = match (envelope.event.as_deref(), &envelope.topic) {
            (Some("message"), Some(topic)) => topic,
            (Some("subscribed" | "unsubscribed" | "error"), _) => return PayloadAction::Pass,
            _ => return PayloadAction::Drop,
        };
        let id = envelope.subscription_id;
        let (recipients, _) = self.recipients.insert((Recipients::of(self.live, topic, id), id));
        match self.policy.endpoints.topic(topic) {
            _ if recipients.is_unlimited() => PayloadAction::Pass,
            _ if recipients.len() == 0 => PayloadAction::Drop,
            Some((known, _)) if envelope.has_payload => {
                PayloadAction::Filter(shape_of(topic), known.owner_field.clone())
            }
            _ => PayloadAction::Drop,
        }
    }
}

impl ItemPolicy for EventPolicy<'_> {
    fn decide(&mut self, item: &Item<'_>) -> ItemAction {
        self.recipients.as_ref().map_or(ItemAction::Drop, |(recipients, _)| recipients.decide(item, self.policy))
    }
}

/// Eight bytes at a time, since WebAssembly's `memcmp` takes them one by one.
fn is_same(one: &[u8], other: &[u8]) -> bool {
    let ((words, rest), (other_words, other_rest)) = (one.as_chunks::<8>(), other.as_chunks::<8>());
    one.len() == other.len() && words.iter().zip(other_words).all(|(one, other)| one == other) && rest == other_rest
}
