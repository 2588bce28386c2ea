//! The endpoints at which a service does more than a route's right and the request's service path say.

use crate::base::could_mean;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Endpoint<'a> {
    /// One subscription or registration, for which Orion ignores the service path. `list` is the path above it.
    ById { list: &'a [&'a str], id: &'a str },
    /// An NGSI-v2 batch, whose body names its action.
    Batch,
    /// A query by POST, or a notification, which Orion appends.
    PlainBatch,
    /// An NGSI-LD batch, with the segments after `entityOperations`.
    LdBatch(&'a [&'a str]),
    /// Orion describes a type here, and QuantumLeap serves its entities' values.
    Type,
    /// Devices or their groups, whose body an IoT agent lets name another tenant and service path.
    Provisioning,
}

impl<'a> Endpoint<'a> {
    /// In any spelling that a service may take, and below any prefix, since a policy's own routes can match those.
    pub fn of(method: &str, segments: &'a [&'a str]) -> Option<Self> {
        let (is_read, mut rest) = (matches!(method, "GET" | "HEAD"), segments);
        // What follows `entities` is an id, which may be a URL that holds any of these words.
        while let [api, name, below @ ..] = rest
            && *api != "entities"
        {
            let is = |first, second| means(api, first) && means(name, second);
            let found = match below {
                [id, ..] if is("v2", "subscriptions") || is("v2", "registrations") => {
                    Some(Self::ById { list: segments.get(..segments.len() - below.len())?, id })
                }
                [_] if is_read && is("v2", "types") => Some(Self::Type),
                _ if is_read => None,
                ["query" | "notify"] if is("v2", "op") => Some(Self::PlainBatch),
                _ if is("v2", "op") => Some(Self::Batch),
                _ if is("v1", "entityOperations") || is("temporal", "entityOperations") => Some(Self::LdBatch(below)),
                _ if !matches!(method, "PUT" | "PATCH") => None,
                [kind, ..] if is("iot", "config") && is_provisioned(kind) => Some(Self::Provisioning),
                _ => (means(api, "iot") && is_provisioned(name)).then_some(Self::Provisioning),
            };
            if found.is_some() {
                return found;
            }
            rest = rest.get(1..)?;
        }
        None
    }
}

fn is_provisioned(segment: &str) -> bool {
    ["devices", "services", "groups"].into_iter().any(|word| means(segment, word))
}

fn means(segment: &str, word: &str) -> bool {
    segment.eq_ignore_ascii_case(word)
        || (segment.contains(['%', '.']) && could_mean(segment, word, true, str::eq_ignore_ascii_case))
}
