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
    BatchCreate,
    BatchUpdate,
    BatchMerge,
    BatchUpsert,
    BatchDelete,
    BatchQuery,
    QueryHistories,
    UpsertHistory,
    RetrieveHistory(&'a str),
    DeleteHistory(&'a str),
    // Adds attributes, or changes or deletes the instances of one.
    ModifyHistory { id: &'a str, attribute: Option<&'a str> },
    QuerySubscriptions,
    CreateSubscription,
    RetrieveSubscription(&'a str),
    UpdateSubscription(&'a str),
    DeleteSubscription(&'a str),
    // Which types and attributes the broker holds.
    Discover,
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
            ("POST", ["entityOperations", "create"]) => Self::BatchCreate,
            ("POST", ["entityOperations", "update"]) => Self::BatchUpdate,
            ("POST", ["entityOperations", "merge"]) => Self::BatchMerge,
            ("POST", ["entityOperations", "upsert"]) => Self::BatchUpsert,
            ("POST", ["entityOperations", "delete"]) => Self::BatchDelete,
            ("POST", ["entityOperations", "query"]) => Self::BatchQuery,
            ("GET", ["temporal", "entities"]) | ("POST", ["temporal", "entityOperations", "query"]) => {
                Self::QueryHistories
            }
            ("POST", ["temporal", "entities"]) => Self::UpsertHistory,
            ("GET", ["temporal", "entities", id]) => Self::RetrieveHistory(id),
            ("DELETE", ["temporal", "entities", id]) => Self::DeleteHistory(id),
            ("POST", ["temporal", "entities", id, "attrs"]) => Self::ModifyHistory { id, attribute: None },
            ("DELETE", ["temporal", "entities", id, "attrs", name])
            | ("PATCH" | "DELETE", ["temporal", "entities", id, "attrs", name, _]) => {
                Self::ModifyHistory { id, attribute: Some(name) }
            }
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
            ("POST entityOperations/upsert", Operation::BatchUpsert),
            ("POST temporal/entityOperations/query", Operation::QueryHistories),
            ("PATCH temporal/entities/e/attrs/a/i", Operation::ModifyHistory { id: "e", attribute: Some("a") }),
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
