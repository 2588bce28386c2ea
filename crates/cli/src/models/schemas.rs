//! The JSON Schema of each model's policy file.

use postern_engine::models::{ModelName, ishare, orchestra, stellio, webtsm};
use postern_engine::rules::Permission;
use schemars::{Schema, json_schema};

use crate::schema::of;

pub fn schema(model: ModelName) -> Schema {
    match model {
        ModelName::DeepHub => permissions(),
        ModelName::Orchestra => of::<orchestra::PolicyFile>(),
        ModelName::WebTsm => of::<webtsm::PolicyFile>(),
        ModelName::Stellio => of::<stellio::PolicyFile>(),
        ModelName::Ishare => of::<ishare::PolicyFile>(),
    }
}

/// This file's keys are its author's roles and paths, so only the permissions come from a type.
fn permissions() -> Schema {
    let names: Vec<_> = Permission::all().map(|permission| permission.to_string()).collect();
    json_schema!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "permissions.yaml",
        "description": "Roles, and what each may do on which paths.",
        "type": "object",
        "additionalProperties": {
            "type": ["object", "null"],
            "properties": { "description": {} },
            "patternProperties": { "^/": { "type": "array", "items": { "enum": names } } },
            "additionalProperties": false,
        },
    })
}
