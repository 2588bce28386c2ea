//! What is known of the service's endpoints: omlox's own, and those that the configuration adds.

use std::collections::BTreeSet;

use super::config::{Collection, DeepHubConfig, Item, Operation, Reference};
use super::index::{Lookup, PathIndex};
use super::{Pattern, Segment, Topics};

/// Each kind's path, and the name of its id.
const RESOURCES: [(&str, &str); 5] = [
    ("zones", "zone_id"),
    ("fences", "fence_id"),
    ("trackables", "trackable_id"),
    ("providers", "provider_id"),
    ("anchors", "anchor_id"),
];

/// Besides each kind's `summary`.
const RESERVED: [&str; 8] = [
    "zones/fromlocal",
    "fences/fromlocal",
    "providers/locations",
    "providers/proximities",
    "trackables/motions",
    "trackables/rules",
    "health/zones/summary",
    "health/sources/summary",
];

pub struct Endpoints {
    pub topics: Topics,
    known: PathIndex<Endpoint>,
    reserved: PathIndex<()>,
    /// Each reserved word, with its position in a path.
    reserved_words: BTreeSet<(usize, String)>,
}

pub enum Endpoint {
    Collection(Collection),
    Item(Item),
}

impl Endpoints {
    pub(super) fn new(config: &DeepHubConfig) -> Self {
        let mut endpoints = Self {
            topics: Topics::new(&config.topics),
            known: PathIndex::new(),
            reserved: PathIndex::new(),
            reserved_words: BTreeSet::new(),
        };
        // Of two entries for one path the first stays, so the operator's go in ahead of the built-in ones.
        [config, &omlox("v1"), &omlox("v2")].into_iter().for_each(|source| endpoints.add(source));
        endpoints
    }

    /// Readies `segments` for look-ups in roles.
    pub fn lookup<'a>(&self, segments: &'a [&'a str]) -> Lookup<'a> {
        Lookup::new(segments).reserving(&self.reserved)
    }

    pub fn at(&self, segments: &[&str]) -> Option<&Endpoint> {
        self.known.find(&Lookup::new(segments)).map(|(_, endpoint)| endpoint)
    }

    pub fn all(&self) -> impl Iterator<Item = &(Pattern, Endpoint)> {
        self.known.entries().iter()
    }

    pub fn reserved_paths(&self) -> impl Iterator<Item = &Pattern> {
        self.reserved.entries().iter().map(|(path, ())| path)
    }

    pub(super) fn names_reserved_word(&self, pattern: &Pattern) -> bool {
        pattern.segments().enumerate().any(|(position, segment)| {
            let mut words_there = self.reserved_words.iter().filter(|(at, _)| *at == position);
            words_there.any(|(_, word)| matches!(&segment, Segment::Literal(text) if text == word))
        })
    }

    fn add(&mut self, config: &DeepHubConfig) {
        for collection in &config.collections {
            _ = self.known.insert(collection.path.clone(), Endpoint::Collection(collection.clone()), false);
        }
        for item in &config.items {
            _ = self.known.insert(item.path.clone(), Endpoint::Item(item.clone()), false);
        }
        for path in &config.reserved {
            if let Some((position, Segment::Literal(word))) = path.segments().enumerate().last() {
                self.reserved_words.insert((position, word.into_owned()));
                _ = self.reserved.insert(path.clone(), (), false);
            }
        }
    }
}

fn omlox(version: &str) -> DeepHubConfig {
    use Operation::{Batch, Create, Read};
    let (attached, source) = ([Reference::location_providers()], [Reference::source()]);

    let path = |rest: &str| Pattern::parse(format!("/{version}/{rest}").into()).ok();
    let collection = |rest: &str, field: &str, list: &str, own: &[Operation], references: &[Reference]| {
        let (owner_field, claim_list) = (field.into(), list.into());
        Some(Collection { path: path(rest)?, owner_field, claim_list, own: own.into(), references: references.into() })
    };
    let item = |rest: &str, field: &str, list: &str, references: &[Reference]| {
        Some(Item {
            path: path(rest)?,
            owner_field: field.into(),
            claim_list: list.into(),
            references: references.into(),
        })
    };
    let mut collections = vec![
        collection("providers/locations", "provider_id", "provider_ids", &[Read, Batch], &source),
        collection("providers/proximities", "provider_id", "provider_ids", &[Batch], &source),
        collection("trackables/motions", "id", "trackable_ids", &[Read], &[]),
    ];
    let mut items = vec![
        item("providers/:provider_id/location", "provider_id", "provider_ids", &source),
        item("providers/:provider_id/proximity", "provider_id", "provider_ids", &source),
        item("zones/:zone_id/fence", "id", "fence_ids", &[]),
    ];
    let mut reserved: Vec<_> = RESERVED.into_iter().map(path).collect();
    for (kind, id) in RESOURCES {
        let (list, summary) = (format!("{id}s"), format!("{kind}/summary"));
        let references: &[Reference] = if kind == "trackables" { &attached } else { &[] };
        collections.push(collection(kind, "id", &list, &[Read, Create], references));
        collections.push(collection(&summary, "id", &list, &[Read], &[]));
        items.push(item(&format!("{kind}/:{id}"), "id", &list, references));
        reserved.push(path(&summary));
    }
    DeepHubConfig {
        collections: collections.into_iter().flatten().collect(),
        items: items.into_iter().flatten().collect(),
        reserved: reserved.into_iter().flatten().collect(),
        topics: Vec::new(),
    }
}
