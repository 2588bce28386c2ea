//! `postern schema`: JSON Schemas for editors, made from the types that read each file.

use anyhow::Result;
use clap::builder::PossibleValuesParser;
use postern_engine::authorizer::config::Config;
use postern_engine::models::ModelName;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema};

use crate::console::Console;
use crate::test::TestFile;
use crate::{Exit, models};

/// Print the JSON Schema of a kind of file
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  postern schema deephub > permissions.schema.json

Then start permissions.yaml with:
  # yaml-language-server: $schema=permissions.schema.json")]
pub struct Args {
    #[arg(value_parser = kinds())]
    kind: String,
}

pub fn run(args: &Args, console: Console) -> Result<Exit> {
    let schema = match args.kind.parse() {
        Ok(model) => models::schema(model),
        Err(_) if args.kind == "test" => of::<TestFile>(),
        Err(_) => of::<Config>(),
    };
    console.result(&schema, serde_json::to_string_pretty(&schema)?).map(|()| Exit::Yes)
}

/// Draft 7 is the newest that all common editors read.
pub fn of<T: JsonSchema>() -> Schema {
    SchemaSettings::draft07().into_generator().into_root_schema_for::<T>()
}

fn kinds() -> PossibleValuesParser {
    PossibleValuesParser::new(["configuration", "test"].into_iter().chain(ModelName::ALL.iter().map(|it| it.as_str())))
}
