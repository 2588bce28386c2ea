//! Checks the body of a query or a subscription. It may have only known members under their short names, so that no
//! keyword or expanded name carries anything past the check.

use serde_json::Value;

use super::syntax::Syntax::{self, *};
use super::{Language, NULL, NgsiError};

/// Stands for the top level of both a `Query` and a `Subscription`.
const BOTH: &str = "both";

/// The object in which they stand, the members' names, and their syntax. An inner object goes by its member's name.
const MEMBERS: &[(&str, &[&str], Syntax)] = &[
    (BOTH, &["type"], Words),
    (BOTH, &["entities", "geoQ", "temporalQ"], Object),
    (BOTH, &["q", "csf"], Expression(Language::Q)),
    (BOTH, &["scopeQ"], Expression(Language::Scopes)),
    (BOTH, &["lang"], Languages),
    (BOTH, &["datasetId"], DatasetIds),
    (BOTH, &["expandValues", "jsonKeys"], Names),
    (BOTH, &["local", "localOnly", "splitEntities"], Scalar),
    ("entities", &["id"], Ids),
    ("entities", &["idPattern"], IdPattern),
    ("entities", &["type"], Expression(Language::Types)),
    ("geoQ", &["geometry"], Words),
    ("geoQ", &["coordinates"], Coordinates),
    ("geoQ", &["georel"], Georel),
    ("geoQ", &["geoproperty"], Names),
    ("temporalQ", &["timerel", "timeAt", "endTimeAt", "timeproperty", "aggrMethods", "aggrPeriodDuration"], Words),
    ("temporalQ", &["lastN"], Scalar),
    ("Query", &["attrs"], Names),
    ("Query", &["entityMap"], Scalar),
    ("Query", &["entityMapLifetime"], Words),
    ("Query", &["containedBy"], Ids),
    ("Query", &["pick", "omit"], Projection),
    ("Query", &["join", "joinLevel"], Join),
    ("Query", &["aggrParams", "ordering"], Object),
    ("aggrParams", &["aggrMethods", "aggrPeriodDuration"], Words),
    ("ordering", &["orderBy"], Projection),
    ("ordering", &["coordinates"], Coordinates),
    ("ordering", &["geometry", "collation"], Words),
    ("Subscription", &["id", "subscriptionName", "name", "description", "jsonldContext"], Text),
    ("Subscription", &["watchedAttributes"], Names),
    ("Subscription", &["timeInterval", "throttling", "isActive"], Scalar),
    ("Subscription", &["notificationTrigger", "ngsildConformance", "status", "origin"], Words),
    ("Subscription", &["expiresAt", "expires", "createdAt", "modifiedAt"], Words),
    ("Subscription", &["notification"], Object),
    ("notification", &["attributes"], Names),
    ("notification", &["format", "status", "lastNotification", "lastSuccess", "lastFailure"], Words),
    ("notification", &["showChanges", "sysAttrs", "timesSent", "timesFailed"], Scalar),
    ("notification", &["pick", "omit"], Projection),
    ("notification", &["join", "joinLevel"], Join),
    ("notification", &["endpoint"], Object),
    ("endpoint", &["uri", "accept"], Text),
    ("endpoint", &["timeout", "cooldown"], Scalar),
    ("endpoint", &["receiverInfo", "notifierInfo"], Object),
    ("receiverInfo", &["key", "value"], Text),
    ("notifierInfo", &["key", "value"], Text),
];

/// A `|` outside brackets passes, so judge each entity of the response.
pub fn check_query_body(body: &Value) -> Result<(), NgsiError> {
    check_body(body, "Query")
}

/// `is_change`: the body is a PATCH, and the members that it leaves alone are not known.
pub fn check_subscription(body: &Value, is_change: bool) -> Result<(), NgsiError> {
    check_body(body, "Subscription")?;
    // A periodic subscription runs as a query. The body goes on as it is, so it must bring its own brackets.
    let is_periodic = body.get("timeInterval").is_some_and(|interval| !interval.is_null() && interval != NULL);
    if is_change && is_periodic && body.get("q").is_none_or(Value::is_null) {
        return Err(NgsiError::IntervalWithoutQuery);
    }
    let may_run_q = is_change || is_periodic;
    for (name, language, may_run) in [("q", Language::Q, may_run_q), ("scopeQ", Language::Scopes, true)] {
        let text = body.get(name).and_then(Value::as_str).unwrap_or_default();
        if may_run && Expression(language).write(name, text)? != text {
            return Err(NgsiError::Unbracketed(name));
        }
    }
    Ok(())
}

fn check_body(body: &Value, kind: &str) -> Result<(), NgsiError> {
    let (members, mut used) = (body.as_object().ok_or(NgsiError::NotAnEntity)?, Vec::new());
    for (name, value) in members.iter().filter(|(name, _)| *name != "@context") {
        check_member(&[BOTH, kind], name, value, &mut used)?;
    }
    // A broker whose core context lacks one of these names would take the body's definition.
    let context = body.get("@context").unwrap_or(&Value::Null);
    let redefined = used.into_iter().find(|name| !matches!(*name, "id" | "type") && defines(context, name));
    redefined.map_or(Ok(()), |name| Err(NgsiError::RedefinedMember(name)))
}

fn check_member(objects: &[&str], name: &str, value: &Value, used: &mut Vec<&'static str>) -> Result<(), NgsiError> {
    let mut rows = MEMBERS.iter().filter(|(object, ..)| objects.contains(object));
    let found = rows.find_map(|(_, names, syntax)| Some((*names.iter().find(|known| **known == name)?, *syntax)));
    let is_join = || name.rsplit([':', '/']).next().is_some_and(|last| last.eq_ignore_ascii_case("join"));
    let (name, syntax) = found.ok_or_else(|| if is_join() { NgsiError::Join } else { NgsiError::UnknownMember })?;
    if !used.contains(&name) {
        used.push(name);
    }
    check_value(name, value, syntax, used)
}

fn check_value(name: &'static str, value: &Value, kind: Syntax, used: &mut Vec<&'static str>) -> Result<(), NgsiError> {
    match (value, kind) {
        (Value::Null, _) => Ok(()),
        (Value::String(text), _) => kind.write(name, text).map(drop),
        (_, Join) if *value != 0 => Err(NgsiError::Join),
        (_, Expression(Language::Q | Language::Scopes)) => Err(NgsiError::Malformed(name)),
        (Value::Bool(_) | Value::Number(_), _) if kind != Object => Ok(()),
        (Value::Array(items), _) => items.iter().try_for_each(|item| check_value(name, item, kind, used)),
        (Value::Object(members), Object) => {
            members.iter().try_for_each(|(key, it)| check_member(&[name], key, it, used))
        }
        _ => Err(NgsiError::Malformed(name)),
    }
}

/// Whether an inline context in the member `@context` defines `term`, at any depth.
fn defines(context: &Value, term: &str) -> bool {
    match context {
        Value::Array(items) => items.iter().any(|item| defines(item, term)),
        Value::Object(members) => members.iter().any(|(name, member)| name == term || defines(member, term)),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::NgsiError::*;
    use super::{check_query_body, check_subscription};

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
