//! What is known of the service's endpoints and topics: a model's own, and those that the configuration adds.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::ids::IdPath;
use super::index::PathIndex;
use super::{
    Collection, Contents, IdFields, IdPathKind, Lookup, Operation, Pattern, Reference, Segment, Topic, base_of,
};
use crate::authz::Extent;
use crate::base::OwnerField;

/// What a model knows of its API beyond single endpoints.
pub struct Conventions {
    /// First segments below which the API is the same. An exclusion under one of them says nothing about another.
    pub versions: &'static [&'static str],
    /// The topics that carry the position of each kind of resource.
    pub position_topics: &'static [&'static str],
    /// For a path below an item that shows other resources: the path of the collection that has the same items.
    pub shown_at: for<'a> fn(&[&'a str]) -> Option<Shown<'a>>,
}

/// A collection's path, and how many of its items are shown.
type Shown<'a> = (Vec<&'a str>, Extent);

/// Of two entries for one path or name, the one that was added first counts.
pub struct Endpoints {
    pub(super) conventions: &'static Conventions,
    pub topics: Vec<(Topic, Arc<IdFields>)>,
    pub known: PathIndex<Endpoint>,
    pub reserved: PathIndex<()>,
    /// Each reserved word, with its position in a path.
    reserved_words: BTreeSet<(usize, String)>,
    pub(super) id_paths: Vec<IdPath>,
}

pub struct Endpoint {
    pub fields: Arc<IdFields>,
    pub kind: EndpointKind,
}

pub enum EndpointKind {
    /// See [`Collection`].
    Collection { own: Vec<Operation>, geojson: bool },
    /// With the segment of its path that is the resource's id.
    Item { id_position: Option<usize> },
}

impl Endpoints {
    pub fn new(conventions: &'static Conventions) -> Self {
        let (topics, reserved_words, id_paths) = Default::default();
        Self { conventions, topics, known: PathIndex::new(), reserved: PathIndex::new(), reserved_words, id_paths }
    }

    /// Readies `segments` for look-ups in roles.
    pub fn lookup<'a>(&self, segments: &'a [&'a str]) -> Lookup<'a> {
        Lookup::new(segments).reserving(&self.reserved)
    }

    pub fn at(&self, segments: &[&str]) -> Option<&Endpoint> {
        self.known.find(&Lookup::new(segments)).map(|(_, endpoint)| endpoint)
    }

    pub fn topic(&self, name: &str) -> Option<&(Topic, Arc<IdFields>)> {
        let base = base_of(name);
        self.topics.iter().find(|(topic, _)| topic.name == name || (topic.geojson && base == Some(&topic.name)))
    }

    /// Whether the segment at `position` is an endpoint's name, and so no id.
    pub(super) fn is_reserved(&self, segments: &[&str], position: usize) -> bool {
        segments.get(position).is_some_and(|word| self.is_reserved_word(position, word))
            && self.lookup(segments).reserved.contains(&position)
    }

    pub(super) fn names_reserved_word(&self, pattern: &Pattern) -> bool {
        let mut segments = pattern.segments().enumerate();
        segments.any(|(at, segment)| matches!(segment, Segment::Literal(word) if self.is_reserved_word(at, &word)))
    }

    pub fn add_collection(&mut self, path: Pattern, fields: IdFields, own: &[Operation], geojson: bool) {
        let kind = EndpointKind::Collection { own: own.into(), geojson };
        _ = self.known.insert(path, Endpoint { fields: fields.into(), kind }, false);
    }

    /// Returns the endpoint of one of its resources, to be added where nothing else describes that.
    pub fn add_configured(&mut self, collection: &Collection) -> Option<(Pattern, IdFields)> {
        let Collection { path, owner_field, claim_list, references, .. } = collection;
        let mut fields = IdFields::new(owner_field.clone(), claim_list, references);
        // A write of one resource may leave out what it does not change.
        let optional = references.iter().map(|reference| Reference { required: false, ..reference.clone() });
        let item =
            item_path(collection).map(|path| (path, IdFields { references: optional.collect(), ..fields.clone() }));
        // Items that belong to somebody have an id of their own as well, which no claim list has.
        if let Some((item, _)) = item.as_ref().filter(|(item, _)| fields.id_position(item).is_none()) {
            self.add_id_path(item, path.segments().count(), path.text(), IdPathKind::Resource);
            // No rule has this placeholder, so only exclusions count for the id.
            fields.others.push((String::new(), Reference::new(OwnerField::named("id"), path.text())));
        }
        self.add_collection(path.clone(), fields, &collection.own, collection.geojson);
        item
    }

    pub fn add_item(&mut self, path: Pattern, fields: IdFields) {
        let (id_position, fields) = (fields.id_position(&path), Arc::new(fields));
        let endpoint = Endpoint { fields: fields.clone(), kind: EndpointKind::Item { id_position } };
        if self.known.insert(path.clone(), endpoint, false).is_ok()
            && let Some(slot) = id_position.filter(|slot| slot + 1 == path.segments().count())
        {
            self.add_id_path(&path, slot, &fields.owner.claim_list, IdPathKind::Resource);
        }
    }

    pub fn add_reserved(&mut self, path: Pattern) {
        if let Some((position, Segment::Literal(word))) = path.segments().enumerate().last() {
            self.reserved_words.insert((position, word.into_owned()));
            _ = self.reserved.insert(path, (), false);
        }
    }

    pub fn add_topic(&mut self, topic: Topic, contents: Contents) {
        for name in [topic.name.clone()].into_iter().chain(topic.geojson.then(|| format!("{}:geojson", topic.name))) {
            for version in self.conventions.versions {
                if let Ok(path) = Pattern::parse(format!("/{version}/ws/socket/{name}/:id").into()) {
                    self.add_id_path(&path, 4, &topic.claim_list, IdPathKind::Topic(name.clone()));
                }
            }
        }
        let fields = IdFields { contents, ..IdFields::of_topic(&topic) };
        self.topics.push((topic, fields.into()));
    }

    /// Lets a role name single ids of `claim_list` at the segment `slot` of `path`.
    pub fn add_id_path(&mut self, path: &Pattern, slot: usize, claim_list: &str, kind: IdPathKind) {
        self.id_paths.extend(IdPath::new(path, slot, claim_list, kind));
    }

    fn is_reserved_word(&self, position: usize, word: &str) -> bool {
        self.reserved_words.iter().any(|(at, reserved)| *at == position && reserved == word)
    }
}

impl Endpoint {
    pub fn is_collection(&self) -> bool {
        matches!(self.kind, EndpointKind::Collection { .. })
    }
}

/// The path of one resource of a collection.
fn item_path(Collection { path, owner_field, claim_list, .. }: &Collection) -> Option<Pattern> {
    let name = claim_list.strip_suffix('s').filter(|_| owner_field.below.is_empty()).unwrap_or("id");
    // Ids called `car_id` are those of the collection `/cars`. Others are those of its items' owners.
    let kind = name.strip_suffix("_id").unwrap_or(name);
    let names_collection = matches!(path.segments().last(), Some(Segment::Literal(last)) if last.starts_with(kind));
    let is_own_id = &*owner_field.member == "id" || owner_field.below.is_empty() && names_collection;
    let placeholder = if is_own_id { name } else { "key" };
    Pattern::parse(format!("{}/:{placeholder}", path.text().trim_end_matches('/')).into()).ok()
}
