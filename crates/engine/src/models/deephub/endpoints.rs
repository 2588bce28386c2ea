//! What is known of the service's endpoints: omlox's own, and those that the configuration adds.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::config::{Collection, Contents, DeepHubConfig, Item, Operation, Reference};
use super::ids::{IdFields, IdPath, IdPathKind};
use super::index::{Lookup, PathIndex};
use super::socket::base_of;
use super::{Pattern, Segment, Topics, VERSIONS};
use crate::authz::response::list::Extent;
use crate::base::json::OwnerField;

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

/// The paths that tell where a resource is, with the claim list of their id.
const POSITIONS: [(&str, &str); 3] = [
    ("providers/:id/location", "provider_ids"),
    ("trackables/:id/motion", "trackable_ids"),
    ("trackables/:id/location", "trackable_ids"),
];

pub struct Endpoints {
    pub topics: Topics,
    /// For each of `topics`.
    topic_fields: Vec<Rc<IdFields>>,
    pub(super) id_paths: Vec<IdPath>,
    known: PathIndex<(Endpoint, Rc<IdFields>)>,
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
        let topics = Topics::new(&config.topics);
        let mut endpoints = Self {
            topic_fields: topics.all().iter().map(IdFields::of_topic).map(Rc::new).collect(),
            topics,
            id_paths: Vec::new(),
            known: PathIndex::new(),
            reserved: PathIndex::new(),
            reserved_words: BTreeSet::new(),
        };
        // Of two entries for one path the first stays, so the operator's go in ahead of the built-in ones.
        [config, &omlox("v1"), &omlox("v2")].into_iter().for_each(|source| endpoints.add(source));
        config.collections.iter().filter_map(item_below).for_each(|item| endpoints.add_item(item));
        endpoints.id_paths.extend(endpoints.find_id_paths());
        endpoints
    }

    /// Readies `segments` for look-ups in roles.
    pub fn lookup<'a>(&self, segments: &'a [&'a str]) -> Lookup<'a> {
        Lookup::new(segments).reserving(&self.reserved)
    }

    pub fn at(&self, segments: &[&str]) -> Option<&Endpoint> {
        self.with_fields_at(segments).map(|(endpoint, _)| endpoint)
    }

    pub fn all(&self) -> impl Iterator<Item = (&Pattern, &Endpoint)> {
        self.known.entries().iter().map(|(path, (endpoint, _))| (path, endpoint))
    }

    pub(super) fn with_fields_at(&self, segments: &[&str]) -> Option<&(Endpoint, Rc<IdFields>)> {
        self.known.find(&Lookup::new(segments)).map(|(_, known)| known)
    }

    /// For a path below an item that shows other resources: the collection that has the same items.
    pub(super) fn shown_at(&self, segments: &[&str]) -> Option<(&Collection, &Rc<IdFields>, Extent)> {
        let &[version, kind, _, below] = segments else { return None };
        let ([first, second], extent) = match (kind, below) {
            _ if !VERSIONS.contains(&version) => return None,
            ("fences" | "trackables", "locations") => (["providers", "locations"], Extent::List),
            ("fences", "motions") => (["trackables", "motions"], Extent::List),
            ("fences" | "trackables", "providers")
            | ("fences" | "providers", "trackables")
            | ("providers" | "trackables", "fences") => ([below, "summary"], Extent::List),
            ("trackables", "location") => (["providers", "locations"], Extent::One),
            ("trackables", "motion") => (["trackables", "motions"], Extent::One),
            _ => return None,
        };
        match self.with_fields_at(&[version, first, second])? {
            (Endpoint::Collection(collection), fields) => Some((collection, fields, extent)),
            (Endpoint::Item(_), _) => None,
        }
    }

    pub(super) fn fields_of_topic(&self, name: &str) -> Option<&Rc<IdFields>> {
        let topic = self.topics.find(name)?;
        self.topic_fields.get(self.topics.all().iter().position(|other| std::ptr::eq(other, topic))?)
    }

    /// The indexes of the paths whose rules decide on a topic's items.
    pub(super) fn id_paths_of_topic(&self, version: &str, topic: &str) -> impl Iterator<Item = usize> {
        let is_it = move |path: &IdPath| {
            matches!(&path.kind, IdPathKind::Topic(name) if name == topic || Some(name.as_str()) == base_of(topic))
                && path.first_segment() == Some(version)
        };
        self.id_paths.iter().enumerate().filter(move |(_, path)| is_it(path)).map(|(index, _)| index)
    }

    /// Whether the segment at `position` is an endpoint's name, and so no id.
    pub(super) fn is_reserved(&self, segments: &[&str], position: usize) -> bool {
        let is_word = |(at, word): &(usize, String)| *at == position && segments.get(position) == Some(&word.as_str());
        self.reserved_words.iter().any(is_word) && self.lookup(segments).is_reserved(position)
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
        for collection @ Collection { path, owner_field, claim_list, references, contents, .. } in &config.collections {
            let mut fields = IdFields::new(owner_field, claim_list, references, *contents == Contents::Positions);
            // Items that belong to somebody have an id of their own as well, which no claim list has.
            if let Some(item) =
                item_below(collection).filter(|item| item.id_position().is_none() && *contents == Contents::Other)
            {
                let slot = path.segments().count();
                self.id_paths.extend(IdPath::new(&item.path, slot, path.text(), IdPathKind::Resource));
                fields = fields.with_id("id", path.text());
            }
            _ = self.known.insert(path.clone(), (Endpoint::Collection(collection.clone()), fields.into()), false);
        }
        config.items.iter().for_each(|item| self.add_item(item.clone()));
        for path in &config.reserved {
            if let Some((position, Segment::Literal(word))) = path.segments().enumerate().last() {
                self.reserved_words.insert((position, word.into_owned()));
                _ = self.reserved.insert(path.clone(), (), false);
            }
        }
    }

    fn add_item(&mut self, item: Item) {
        let has_positions = item.contents == Contents::Positions;
        let fields = IdFields::new(&item.owner_field, &item.claim_list, &item.references, has_positions);
        _ = self.known.insert(item.path.clone(), (Endpoint::Item(item), fields.into()), false);
    }

    fn find_id_paths(&self) -> Vec<IdPath> {
        let of_items = self.all().filter_map(|(path, endpoint)| {
            let Endpoint::Item(item) = endpoint else { return None };
            let slot = item.id_position().filter(|slot| slot + 1 == path.segments().count())?;
            IdPath::new(path, slot, &item.claim_list, IdPathKind::Resource)
        });
        let mut paths: Vec<_> = of_items.collect();
        for version in VERSIONS {
            let mut add = |rest: &str, slot, list: &str, kind| {
                let pattern = Pattern::parse(format!("/{version}/{rest}").into()).ok();
                paths.extend(pattern.and_then(|pattern| IdPath::new(&pattern, slot, list, kind)));
            };
            POSITIONS.into_iter().for_each(|(rest, list)| add(rest, 2, list, IdPathKind::Position));
            // A location's `source` is the id of its zone.
            add("zones/:id", 2, "source_ids", IdPathKind::Resource);
            for topic in self.topics.all() {
                for name in
                    [topic.name.clone()].into_iter().chain(topic.geojson.then(|| format!("{}:geojson", topic.name)))
                {
                    add(&format!("ws/socket/{name}/:id"), 4, &topic.claim_list, IdPathKind::Topic(name));
                }
            }
        }
        paths
    }
}

/// The endpoint of one resource of a collection, for where the configuration does not describe it.
fn item_below(Collection { path, owner_field, claim_list, references, .. }: &Collection) -> Option<Item> {
    let name = claim_list.strip_suffix('s').filter(|_| owner_field.below.is_empty()).unwrap_or("id");
    let is_own_id = &*owner_field.member == "id" || owner_field.below.is_empty() && names_collection(path, name);
    let path = format!("{}/:{}", path.text().trim_end_matches('/'), if is_own_id { name } else { "key" });
    Some(Item {
        path: Pattern::parse(path.into()).ok()?,
        owner_field: owner_field.clone(),
        claim_list: claim_list.clone(),
        // A write of one resource may leave out what it does not change.
        references: references.iter().map(|reference| Reference { required: false, ..reference.clone() }).collect(),
        contents: Contents::Other,
    })
}

/// Whether ids called `car_id` are those of the collection `/cars`, and not those of its items' owners.
fn names_collection(path: &Pattern, id: &str) -> bool {
    let kind = id.strip_suffix("_id").unwrap_or(id);
    matches!(path.segments().last(), Some(Segment::Literal(last)) if last.starts_with(kind))
}

fn omlox(version: &str) -> DeepHubConfig {
    use Contents::{Fence, Other, Positions, Zone};
    use Operation::{Batch, Create, Read};

    let path = |rest: &str| Pattern::parse(format!("/{version}/{rest}").into()).ok();
    let item = |rest: &str, field: &str, list: &str, references: &[Reference], contents| {
        let (owner_field, claim_list) = (OwnerField::named(field), list.into());
        Some(Item { path: path(rest)?, owner_field, claim_list, references: references.into(), contents })
    };
    let collection = |own: &[Operation], item: Option<Item>| {
        let Item { path, owner_field, claim_list, references, contents } = item?;
        Some(Collection { path, owner_field, claim_list, own: own.into(), geojson: false, references, contents })
    };
    let location = |rest| item(rest, "provider_id", "provider_ids", &Reference::of_location(), Positions);
    let mut collections = vec![
        collection(&[Read, Batch], location("providers/locations")),
        collection(&[Batch], location("providers/proximities")),
        collection(&[Read], item("trackables/motions", "id", "trackable_ids", &Reference::of_motion(), Positions)),
    ];
    let mut items = vec![
        location("providers/:provider_id/location"),
        location("providers/:provider_id/proximity"),
        item("zones/:zone_id/fence", "id", "fence_ids", &Reference::of_fence(), Fence),
    ];
    let mut reserved: Vec<_> = RESERVED.into_iter().map(path).collect();
    for (kind, id) in RESOURCES {
        let (list, summary) = (format!("{id}s"), format!("{kind}/summary"));
        let (references, contents) = match kind {
            "zones" => (Reference::of_zone(), Zone),
            "fences" => (Reference::of_fence(), Fence),
            "trackables" => (Reference::of_trackable(), Other),
            "anchors" => (Reference::of_anchor(), Other),
            _ => (Vec::new(), Other),
        };
        let at = |rest: &str| item(rest, "id", &list, &references, contents);
        collections.extend([collection(&[Read, Create], at(kind)), collection(&[Read], at(&summary))]);
        items.push(at(&format!("{kind}/:{id}")));
        reserved.push(path(&summary));
    }
    DeepHubConfig {
        collections: collections.into_iter().flatten().collect(),
        items: items.into_iter().flatten().collect(),
        reserved: reserved.into_iter().flatten().collect(),
        topics: Vec::new(),
    }
}
