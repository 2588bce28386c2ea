//! The operations of the NGSI-LD API, by method and path.

/// Each `&str` is the id of the entity or subscription in the path.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Operation<'a> {
    QueryEntities,
    CreateEntity,
    PurgeEntities,
    RetrieveEntity(&'a str),
    ReplaceEntity(&'a str),
    MergeEntity(&'a str),
    DeleteEntity(&'a str),
    AppendAttributes(&'a str),
    UpdateAttributes(&'a str),
    ReplaceAttribute { id: &'a str, attribute: &'a str },
    UpdateAttribute { id: &'a str, attribute: &'a str },
    DeleteAttribute { id: &'a str, attribute: &'a str },
    Batch(Batch),
    Temporal(Temporal<'a>),
    QuerySubscriptions,
    CreateSubscription,
    RetrieveSubscription(&'a str),
    UpdateSubscription(&'a str),
    DeleteSubscription(&'a str),
    // Which types and attributes the broker holds.
    Discover,
}

/// `POST entityOperations/…`
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Batch {
    Create,
    Update,
    Merge,
    Upsert,
    Delete,
    Query,
}

/// Below `temporal/`: the history of entities.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Temporal<'a> {
    Query,
    QueryByPost,
    Upsert,
    Retrieve(&'a str),
    Delete(&'a str),
    /// Adds, changes or deletes attributes or their instances.
    Modify(&'a str),
}

impl<'a> Operation<'a> {
    /// `segments` are those after [`ROOT`](super::ROOT). `None` for whatever the API does not define, and for
    /// registrations, contexts, entity maps and `info`, which no model tells apart by operation.
    pub fn of(method: &str, segments: &[&'a str]) -> Option<Self> {
        Some(match (method, segments) {
            ("GET", ["entities"]) => Self::QueryEntities,
            ("POST", ["entities"]) => Self::CreateEntity,
            ("DELETE", ["entities"]) => Self::PurgeEntities,
            ("GET", ["entities", id]) => Self::RetrieveEntity(id),
            ("PUT", ["entities", id]) => Self::ReplaceEntity(id),
            ("PATCH", ["entities", id]) => Self::MergeEntity(id),
            ("DELETE", ["entities", id]) => Self::DeleteEntity(id),
            ("POST", ["entities", id, "attrs"]) => Self::AppendAttributes(id),
            ("PATCH", ["entities", id, "attrs"]) => Self::UpdateAttributes(id),
            ("PUT", ["entities", id, "attrs", attribute]) => Self::ReplaceAttribute { id, attribute },
            ("PATCH", ["entities", id, "attrs", attribute]) => Self::UpdateAttribute { id, attribute },
            ("DELETE", ["entities", id, "attrs", attribute]) => Self::DeleteAttribute { id, attribute },
            ("POST", ["entityOperations", name]) => Self::Batch(Batch::named(name)?),
            (_, ["temporal", below @ ..]) => Self::Temporal(Temporal::of(method, below)?),
            ("GET", ["subscriptions"]) => Self::QuerySubscriptions,
            ("POST", ["subscriptions"]) => Self::CreateSubscription,
            ("GET", ["subscriptions", id]) => Self::RetrieveSubscription(id),
            ("PATCH", ["subscriptions", id]) => Self::UpdateSubscription(id),
            ("DELETE", ["subscriptions", id]) => Self::DeleteSubscription(id),
            ("GET", ["types" | "attributes"] | ["types" | "attributes", _]) => Self::Discover,
            _ => return None,
        })
    }
}

impl Batch {
    fn named(name: &str) -> Option<Self> {
        Some(match name {
            "create" => Self::Create,
            "update" => Self::Update,
            "merge" => Self::Merge,
            "upsert" => Self::Upsert,
            "delete" => Self::Delete,
            "query" => Self::Query,
            _ => return None,
        })
    }
}

impl<'a> Temporal<'a> {
    fn of(method: &str, segments: &[&'a str]) -> Option<Self> {
        Some(match (method, segments) {
            ("GET", ["entities"]) => Self::Query,
            ("POST", ["entityOperations", "query"]) => Self::QueryByPost,
            ("POST", ["entities"]) => Self::Upsert,
            ("GET", ["entities", id]) => Self::Retrieve(id),
            ("DELETE", ["entities", id]) => Self::Delete(id),
            ("POST", ["entities", id, "attrs"])
            | ("DELETE", ["entities", id, "attrs", _])
            | ("PATCH" | "DELETE", ["entities", id, "attrs", _, _]) => Self::Modify(id),
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(line: &str) -> Option<Operation<'_>> {
        let (method, path) = line.split_once(' ').unwrap();
        Operation::of(method, &path.split('/').collect::<Vec<_>>())
    }

    #[test]
    fn names_the_operation_and_its_id() {
        for (line, want) in [
            ("DELETE entities", Operation::PurgeEntities),
            ("GET entities/attrs", Operation::RetrieveEntity("attrs")),
            ("PATCH entities/e", Operation::MergeEntity("e")),
            ("PATCH entities/e/attrs", Operation::UpdateAttributes("e")),
            ("DELETE entities/e/attrs/a", Operation::DeleteAttribute { id: "e", attribute: "a" }),
            ("POST entityOperations/upsert", Operation::Batch(Batch::Upsert)),
            ("POST temporal/entityOperations/query", Operation::Temporal(Temporal::QueryByPost)),
            ("PATCH temporal/entities/e/attrs/a/i", Operation::Temporal(Temporal::Modify("e"))),
            ("PATCH subscriptions/s", Operation::UpdateSubscription("s")),
            ("GET attributes/a", Operation::Discover),
        ] {
            assert_eq!(read(line), Some(want), "{line}");
        }
    }

    #[test]
    fn knows_nothing_that_the_api_does_not_define() {
        for line in [
            "HEAD entities",
            "get entities",
            "GET Entities",
            "POST entities/e",
            "GET entities/e/attrs",
            "DELETE entities/e/attrs/a/i",
            "GET entityOperations/query",
            "POST entityOperations/purge",
            "POST temporal/entityOperations/delete",
            "PATCH temporal/entities/e/attrs/a",
            "GET temporal/temporal/entities",
            "GET types/t/u",
        ] {
            assert_eq!(read(line), None, "{line}");
        }
    }
}
