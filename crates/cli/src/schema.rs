//! `postern schema`: JSON Schemas for editors, made from the types that read each file.

use anyhow::Result;
use postern_engine::authorizer::config::Config;
use postern_engine::models::{ishare, orchestra, stellio, webtsm};
use postern_engine::rules::Permission;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, json_schema};

use crate::Exit;
use crate::console::Console;
use crate::test::TestFile;

/// Print the JSON Schema of a kind of file
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  postern schema deephub > permissions.schema.json

Then start permissions.yaml with:
  # yaml-language-server: $schema=permissions.schema.json")]
pub struct Args {
    kind: Kind,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    Configuration,
    Test,
    Deephub,
    Orchestra,
    Webtsm,
    Stellio,
    Ishare,
}

pub fn run(args: &Args, console: Console) -> Result<Exit> {
    let schema = match args.kind {
        Kind::Configuration => of::<Config>(),
        Kind::Test => of::<TestFile>(),
        Kind::Deephub => permissions(),
        Kind::Orchestra => of::<orchestra::PolicyFile>(),
        Kind::Webtsm => of::<webtsm::PolicyFile>(),
        Kind::Stellio => of::<stellio::PolicyFile>(),
        Kind::Ishare => of::<ishare::PolicyFile>(),
    };
    console.result(&schema, serde_json::to_string_pretty(&schema)?).map(|()| Exit::Yes)
}

/// Draft 7 is the newest that all common editors read.
fn of<T: JsonSchema>() -> Schema {
    SchemaSettings::draft07().into_generator().into_root_schema_for::<T>()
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
