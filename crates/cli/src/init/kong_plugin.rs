//! Converts the settings of FIWARE's Kong plugin to those of the model `ishare`, for `init --kong`.

use std::path::Path;

use anyhow::{Context, Result};
use postern_engine::Url;
use serde_json::{Map, Value, json};

use crate::document::Document;
use crate::init::{Args, Plan, Secret};

pub const PLUGIN: &str = "ngsi-ishare-policies";

const BLOCKS: [&str; 4] = ["access_token", "ar", "satellite", "jws"];
const KEY_FILE: &str = "provider-key.pem";
const KEY_VARIABLE: &str = "FIWARE_JWS_PRIVATE_KEY";
const CHAIN_VARIABLE: &str = "FIWARE_JWS_X5C";

/// `path` is the Kong file's.
pub fn convert(settings: &Value, path: &Path, args: &Args, plan: &mut Plan) -> Result<()> {
    let mut ishare: Map<_, _> =
        BLOCKS.iter().filter_map(|block| Some(((*block).to_owned(), settings.get(block)?.clone()))).collect();
    plan.note(&ishare.keys().cloned().collect::<Vec<_>>().join(", "), "copied");
    if let Some(jws) = ishare.get_mut("jws").and_then(Value::as_object_mut) {
        take_files(jws, path, plan)?;
    }
    if args.trusted_registries.is_empty() {
        plan.ask(
            "trusted_registries",
            "a token that names its own registry now gets 403; list each with --trusted-registry",
        );
    }
    if args.notification_paths.is_empty() {
        plan.ask("notification_paths", "notifications now get 403; list each receiver's path with --notification-path");
    }
    ishare.insert("trusted_registries".into(), args.trusted_registries.iter().map(Url::in_full).collect());
    ishare.insert("notification_paths".into(), json!(args.notification_paths));
    plan.variables = &[KEY_VARIABLE, CHAIN_VARIABLE];
    plan.filter.extend([("policy", json!({ "model": "ishare" })), ("ishare", ishare.into())]);
    Ok(())
}

/// Moves the key out of the configuration, and the trusted authorities into it.
fn take_files(jws: &mut Map<String, Value>, kong_file: &Path, plan: &mut Plan) -> Result<()> {
    let mut take_pem = |key| {
        jws.remove(key).and_then(|value| value.as_str().filter(|text| text.contains("-----BEGIN")).map(str::to_owned))
    };
    let (key, chain) = (take_pem("private_key"), take_pem("x5c"));
    plan.secret = key.map(|text| Secret { file: KEY_FILE, variable: KEY_VARIABLE, text });
    match plan.secret {
        Some(_) => plan
            .note("jws.private_key", format!("moved to {KEY_FILE}, since Envoy's admin pages show its configuration")),
        None => plan.note("jws.private_key", format!("give it to Envoy in the variable {KEY_VARIABLE}")),
    }
    match chain {
        Some(chain) => _ = jws.insert("x5c".into(), chain.into()),
        None => plan.note("jws.x5c", format!("give it to Envoy in the variable {CHAIN_VARIABLE}")),
    }
    if let Some(Value::String(named)) =
        jws.get_mut("root_ca_file").filter(|value| !value.to_string().contains("-----BEGIN"))
    {
        *named = Document::read(&kong_file.with_file_name("").join(&*named))
            .context("`root_ca_file` must be readable here")?
            .text;
        plan.note("jws.root_ca_file", "its certificates are now in the configuration, since a filter opens no files");
    }
    Ok(())
}
