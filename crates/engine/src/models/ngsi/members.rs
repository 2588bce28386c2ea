//! Checks the body of a query or a subscription. It may have only known members under their short names, so that no
//! keyword or expanded name carries anything past the check.

use serde_json::Value;

use self::Shape::{Object, Of};
use super::context::defines;
use super::syntax::{NULL, Syntax};
use super::{Expression, Language, NgsiError};

#[derive(Clone, Copy)]
enum Shape {
    Of(Syntax),
    Object(&'static [Members]),
}

type Members = (&'static [&'static str], Shape);

const SELECTOR: &[Members] = &[
    (&["id"], Of(Syntax::Ids)),
    (&["idPattern"], Of(Syntax::IdPattern)),
    (&["type"], Of(Syntax::Expression(Language::Types))),
];

const GEO_QUERY: &[Members] = &[
    (&["geometry"], Of(Syntax::Words)),
    (&["coordinates"], Of(Syntax::Coordinates)),
    (&["georel"], Of(Syntax::Georel)),
    (&["geoproperty"], Of(Syntax::Names)),
];

const AGGREGATION: Members = (&["aggrMethods", "aggrPeriodDuration"], Of(Syntax::Words));

const TEMPORAL_QUERY: &[Members] = &[
    (&["timerel", "timeAt", "endTimeAt", "timeproperty"], Of(Syntax::Words)),
    (&["lastN"], Of(Syntax::Scalar)),
    AGGREGATION,
];

const ORDERING: &[Members] = &[
    (&["orderBy"], Of(Syntax::Projection)),
    (&["coordinates"], Of(Syntax::Coordinates)),
    (&["geometry", "collation"], Of(Syntax::Words)),
];

/// Of both a query and a subscription.
const SELECTION: &[Members] = &[
    (&["type"], Of(Syntax::Words)),
    (&["entities"], Object(SELECTOR)),
    (&["q", "csf"], Of(Syntax::Expression(Language::Q))),
    (&["scopeQ"], Of(Syntax::Expression(Language::Scopes))),
    (&["geoQ"], Object(GEO_QUERY)),
    (&["temporalQ"], Object(TEMPORAL_QUERY)),
    (&["lang"], Of(Syntax::Languages)),
    (&["datasetId"], Of(Syntax::DatasetIds)),
    (&["expandValues", "jsonKeys"], Of(Syntax::Names)),
    (&["local", "localOnly", "splitEntities"], Of(Syntax::Scalar)),
];

const PROJECTION: Members = (&["pick", "omit"], Of(Syntax::Projection));
const JOIN: Members = (&["join", "joinLevel"], Of(Syntax::Join));

const QUERY: &[Members] = &[
    (&["attrs"], Of(Syntax::Names)),
    (&["entityMap"], Of(Syntax::Scalar)),
    (&["entityMapLifetime"], Of(Syntax::Words)),
    (&["containedBy"], Of(Syntax::Ids)),
    (&["aggrParams"], Object(&[AGGREGATION])),
    (&["ordering"], Object(ORDERING)),
    PROJECTION,
    JOIN,
];

const ENDPOINT: &[Members] = &[
    (&["uri", "accept"], Of(Syntax::Text)),
    (&["timeout", "cooldown"], Of(Syntax::Scalar)),
    (&["receiverInfo", "notifierInfo"], Object(&[(&["key", "value"], Of(Syntax::Text))])),
];

const NOTIFICATION: &[Members] = &[
    (&["attributes"], Of(Syntax::Names)),
    (&["endpoint"], Object(ENDPOINT)),
    (&["format", "status", "lastNotification", "lastSuccess", "lastFailure"], Of(Syntax::Words)),
    (&["showChanges", "sysAttrs", "timesSent", "timesFailed"], Of(Syntax::Scalar)),
    PROJECTION,
    JOIN,
];

const SUBSCRIPTION: &[Members] = &[
    (&["id", "subscriptionName", "name", "description", "jsonldContext"], Of(Syntax::Text)),
    (&["watchedAttributes"], Of(Syntax::Names)),
    (&["ngsildConformance"], Of(Syntax::Words)),
    (&["notification"], Object(NOTIFICATION)),
    (&["timeInterval", "throttling", "isActive"], Of(Syntax::Scalar)),
    (
        &["notificationTrigger", "expiresAt", "expires", "status", "origin", "createdAt", "modifiedAt"],
        Of(Syntax::Words),
    ),
];

/// A `|` outside brackets passes, so judge each entity of the response.
pub fn check_query_body(body: &Value) -> Result<(), NgsiError> {
    check_body(body, QUERY)
}

/// `is_change`: the body is a PATCH, and the members that it leaves alone are not known.
pub fn check_subscription(body: &Value, is_change: bool) -> Result<(), NgsiError> {
    check_body(body, SUBSCRIPTION)?;
    // A periodic subscription runs as a query. The body goes on as it is, so it must bring its own brackets.
    let is_periodic = body.get("timeInterval").is_some_and(|interval| !interval.is_null() && interval != NULL);
    if is_change && is_periodic && body.get("q").is_none_or(Value::is_null) {
        return Err(NgsiError::IntervalWithoutQuery);
    }
    for (name, language, may_run) in [("q", Language::Q, is_change || is_periodic), ("scopeQ", Language::Scopes, true)]
    {
        let text = body.get(name).and_then(Value::as_str).filter(|text| may_run && !text.is_empty());
        if text.map(|text| Expression::parse(text, language)).transpose()?.is_some_and(Expression::needs_brackets) {
            return Err(NgsiError::Unbracketed(name));
        }
    }
    Ok(())
}

fn check_body(body: &Value, own: &'static [Members]) -> Result<(), NgsiError> {
    let mut used = Vec::new();
    for (name, value) in body.as_object().ok_or(NgsiError::NotAnEntity)?.iter().filter(|(name, _)| *name != "@context")
    {
        check_member(name, value, SELECTION.iter().chain(own), &mut used)?;
    }
    // A broker whose core context lacks one of these names would take the body's definition.
    let context = body.get("@context").unwrap_or(&Value::Null);
    let redefined = used.into_iter().find(|name| !matches!(*name, "id" | "type") && defines(context, name));
    redefined.map_or(Ok(()), |name| Err(NgsiError::RedefinedMember(name)))
}

fn check_member(
    name: &str,
    value: &Value,
    mut known: impl Iterator<Item = &'static Members>,
    used: &mut Vec<&'static str>,
) -> Result<(), NgsiError> {
    let found = known.find_map(|(names, shape)| Some((*names.iter().find(|known| **known == name)?, *shape)));
    let is_join = || name.rsplit([':', '/']).next().is_some_and(|last| last.eq_ignore_ascii_case("join"));
    let (name, shape) = found.ok_or_else(|| if is_join() { NgsiError::Join } else { NgsiError::UnknownMember })?;
    if !used.contains(&name) {
        used.push(name);
    }
    check_value(name, value, shape, used)
}

fn check_value(name: &'static str, value: &Value, shape: Shape, used: &mut Vec<&'static str>) -> Result<(), NgsiError> {
    match (value, shape) {
        (Value::Null, _) => Ok(()),
        (Value::String(text), Of(syntax)) => syntax.write(name, text).map(drop),
        (Value::String(text), Object(_)) if text == NULL => Ok(()),
        (_, Of(Syntax::Join)) if *value != 0 => Err(NgsiError::Join),
        (_, Of(Syntax::Expression(Language::Q | Language::Scopes))) => Err(NgsiError::Malformed(name)),
        (Value::Bool(_) | Value::Number(_), Of(_)) => Ok(()),
        (Value::Array(items), _) => items.iter().try_for_each(|item| check_value(name, item, shape, used)),
        (Value::Object(members), Object(known)) => {
            members.iter().try_for_each(|(name, value)| check_member(name, value, known.iter(), used))
        }
        _ => Err(NgsiError::Malformed(name)),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::NgsiError::*;
    use super::*;

    #[test]
    fn a_query_has_only_known_members_under_their_short_names() {
        let honest = json!({
            "type": "Query", "entities": [{ "type": "A|B", "id": "x:1,x:2" }, { "idPattern": "^x:.{2}" }], "q": "a|b",
            "geoQ": { "geometry": "Point", "coordinates": [8.5, 40], "georel": "near;maxDistance==5" }, "pick": ["id"],
            "entityMapLifetime": "PT1H", "containedBy": ["x:1"],
            "temporalQ": { "timerel": "after", "timeAt": "2020-01-01T00:00:00Z" }, "join": "@none", "@context": { "a": "x:a" },
        });
        for (body, want) in [
            (honest, Ok(())),
            (json!([{ "join": "inline" }]), Err(NotAnEntity)),
            (json!({ "join": "inline" }), Err(Join)),
            (json!({ "join": ["inline"] }), Err(Join)),
            (json!({ "join": "@none", "joinLevel": 1 }), Err(Join)),
            (json!({ "JOIN": "inline" }), Err(Join)),
            (json!({ "https://uri.etsi.org/ngsi-ld/join": "inline" }), Err(Join)),
            (json!({ "@graph": [{ "join": "inline" }] }), Err(UnknownMember)),
            (json!({ "@nest": { "join": "inline" } }), Err(UnknownMember)),
            (json!({ "ngsi-ld:q": "to{age}>40" }), Err(UnknownMember)),
            (json!({ "entities": [{ "@context": {}, "type": "A" }] }), Err(UnknownMember)),
            (json!({ "q": { "@value": "to{age}>40" } }), Err(Malformed("q"))),
            (json!({ "q": "to{age}>40" }), Err(LinkedEntity)),
            (json!({ "pick": ["id", "to{age}"] }), Err(LinkedEntity)),
            (json!({ "entities": [{ "id": "x:'" }] }), Err(IdWithDelimiter)),
            (json!({ "geoQ": { "geoproperty": "a'b" } }), Err(Malformed("geoproperty"))),
            (
                json!({ "jsonKeys": "inline", "@context": [{ "jsonKeys": "ngsi-ld:join" }] }),
                Err(RedefinedMember("jsonKeys")),
            ),
        ] {
            assert_eq!(check_query_body(&body), want, "{body}");
        }
    }

    #[test]
    fn a_subscription_that_may_run_as_a_query_brings_its_brackets() {
        for (body, is_change, want) in [
            (json!({ "q": "a|b", "ngsildConformance": "1.6" }), false, Ok(())),
            (json!({ "q": "(a|b)", "scopeQ": "(/N|/S)", "timeInterval": 5 }), true, Ok(())),
            (json!({ "timeInterval": 5 }), false, Ok(())),
            (json!({ "q": "a|b", "timeInterval": 5 }), false, Err(Unbracketed("q"))),
            (json!({ "q": "a|b" }), true, Err(Unbracketed("q"))),
            (json!({ "scopeQ": "/N|/S" }), false, Err(Unbracketed("scopeQ"))),
            (json!({ "q": ["a|b"], "timeInterval": 5 }), false, Err(Malformed("q"))),
            (json!({ "timeInterval": 5 }), true, Err(IntervalWithoutQuery)),
            (json!({ "notification": { "ngsi-ld:join": "flat" } }), false, Err(Join)),
            (json!({ "notification": { "endpoint": { "@nest": {} } } }), false, Err(UnknownMember)),
        ] {
            assert_eq!(check_subscription(&body, is_change), want, "{body}");
        }
    }
}
