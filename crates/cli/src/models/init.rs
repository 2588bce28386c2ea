//! What `init` writes for one model and not for the others.

use anyhow::{Result, bail};
use postern_engine::base::http::Url;
use postern_engine::models::ModelName;
use serde_json::{Value, json};

#[derive(Default)]
pub struct InitDefaults {
    pub audience_claim: Option<&'static str>,
    /// The model's own key of the configuration.
    pub settings: Option<(&'static str, Value)>,
}

impl InitDefaults {
    pub fn of(model: ModelName, upstream: Option<&Url>) -> Result<Self> {
        Ok(match model {
            ModelName::DeepHub | ModelName::WebTsm => Self::default(),
            ModelName::Orchestra => Self { audience_claim: Some("azp"), settings: None },
            ModelName::Stellio => {
                let settings = json!({ "broker_url": upstream.map(Url::in_full) });
                Self { audience_claim: None, settings: Some(("stellio", settings)) }
            }
            ModelName::Ishare => bail!("for the model `ishare`, give the plugin's settings with --kong"),
        })
    }
}
