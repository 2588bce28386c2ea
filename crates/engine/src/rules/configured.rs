//! Adds the endpoints that the configuration describes. One that replaces a built-in endpoint keeps its checks.

use super::{
    Collection, Endpoint, EndpointKind, Endpoints, IdFields, IdPathKind, ItemEndpoint, Operation, Pattern, Reference,
    Segment,
};
use crate::authz::Extent;
use crate::base::OwnerField;

/// The endpoint of one resource of a collection, to be added where nothing else describes that.
pub type ImpliedItem = (Pattern, IdFields, Vec<String>);

impl Endpoints {
    /// The endpoint that an entry for `path` takes the place of: one of the same shape, or a wider one of its extent.
    pub fn replaced_by(&self, path: &Pattern, extent: Extent) -> Option<&Endpoint> {
        let texts: Vec<_> =
            path.segments().map(|it| if let Segment::Literal(text) = it { text } else { "".into() }).collect();
        let endpoint = self.shown_at(&texts.iter().map(|text| &**text).collect::<Vec<_>>())?;
        (endpoint.path.compare_specificity(path).is_eq() || endpoint.extent() == Some(extent)).then_some(endpoint)
    }

    pub fn add_configured(&mut self, collection: &Collection, built_in: &Self) -> Option<ImpliedItem> {
        let Collection { path, references, .. } = collection;
        let replaced = built_in.replaced_by(path, Extent::List);
        let given = collection.owner_field.clone().zip(collection.claim_list.as_deref());
        let owner = given.clone().map(|(field, list)| Reference::new(field, list));
        let owner = owner.or_else(|| Some(replaced?.fields.owner.clone()))?;
        let mut fields = IdFields::new(owner.field.clone(), &owner.claim_list, references);
        let query = query_of(replaced, &collection.query);
        let kind = match replaced.filter(|it| it.fields.owner.is_like(&owner)).map(|it| &it.kind) {
            Some(EndpointKind::Collection { own, .. }) => collection.kind(own),
            Some(kind) if given.is_none() => kind.clone(),
            _ => collection.kind(&[Operation::Read]),
        };
        // A write of one resource may leave out what it does not change.
        let optional = references.iter().map(|reference| Reference { required: false, ..reference.clone() });
        let item = item_path(path, &owner).filter(|_| replaced.is_none());
        let item =
            item.map(|path| (path, IdFields { references: optional.collect(), ..fields.clone() }, query.clone()));
        // Items that belong to somebody have an id of their own as well, which no claim list has.
        if let Some((item, ..)) = item.as_ref().filter(|(item, ..)| fields.id_position(item).is_none()) {
            self.add_id_path(item, path.segments().count(), path.text(), IdPathKind::Resource);
            fields.add_for_exclusions(&Reference::new(OwnerField::named("id"), path.text()));
        }
        self.add(path.clone(), fields.with_checks_of(replaced.map(|it| &*it.fields)), kind, query);
        item
    }

    pub fn add_configured_item(&mut self, item: &ItemEndpoint, built_in: &Self) {
        let replaced = built_in.replaced_by(&item.path, Extent::One);
        let fields = IdFields::new(item.owner_field.clone(), &item.claim_list, &item.references);
        let fields = fields.with_checks_of(replaced.map(|it| &*it.fields));
        self.add_item(item.path.clone(), fields, query_of(replaced, &item.query));
    }
}

impl Collection {
    fn kind(&self, default: &[Operation]) -> EndpointKind {
        EndpointKind::Collection { own: self.own.as_deref().unwrap_or(default).into(), geojson: self.geojson }
    }
}

fn query_of(replaced: Option<&Endpoint>, listed: &[String]) -> Vec<String> {
    replaced.iter().flat_map(|endpoint| &endpoint.query).chain(listed).cloned().collect()
}

/// The path of one resource of a collection.
fn item_path(path: &Pattern, Reference { field, claim_list, .. }: &Reference) -> Option<Pattern> {
    let name = claim_list.strip_suffix('s').filter(|_| field.below.is_empty()).unwrap_or("id");
    // Ids called `car_id` are those of the collection `/cars`. Others are those of its items' owners.
    let kind = name.strip_suffix("_id").unwrap_or(name);
    let names_collection = matches!(path.segments().last(), Some(Segment::Literal(last)) if last.starts_with(kind));
    let is_own_id = &*field.member == "id" || field.below.is_empty() && names_collection;
    let placeholder = if is_own_id { name } else { "key" };
    Pattern::parse(format!("{}/:{placeholder}", path.text().trim_end_matches('/')).into()).ok()
}
