//! The terms of NGSI-LD's core context, versions 1.0 to 1.9.

/// The core context is always applied. JSON-LD 1.0, which Scorpio follows, takes each of its terms for a prefix.
pub(super) fn is_core_term(name: &str) -> bool {
    TERMS.binary_search(&name).is_ok()
}

#[rustfmt::skip]
const TERMS: &[&str] = &[
    "Attribute", "AttributeList", "ContextSourceIdentity", "ContextSourceNotification", "ContextSourceRegistration",
    "Date", "DateTime", "EntityType", "EntityTypeInfo", "EntityTypeList", "ExecutionResultDetails", "Feature",
    "FeatureCollection", "GeoProperty", "GeometryCollection", "JsonProperty", "LanguageProperty", "LineString",
    "ListProperty", "ListRelationship", "MultiLineString", "MultiPoint", "MultiPolygon", "Notification", "Point",
    "Polygon", "Property", "Relationship", "Snapshot", "SnapshotNotification", "Subscription", "TemporalProperty",
    "Time", "VocabProperty", "VocabularyProperty", "accept", "aggrMethods", "aggrParams", "aggrPeriodDuration",
    "attributeCount", "attributeDetails", "attributeList", "attributeName", "attributeNames", "attributeTypes",
    "attributes", "attrs", "avg", "bbox", "cacheDuration", "collation", "containedBy", "contextSourceAlias",
    "contextSourceExtras", "contextSourceInfo", "contextSourceTimeAt", "contextSourceUptime", "cooldown", "coordinates",
    "createdAt", "csf", "data", "dataset", "datasetId", "deletedAt", "description", "detail", "distinctCount", "end",
    "endAt", "endTime", "endTimeAt", "endpoint", "entities", "entity", "entityCount", "entityId", "entityList",
    "entityMap", "error", "errors", "expandValues", "expires", "expiresAt", "features", "format", "geoQ", "geojson",
    "geometry", "geoproperty", "georel", "id", "idPattern", "information", "instanceId", "isActive", "join",
    "joinLevel", "json", "jsonKeys", "jsons", "key", "lang", "langString", "languageMap", "languageMaps", "lastFailure",
    "lastNotification", "lastSuccess", "lastUsedAt", "linkedMaps", "localOnly", "location", "management",
    "managementInterval", "max", "min", "mode", "modifiedAt", "name", "ngsi-ld", "ngsildproof", "notUpdated",
    "notification", "notificationTrigger", "notifiedAt", "notifierInfo", "object", "objectList", "objectLists",
    "objectType", "objects", "observationInterval", "observationSpace", "observedAt", "omit", "operationSpace",
    "operations", "orderBy", "ordering", "pick", "previousJson", "previousLanguageMap", "previousObject",
    "previousObjectList", "previousValue", "previousValueList", "previousVocab", "problemDetails", "properties",
    "propertyNames", "q", "reason", "receiverInfo", "refreshRate", "registrationId", "registrationName",
    "relationshipNames", "relationships", "resultStatus", "scope", "scopeQ", "showChanges", "snapshotId",
    "snapshotLifetime", "snapshotPriority", "snapshotQueries", "snapshotQueriesDetails", "snapshotStatus",
    "snapshotTemporalQueries", "snapshotTemporalQueriesDetails", "start", "startAt", "status", "stddev",
    "subscriptionId", "subscriptionName", "success", "sum", "sumsq", "sysAttrs", "temporalQ", "tenant", "throttling",
    "time", "timeAt", "timeInterval", "timeout", "timeproperty", "timerel", "timesFailed", "timesSent", "title",
    "totalCount", "triggerReason", "type", "typeList", "typeName", "typeNames", "unchanged", "unitCode", "updated",
    "uri", "value", "valueList", "valueLists", "valueType", "values", "vocab", "vocabs", "watchedAttributes",
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_term_is_found() {
        assert!(TERMS.iter().all(|term| is_core_term(term)));
        assert!(!is_core_term("urn"));
    }
}
