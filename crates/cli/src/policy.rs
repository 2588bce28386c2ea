//! A policy on disk, plain or as a bundle, and the model that it is written for.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::SystemTime;

use anyhow::{Result, bail};
use postern_engine::Config;
use postern_engine::tools::{Diagnostic, ModelName, ModelTools, Offline, Place, PolicyDocument, Quoted};

use crate::console::shell_word;
use crate::document::{Document, Findings};
use crate::files;
use crate::settings::{self, Settings};

/// Starts a comment that names a file's model.
const MODEL_COMMENT: &str = "postern-model:";

/// How to read a policy. Shared by every command that reads one.
#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// The policy model [default: the one that the file or the configuration names, else deephub]
    #[arg(long, value_name = "M")]
    pub model: Option<ModelName>,
    /// The filter's configuration, or Envoy's with it inside, where it differs from the defaults
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
}

/// [`Options`], with the configuration read.
#[derive(Clone, Default)]
pub struct Reader {
    /// Holds whatever a plain file says.
    pub model: Option<ModelName>,
    /// For a file that names none.
    pub default_model: ModelName,
    pub settings: Settings,
}

pub struct PolicyFile {
    pub document: Document,
    pub model: ModelName,
    /// Only a bundle has one.
    pub revision: Option<u64>,
}

impl Options {
    pub fn reader(&self) -> Result<Reader> {
        Ok(Reader::new(self.model, Settings::read(self.config.as_deref())?))
    }
}

impl Reader {
    pub fn new(model: Option<ModelName>, settings: Settings) -> Self {
        Self { model, default_model: settings.config().policy.model, settings }
    }

    /// The policy in a file of any kind. A configuration brings its own settings.
    pub fn load(&self, path: &Path) -> Result<(PolicyFile, Settings)> {
        let file = self.open(path, &files::read(path)?)?;
        let Some(configuration) = settings::configurations_in(&file.document).pop() else {
            return Ok((file, self.settings.clone()));
        };
        let own = Settings::found_in(file.document)?;
        let (source, name) = (own.config().policy.clone(), path.display());
        let document = match (settings::inline_policy(&configuration), source.url) {
            (Some(inline), None) => inline,
            (None, None) => Document::new(&configuration.name, "{}".into()),
            (_, Some(url)) => {
                bail!("{name} gets its policy from {url}; give that file, and `--config {}`", shell_word(path))
            }
        };
        let settings = if self.settings.is_given { self.settings.clone() } else { own };
        Ok((PolicyFile { document, model: source.model, revision: None }, settings))
    }

    /// Unpacks a file, without checking the policy in it.
    pub fn open(&self, path: &Path, bytes: &[u8]) -> Result<PolicyFile, Findings> {
        let name = path.to_string_lossy();
        let refuse = |cause: &dyn Display| {
            Document::new(&name, String::new()).error(Diagnostic::error(Place::START, cause.to_string()))
        };
        let plain = Document::decode(&name, bytes)?;
        let platform = Offline::at(SystemTime::now().into());
        let PolicyDocument::Bundle(bundle) =
            PolicyDocument::open(bytes, None, &platform).map_err(|error| refuse(&error))?
        else {
            let named = if self.model.is_some() { self.model } else { model_named_by(path, &plain)? };
            return Ok(PolicyFile { document: plain, model: named.unwrap_or(self.default_model), revision: None });
        };
        let unknown = |error| refuse(&format!("the bundle is for the model {}, and {error}", Quoted(&bundle.model)));
        let model: ModelName = bundle.model.parse().map_err(unknown)?;
        if let Some(wanted) = self.model.filter(|wanted| *wanted != model) {
            return Err(refuse(&format!("the bundle is for the model `{model}`, not `{wanted}`")));
        }
        if let Some(signers) = self.settings.config().policy.signers(&mut drop).map_err(|error| refuse(&error))? {
            PolicyDocument::open(bytes, Some(&signers), &platform).map_err(|error| refuse(&error))?;
        }
        let document = Document::new(&name, bundle.policy);
        Ok(PolicyFile { document, model, revision: Some(bundle.revision) })
    }
}

impl PolicyFile {
    /// As the filter would under `config`. With the warnings.
    pub fn compile(&self, config: &Config) -> Result<(Rc<dyn ModelTools>, Findings), Findings> {
        let compiled = config.compile(self.model, &self.document.text);
        let (policy, warnings) = compiled.map_err(|found| self.document.findings(&found))?;
        Ok((policy, self.document.findings(&warnings)))
    }
}

/// By a comment above the content, or else by a part of the file's name, as in `city.orchestra.json`.
fn model_named_by(path: &Path, file: &Document) -> Result<Option<ModelName>, Findings> {
    let head = file.text.lines().map(str::trim).take_while(|line| matches!(*line, "" | "---") || line.starts_with('#'));
    for (line, text) in (1..).zip(head) {
        if let Some(name) = text.trim_start_matches(['#', ' ']).strip_prefix(MODEL_COMMENT) {
            let unknown = Diagnostic::error(Place { line, column: 1 }, "this names no model");
            return name.trim().parse().map(Some).map_err(|known| file.error(unknown.help(format!("{known}"))));
        }
    }
    Ok(path.file_name().unwrap_or_default().to_string_lossy().rsplit('.').find_map(|part| part.parse().ok()))
}
