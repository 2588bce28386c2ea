//! What a user can change about the demo. `make demo HUB=…` arrives here as an environment variable.

use std::path::PathBuf;
use std::str::FromStr;

use axum::http::Uri;
use clap::Args;
use clap::builder::FalseyValueParser;

use crate::issuer::DEFAULT_AUDIENCE;

#[derive(Args)]
pub struct Options {
    /// Your own hub, such as http://127.0.0.1:8090 or https://hub.example.com/deephub
    #[arg(long, env = "HUB")]
    pub hub: Option<Url>,
    /// Your own permissions.yaml
    #[arg(long, env = "POLICY")]
    pub policy: Option<PathBuf>,
    /// Your own issuer, exactly as in its tokens' `iss`
    #[arg(long, env = "ISSUER")]
    pub issuer: Option<Url>,
    /// Your issuer's keys, where they are on another host than the issuer
    #[arg(long, env = "JWKS_URL", requires = "issuer")]
    pub jwks_url: Option<Url>,
    /// What a token's `aud` must hold
    #[arg(long, env = "AUDIENCE", default_value = DEFAULT_AUDIENCE)]
    pub audience: String,
    /// The gateway's port [default: 8080, or a free one if that is taken]
    #[arg(long, env = "PORT")]
    pub port: Option<u16>,
    /// Keep serving after the tour even when not on a terminal
    #[arg(long, env = "SERVE", value_parser = FalseyValueParser::new())]
    pub serve: bool,
    /// The filter
    #[arg(long, default_value = "dist/postern.wasm")]
    pub module: PathBuf,
    /// The `postern` program
    #[arg(long, default_value = "dist/postern")]
    pub postern: PathBuf,
    /// The `envoy` program
    #[arg(long, default_value = "envoy")]
    pub envoy: PathBuf,
}

impl Options {
    /// Whether the hub, the policy and the issuer are all the demo's, so that every answer is known.
    pub fn is_stock(&self) -> bool {
        self.hub.is_none() && self.policy.is_none() && self.issuer.is_none()
    }
}

/// An `http` or `https` URL, in the parts that a cluster needs.
#[derive(Clone, Debug)]
pub struct Url {
    pub text: String,
    pub tls: bool,
    /// The host and port as written.
    pub authority: String,
    pub host: String,
    pub port: u16,
    /// Without a trailing slash.
    pub path: String,
}

impl Url {
    pub fn loopback(port: u16) -> Self {
        let authority = format!("127.0.0.1:{port}");
        Self {
            text: format!("http://{authority}"),
            tls: false,
            authority,
            host: "127.0.0.1".into(),
            port,
            path: String::new(),
        }
    }
}

impl FromStr for Url {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected a URL such as http://127.0.0.1:8090 or https://example.com/path";
        let uri = Uri::from_str(text).map_err(|_| EXPECTED)?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) = (uri.scheme_str(), uri.authority()) else {
            return Err(EXPECTED);
        };
        let tls = scheme == "https";
        let port = match authority.port_u16() {
            _ if authority.as_str().contains('@') => return Err("a user name or password cannot be part of the URL"),
            Some(port) => port,
            None if authority.as_str() != authority.host() => return Err("the port must be a number up to 65535"),
            None if tls => 443,
            None => 80,
        };
        Ok(Self {
            text: text.to_owned(),
            tls,
            authority: authority.to_string(),
            host: authority.host().to_ascii_lowercase(),
            port,
            path: uri.path().trim_end_matches('/').to_owned(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_has_its_schemes_port_unless_it_names_one() {
        for (text, host, port, path) in [
            ("https://ID.example.com/realms/omlox/", "id.example.com", 443, "/realms/omlox"),
            ("http://hub", "hub", 80, ""),
            ("http://[::1]:8090/", "[::1]", 8090, ""),
        ] {
            let url = Url::from_str(text).unwrap();
            assert_eq!((url.host.as_str(), url.port, url.path.as_str()), (host, port, path), "{text}");
        }
    }

    #[test]
    fn what_no_cluster_can_reach_is_refused() {
        for text in ["", "hub:8090", "ftp://hub", "http://hub:99999", "http://me:secret@hub:80", "http://a b"] {
            assert!(Url::from_str(text).is_err(), "{text}");
        }
    }
}
