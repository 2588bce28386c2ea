//! Finds whose an item is, in what a service sends and in what a client publishes.

use crate::base::json::{Author, JsonError, MAX_DEPTH, Node, Step, scan};
use crate::base::{Owner, OwnerField};

/// What the items of a list are. The endpoint or topic says it, since an owner can write any member into an item.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Shape {
    /// Bare ids, and objects with their ids at the top.
    Plain,
    /// Features with their ids in `properties`, and FeatureCollections of them.
    GeoJson,
    /// GeoJSON was asked for, which a service may ignore. So an element with the owner field at its top is plain.
    GeoJsonOrPlain,
    /// NGSI-LD entities, which have their ids at the top as Features too.
    Entities,
}

/// One item, already checked as JSON.
#[derive(Debug)]
pub struct Item<'a> {
    whole: Node<'a>,
    /// A Feature's `properties`.
    properties: Option<Node<'a>>,
    /// The owner field's first member, found while the item was checked, and the steps below it.
    member: Node<'a>,
    below: &'a [Step],
    /// Whether it is a message's whole payload, and no element of a list.
    pub is_lone: bool,
}

impl<'a> Item<'a> {
    /// The id in the field that the list is read for. A bare id is its own owner.
    pub fn owner(&self) -> Owner<'a> {
        self.member.descend(self.below).id()
    }

    /// Shows `visit` each owner. There are several only where the field has `[]`.
    pub fn owner_ids(&self, visit: &mut dyn FnMut(&str)) -> Result<(), JsonError> {
        match self.below {
            // This runs for every item, and most owners are at the top.
            [] => self.member.visit_id(visit),
            below => self.member.descend_each(below, &mut |owner| owner.visit_id(visit)),
        }
    }

    /// Shows `visit` every id at another field, where one id or a list of them may stand.
    pub fn ids(&self, field: &OwnerField, visit: &mut dyn FnMut(&str)) -> Result<(), JsonError> {
        self.fields().ids(field, visit)
    }

    /// What holds the item's ids: the item itself, or a Feature's `properties`.
    pub fn fields(&self) -> Node<'a> {
        self.properties.unwrap_or(self.whole)
    }

    pub fn whole(&self) -> Node<'a> {
        self.whole
    }

    pub fn is_feature(&self) -> bool {
        self.properties.is_some()
    }

    fn has_owner(&self) -> bool {
        !self.member.descend(self.below).is_absent()
    }

    fn plain(whole: Node<'a>, member: Node<'a>, below: &'a [Step]) -> Self {
        Self { whole, properties: None, member, below, is_lone: false }
    }

    /// A value that is no object. It is its own id, but no entity.
    fn bare(whole: Node<'a>, shape: Shape) -> Self {
        Self::plain(whole, if shape == Shape::Entities { Node::absent(Author::Service) } else { whole }, &[])
    }

    fn feature(whole: Node<'a>, properties: Node<'a>, field: &'a OwnerField) -> Self {
        Self { properties: Some(properties), ..Self::plain(whole, properties.member(&field.member), &field.below) }
    }
}

/// Reads the element at the start of `bytes`, and returns its length too. A FeatureCollection gives `None`.
pub(super) fn read<'a>(
    bytes: &'a [u8],
    depth: usize,
    field: &'a OwnerField,
    shape: Shape,
) -> Result<(Option<Item<'a>>, usize), JsonError> {
    let author = Author::Service;
    let up_to = |end| Node::new(scan::span(bytes, 0, end), author);
    if bytes.first() != Some(&b'{') {
        let end = scan::value(bytes, 0, depth)?;
        return Ok((Some(Item::bare(up_to(end), shape)), end));
    }
    if matches!(shape, Shape::Plain | Shape::Entities) {
        let ([member], end) = Node::search(bytes, depth, [&field.member], author)?;
        return Ok((Some(Item::plain(up_to(end), member, &field.below)), end));
    }
    let names = [&field.member, "type", "properties", "features"];
    let ([member, kind, properties, features], end) = Node::search(bytes, depth, names, author)?;
    let plain = Item::plain(up_to(end), member, &field.below);
    let is_plain = shape == Shape::GeoJsonOrPlain && plain.has_owner();
    let item = if kind.is_text("Feature") {
        let feature = Item::feature(plain.whole, properties, field);
        // A path through `properties` is meant from the Feature's top.
        let is_from_top = &*field.member == "properties" && !feature.has_owner();
        Some(if is_from_top || (is_plain && feature.owner() != plain.owner()) { plain } else { feature })
    } else if is_plain {
        Some(plain)
    } else if kind.is_ambiguous() || features.is_ambiguous() {
        Some(Item::plain(plain.whole, Node::ambiguous(author), &[]))
    } else {
        (!features.is_array()).then_some(plain)
    };
    Ok((item, end))
}

/// An item that [`read`] has given before.
pub(super) fn reread<'a>(value: &'a [u8], field: &'a OwnerField, shape: Shape) -> Item<'a> {
    let whole = Node::new(value, Author::Service);
    match value {
        [b'{', ..] => read(value, MAX_DEPTH, field, shape).ok().and_then(|(item, _)| item),
        // `read` would wait for more digits of a number.
        _ => Some(Item::bare(whole, shape)),
    }
    .unwrap_or(Item::plain(whole, Node::ambiguous(Author::Service), &[]))
}

/// Shows `visit` every item that a service could find in a client's checked `payload`.
///
/// A client does not have to keep to the topic's shape. So an object counts by the owner at its top, as a Feature and
/// as a FeatureCollection, wherever it has the members for that. One that has none is shown once, without an owner.
pub fn published_items<E>(
    payload: &[u8],
    shape: Shape,
    field: &OwnerField,
    visit: &mut dyn FnMut(&Item<'_>) -> Result<(), E>,
) -> Result<(), E> {
    let payload = Node::from_client(payload);
    if payload.is_array() {
        return payload.elements().try_for_each(|element| visit_forms(element, shape, field, true, visit));
    }
    visit_forms(payload, shape, field, true, &mut |item| visit(&Item { is_lone: true, ..*item }))
}

fn visit_forms<E>(
    whole: Node<'_>,
    shape: Shape,
    field: &OwnerField,
    may_nest: bool,
    visit: &mut dyn FnMut(&Item<'_>) -> Result<(), E>,
) -> Result<(), E> {
    let [member, kind, properties, features] = whole.members([&field.member, "type", "properties", "features"]);
    let has_features = features.elements().next().is_some();
    if kind.is_ambiguous() || features.is_ambiguous() || (has_features && !may_nest) {
        return visit(&Item::plain(whole, Node::ambiguous(Author::Client), &[]));
    }
    let says_feature = kind.bytes().and_then(scan::text).is_some_and(|kind| kind.eq_ignore_ascii_case("Feature"));
    let may_be_feature = says_feature || matches!(shape, Shape::GeoJson | Shape::GeoJsonOrPlain);
    let feature = may_be_feature.then(|| Item::feature(whole, properties, field)).filter(Item::has_owner);
    let plain = Item::plain(whole, member, &field.below);
    if plain.has_owner() || (feature.is_none() && !has_features) {
        visit(&plain)?;
    }
    feature.iter().try_for_each(&mut *visit)?;
    features.elements().try_for_each(|feature| visit_forms(feature, Shape::GeoJson, field, false, visit))
}
