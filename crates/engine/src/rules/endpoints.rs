//! What is known of the service's endpoints: a model's own, and those that the configuration adds.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::ids::IdFields;
use super::index::PathIndex;
use super::{
    Collection, Contents, IdPath, IdPathKind, ItemEndpoint, Lookup, Pattern, Reference, Segment, Topic, Topics, base_of,
};
use crate::authz::Extent;

/// What a model knows of its API beyond single endpoints.
pub struct Conventions {
    /// First segments below which the API is the same. A hole under one of them says nothing about another.
    pub versions: &'static [&'static str],
    /// The topics that carry the position of each kind of resource.
    pub position_topics: &'static [&'static str],
    /// Whether a topic's items tell where something is.
    pub has_positions: fn(&str) -> bool,
    /// For a path below an item that shows other resources: the path of the collection that has the same items.
    pub shown_at: for<'a> fn(&[&'a str]) -> Option<Shown<'a>>,
}

/// A collection's path, and how many of its items are shown.
type Shown<'a> = (Vec<&'a str>, Extent);

pub struct Endpoints {
    pub(super) conventions: &'static Conventions,
    pub topics: Topics,
    /// For each of `topics`.
    topic_fields: Vec<Arc<IdFields>>,
    pub(super) id_paths: Vec<IdPath>,
    known: PathIndex<(Endpoint, Arc<IdFields>)>,
    reserved: PathIndex<()>,
    /// Each reserved word, with its position in a path.
    reserved_words: BTreeSet<(usize, String)>,
}

pub enum Endpoint {
    Collection(Collection),
    Item(ItemEndpoint),
}

impl Endpoints {
    pub(crate) fn new(conventions: &'static Conventions, topics: Topics) -> Self {
        let fields = |topic: &Topic| Arc::new(IdFields::of_topic(topic, (conventions.has_positions)(&topic.name)));
        Self {
            conventions,
            topic_fields: topics.all().iter().map(fields).collect(),
            topics,
            id_paths: Vec::new(),
            known: PathIndex::new(),
            reserved: PathIndex::new(),
            reserved_words: BTreeSet::new(),
        }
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

    pub(super) fn with_fields_at(&self, segments: &[&str]) -> Option<&(Endpoint, Arc<IdFields>)> {
        self.known.find(&Lookup::new(segments)).map(|(_, known)| known)
    }

    /// For a path below an item that shows other resources: the collection that has the same items.
    pub(super) fn shown_at(&self, segments: &[&str]) -> Option<(&Collection, &Arc<IdFields>, Extent)> {
        let (path, extent) = (self.conventions.shown_at)(segments)?;
        match self.with_fields_at(&path)? {
            (Endpoint::Collection(collection), fields) => Some((collection, fields, extent)),
            (Endpoint::Item(_), _) => None,
        }
    }

    pub(super) fn fields_of_topic(&self, name: &str) -> Option<&Arc<IdFields>> {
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

    #[cfg(feature = "tools")]
    pub fn reserved_paths(&self) -> impl Iterator<Item = &Pattern> {
        self.reserved.entries().iter().map(|(path, ())| path)
    }

    pub(super) fn names_reserved_word(&self, pattern: &Pattern) -> bool {
        pattern.segments().enumerate().any(|(position, segment)| {
            let mut words_there = self.reserved_words.iter().filter(|(at, _)| *at == position);
            words_there.any(|(_, word)| matches!(&segment, Segment::Literal(text) if text == word))
        })
    }

    /// Of two entries for one path the first stays.
    pub(crate) fn add(&mut self, collections: &[Collection], items: &[ItemEndpoint], reserved: &[Pattern]) {
        for collection @ Collection { path, owner_field, claim_list, references, contents, .. } in collections {
            let mut fields = IdFields::new(owner_field, claim_list, references, contents.has_positions());
            // Items that belong to somebody have an id of their own as well, which no claim list has.
            if let Some(item) = item_below(collection)
                .filter(|item| item.id_position().is_none() && matches!(contents, Contents::Other))
            {
                let slot = path.segments().count();
                self.id_paths.extend(IdPath::new(&item.path, slot, path.text(), IdPathKind::Resource));
                fields = fields.with_id("id", path.text());
            }
            _ = self.known.insert(path.clone(), (Endpoint::Collection(collection.clone()), fields.into()), false);
        }
        items.iter().for_each(|item| self.add_item(item.clone()));
        for path in reserved {
            if let Some((position, Segment::Literal(word))) = path.segments().enumerate().last() {
                self.reserved_words.insert((position, word.into_owned()));
                _ = self.reserved.insert(path.clone(), (), false);
            }
        }
    }

    fn add_item(&mut self, item: ItemEndpoint) {
        let has_positions = item.contents.has_positions();
        let fields = IdFields::new(&item.owner_field, &item.claim_list, &item.references, has_positions);
        _ = self.known.insert(item.path.clone(), (Endpoint::Item(item), fields.into()), false);
    }

    /// After the last [`Self::add`]. Gives each of `collections` the endpoint of one item, unless that is described,
    /// and finds the paths by which a role can name single ids, besides `id_paths`.
    pub(crate) fn finish(mut self, collections: &[Collection], id_paths: Vec<IdPath>) -> Self {
        collections.iter().filter_map(item_below).for_each(|item| self.add_item(item));
        let of_items = self.all().filter_map(|(path, endpoint)| {
            let Endpoint::Item(item) = endpoint else { return None };
            let slot = item.id_position().filter(|slot| slot + 1 == path.segments().count())?;
            IdPath::new(path, slot, &item.claim_list, IdPathKind::Resource)
        });
        let mut paths: Vec<_> = of_items.chain(id_paths).collect();
        for version in self.conventions.versions {
            for topic in self.topics.all() {
                for name in
                    [topic.name.clone()].into_iter().chain(topic.geojson.then(|| format!("{}:geojson", topic.name)))
                {
                    let path = Pattern::parse(format!("/{version}/ws/socket/{name}/:id").into()).ok();
                    paths.extend(
                        path.and_then(|path| IdPath::new(&path, 4, &topic.claim_list, IdPathKind::Topic(name))),
                    );
                }
            }
        }
        self.id_paths.append(&mut paths);
        self
    }
}

/// The endpoint of one resource of a collection, for where the configuration does not describe it.
fn item_below(Collection { path, owner_field, claim_list, references, .. }: &Collection) -> Option<ItemEndpoint> {
    let name = claim_list.strip_suffix('s').filter(|_| owner_field.below.is_empty()).unwrap_or("id");
    let is_own_id = &*owner_field.member == "id" || owner_field.below.is_empty() && names_collection(path, name);
    let path = format!("{}/:{}", path.text().trim_end_matches('/'), if is_own_id { name } else { "key" });
    Some(ItemEndpoint {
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
