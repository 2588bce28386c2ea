//! Entities and batches in a request's body.

use serde_json::{Map, Value};

use super::NgsiError;
use crate::authz::RequestContext;
use crate::base::json::{self, JsonError};
use crate::base::{Denial, Reason};

/// A body of tiny objects takes sixty times its size once it is parsed. No normalized attribute is this short.
const BYTES_FOR_EACH_OBJECT: usize = 32;

/// The JSON in the request's body, whatever its content type.
pub async fn read_body(cx: &RequestContext) -> Result<Value, Denial> {
    let body = cx.body().await.map_err(|denial| match denial.reason {
        Reason::UnreadableBody => Denial { reason: Reason::BadRequest, ..denial },
        _ => denial,
    })?;
    let limits = &cx.env.limits;
    json::bounded_value(&body, limits.json_depth, limits.body_bytes / BYTES_FOR_EACH_OBJECT).map_err(|error| {
        let reason = if error == JsonError::TooManyObjects { Reason::BodyTooLarge } else { Reason::BadRequest };
        reason.because(format!("the body is refused: {error}"))
    })
}

/// An entity, or a fragment of one.
#[derive(Clone, Copy, Debug)]
pub struct Entity<'a>(&'a Map<String, Value>);

impl<'a> Entity<'a> {
    pub fn of(value: &'a Value) -> Result<Self, NgsiError> {
        value.as_object().map(Self).ok_or(NgsiError::NotAnEntity)
    }

    /// A list of at least one entity.
    pub fn batch(value: &'a Value) -> Result<Vec<Self>, NgsiError> {
        elements(value)?.iter().map(Self::of).collect()
    }

    /// JSON-LD reads `id` and `@id` alike, so an entity with both has no one id.
    pub fn id(self) -> Result<&'a str, NgsiError> {
        match (self.member("id"), self.member("@id")) {
            (Some(id), None) | (None, Some(id)) => id_text(id),
            _ => Err(NgsiError::NoSingleId),
        }
    }

    /// JSON-LD's other keywords could nest further entities or attributes in it, or lift them out.
    pub fn check_keywords(self) -> Result<Self, NgsiError> {
        let is_other_keyword = |name: &str| name.starts_with('@') && !matches!(name, "@id" | "@type");
        if self.attributes().any(is_other_keyword) { Err(NgsiError::Keyword) } else { Ok(self) }
    }

    pub fn member(self, name: &str) -> Option<&'a Value> {
        self.0.get(name)
    }

    /// The names of all members but `id`, `type` and `@context`.
    pub fn attributes(self) -> impl Iterator<Item = &'a str> {
        self.0.keys().map(String::as_str).filter(|name| !matches!(*name, "id" | "type" | "@context"))
    }
}

/// Checks the body of a write to the entity `id_in_path`, or to one of its attributes.
pub fn check_fragment(body: &Value, id_in_path: &str) -> Result<(), NgsiError> {
    // A list holds the instances of an attribute, and a plain value is an attribute in the concise form.
    let fragment = match body {
        Value::Array(instances) => return instances.iter().try_for_each(|one| check_fragment(one, id_in_path)),
        Value::Object(members) => Entity(members).check_keywords()?,
        _ => return Ok(()),
    };
    let mut ids = ["id", "@id"].into_iter().filter_map(|name| fragment.member(name));
    if ids.all(|id| id == id_in_path) { Ok(()) } else { Err(NgsiError::OtherId) }
}

/// The body of a batch delete: at least one id.
pub fn id_list(value: &Value) -> Result<Vec<&str>, NgsiError> {
    elements(value)?.iter().map(id_text).collect()
}

/// The strings of a member such as `type` or `scope`, which is one string or a list. `None` for any other shape.
pub fn one_or_many(value: &Value) -> Option<Vec<&str>> {
    as_list(value).iter().map(Value::as_str).collect()
}

/// JSON-LD reads one value and a list of one alike.
pub fn as_list(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

fn elements(batch: &Value) -> Result<&[Value], NgsiError> {
    match batch.as_array().ok_or(NgsiError::NotAList)?.as_slice() {
        [] => Err(NgsiError::EmptyBatch),
        elements => Ok(elements),
    }
}

fn id_text(id: &Value) -> Result<&str, NgsiError> {
    id.as_str().filter(|id| !id.is_empty()).ok_or(NgsiError::IdNotText)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::base::{Request, Task};
    use crate::testing::Fixture;

    #[test]
    fn an_entity_has_one_id_in_either_spelling() {
        for (entity, want) in [
            (json!({"id": "a"}), Ok("a")),
            (json!({"@id": "a"}), Ok("a")),
            (json!({"id": "a", "@id": "a"}), Err(NgsiError::NoSingleId)),
            (json!({"ID": "a"}), Err(NgsiError::NoSingleId)),
            (json!({"id": ["a"]}), Err(NgsiError::IdNotText)),
            (json!({"id": ""}), Err(NgsiError::IdNotText)),
            (json!([{"id": "a"}]), Err(NgsiError::NotAnEntity)),
        ] {
            assert_eq!(Entity::of(&entity).and_then(Entity::id), want, "{entity}");
        }
    }

    #[test]
    fn a_fragment_names_no_entity_but_that_of_the_path() {
        for (body, want) in [
            (json!({"id": "x:1", "@id": "x:1", "@type": "T", "@context": [], "a": {"value": {"id": "x:2"}}}), Ok(())),
            (json!(5), Ok(())),
            (json!({"id": "x:2"}), Err(NgsiError::OtherId)),
            (json!({"id": "x:1", "@id": "x:2"}), Err(NgsiError::OtherId)),
            (json!([{"value": 1}, {"id": ["x:1"]}]), Err(NgsiError::OtherId)),
            (json!({"@graph": [{"id": "x:2"}]}), Err(NgsiError::Keyword)),
            (json!({"@nest": {"id": "x:2"}}), Err(NgsiError::Keyword)),
        ] {
            assert_eq!(check_fragment(&body, "x:1"), want, "{body}");
        }
    }

    #[test]
    fn a_body_of_tiny_objects_reaches_the_limit_sooner() {
        let fixture = Fixture::new(json!({"limits": {"body_bytes": 3200}}));
        let read = |body: Value| {
            let cx =
                RequestContext::new(&fixture.authorizer.env, Request { has_body: true, ..Request::new("POST", "/") });
            let task = Task::start(cx.io.clone(), async move { read_body(&cx).await });
            fixture
                .finish(task, body.to_string().as_bytes(), &|call| panic!("{call:?}"))
                .map(drop)
                .map_err(|it| it.status())
        };
        let attributes = (0..88).map(|number| (format!("a{number}"), json!({"type": "Property", "value": 1})));
        assert_eq!(read(attributes.collect()), Ok(()));
        assert_eq!([99, 100].map(|count| read(json!(vec![json!({}); count]))), [Ok(()), Err(413)]);
        assert_eq!([399, 400].map(|count| read(json!(vec![[0]; count]))), [Ok(()), Err(413)]);
    }

    #[test]
    fn a_batch_is_a_list_with_something_in_it() {
        assert_eq!(Entity::batch(&json!([])).unwrap_err(), NgsiError::EmptyBatch);
        assert_eq!(Entity::batch(&json!({"id": "a"})).unwrap_err(), NgsiError::NotAList);
        assert_eq!(Entity::batch(&json!([{}, "a"])).unwrap_err(), NgsiError::NotAnEntity);
        assert_eq!(id_list(&json!(["a", "b"])).unwrap(), ["a", "b"]);
        assert_eq!(id_list(&json!(["a", {"id": "b"}])), Err(NgsiError::IdNotText));
    }

    #[test]
    fn reads_attributes_and_lists() {
        let entity = json!({"id": "a", "type": "T", "@context": [], "scope": "/x", "speed": 1});
        assert_eq!(Entity::of(&entity).unwrap().attributes().collect::<Vec<_>>(), ["scope", "speed"]);
        assert_eq!(one_or_many(&json!("T")).unwrap(), ["T"]);
        assert_eq!(one_or_many(&json!(["T", "U"])).unwrap(), ["T", "U"]);
        assert_eq!(one_or_many(&json!(["T", 1])), None);
    }
}
