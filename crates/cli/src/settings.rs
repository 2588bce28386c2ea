//! The filter's configuration, as a file of its own or inside Envoy's or Kong's.

use std::path::Path;

use anyhow::{Result, bail};
use postern_engine::authorizer::config::Config;
use postern_engine::base::diagnostic::Diagnostics;
use postern_engine::base::yaml::{self, Node};

use crate::document::{Document, Findings};
use crate::proxy::{envoy, kong};

/// A configuration that has passed its checks.
#[derive(Clone, Default)]
pub enum Settings {
    #[default]
    Defaults,
    Whole(Document),
    /// Some of its keys, in a test file.
    Part(Node),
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
        let (_, warnings) = Config::parse(document.text.as_bytes()).map_err(|found| document.findings(&found))?;
        let warnings = document.findings(&warnings);
        Ok((Self::Whole(document), warnings))
    }

    /// A new one each time, since an authorizer consumes its configuration.
    pub fn config(&self) -> Config {
        match self {
            Self::Defaults => Config::default(),
            Self::Whole(document) => Config::parse(document.text.as_bytes()).unwrap_or_default().0,
            Self::Part(keys) => yaml::read(keys, &mut Diagnostics::default()).unwrap_or_default(),
        }
    }

    pub fn is_given(&self) -> bool {
        !matches!(self, Self::Defaults)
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
