//! `postern schema`: JSON Schemas for editors, made from the types that read each file.

use anyhow::Result;
use clap::builder::PossibleValuesParser;
use postern_engine::Config;
use postern_engine::tools::ModelName;
use schemars::generate::SchemaSettings;

use crate::console;
use crate::test::TestFile;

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

pub fn run(args: &Args) -> Result<()> {
    // Draft 7 is the newest that all common editors read.
    let generator = SchemaSettings::draft07().into_generator();
    let schema = match args.kind.parse() {
        Ok(model) => Config::default().tools(model).schema(generator),
        Err(_) if args.kind == "test" => generator.into_root_schema_for::<TestFile>(),
        Err(_) => generator.into_root_schema_for::<Config>(),
    };
    console::result(&schema, serde_json::to_string_pretty(&schema)?)
}

fn kinds() -> PossibleValuesParser {
    PossibleValuesParser::new(["configuration", "test"].into_iter().chain(ModelName::ALL.iter().map(|it| it.as_str())))
}
