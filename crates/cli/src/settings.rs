//! The filter's configuration, as a file of its own or inside Envoy's or Kong's.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};
use postern_engine::Config;
use postern_engine::tools::Node;

use crate::document::{Document, Findings};
use crate::proxy::{envoy, kong};

/// A configuration that has passed its checks.
#[derive(Clone, Default)]
pub struct Settings {
    config: Arc<Config>,
    pub is_given: bool,
}

impl Settings {
    pub fn read(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else { return Ok(Self::default()) };
        Self::found_in(Document::read(path)?)
    }

    pub fn found_in(file: Document) -> Result<Self> {
        let mut found = configurations_in(&file);
        if found.len() > 1 {
            bail!("{} configures the filter {} times; put the one to use in a file of its own", file.name, found.len());
        }
        Ok(Self::of(found.pop().unwrap_or(file))?.0)
    }

    /// With the warnings.
    pub fn of(document: Document) -> Result<(Self, Findings), Findings> {
        let (config, warnings) = Config::parse(document.text.as_bytes()).map_err(|found| document.findings(&found))?;
        Ok((config.into(), document.findings(&warnings)))
    }

    pub fn config(&self) -> &Config {
        &self.config
    }
}

impl From<Config> for Settings {
    fn from(config: Config) -> Self {
        Self { config: Arc::new(config), is_given: true }
    }
}

/// The filter configurations that `file` is or holds. None in a policy.
pub fn configurations_in(file: &Document) -> Vec<Document> {
    let Some(root) = file.outline() else { return Vec::new() };
    if is_configuration(&root) {
        return vec![file.clone()];
    }
    if kong::is_declarative(&root) { kong::configurations(file, &root) } else { envoy::configurations(file, &root) }
}

pub fn inline_policy(configuration: &Document) -> Option<Document> {
    let root = configuration.outline()?;
    let inline = root.get("policy")?.get("inline").filter(|inline| inline.text().is_some() && !inline.is_null())?;
    Some(configuration.inner(inline))
}

/// A role may be called `policy` or `issuers` too, but it holds only paths and a description.
pub fn is_configuration(root: &Node) -> bool {
    let has_source = |policy: &Node| ["inline", "url", "model"].iter().any(|key| policy.get(key).is_some());
    root.get("policy").is_some_and(has_source) || root.get("issuers").and_then(Node::items).is_some()
}
