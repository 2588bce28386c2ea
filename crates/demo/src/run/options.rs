//! What a user can change about the demo. `make demo HUB=…` arrives here as an environment variable.

use std::path::PathBuf;

use clap::Args;
use clap::builder::FalseyValueParser;

use crate::issuer::DEFAULT_AUDIENCE;

#[derive(Args)]
pub struct Options {
    /// Your own hub, such as http://127.0.0.1:8090 or https://hub.example.com/deephub
    #[arg(long, env = "HUB")]
    pub hub: Option<String>,
    /// Your own permissions.yaml
    #[arg(long, env = "POLICY")]
    pub policy: Option<PathBuf>,
    /// Your own issuer, exactly as in its tokens' `iss`
    #[arg(long, env = "ISSUER")]
    pub issuer: Option<String>,
    /// Your issuer's keys, where they are on another host than the issuer
    #[arg(long, env = "JWKS_URL", requires = "issuer")]
    pub jwks_url: Option<String>,
    /// What a token's `aud` must hold
    #[arg(long, env = "AUDIENCE", default_value = DEFAULT_AUDIENCE)]
    pub audience: String,
    /// The gateway's port [default: 8080, or a free one if that is taken]
    #[arg(long, env = "PORT")]
    pub port: Option<u16>,
    /// Keep serving after the tour even when not on a terminal
    #[arg(long, env = "SERVE", value_parser = FalseyValueParser::new())]
    pub serve: bool,
    /// The `postern` program
    #[arg(long, default_value = "dist/postern")]
    pub postern: PathBuf,
    /// The `envoy` program
    #[arg(long, default_value = "envoy")]
    pub envoy: PathBuf,
}

impl Options {
    /// Whether the hub, the policy and the issuer are all the demo's, so that every response is known.
    pub fn is_stock(&self) -> bool {
        self.hub.is_none() && self.policy.is_none() && self.issuer.is_none()
    }
}
