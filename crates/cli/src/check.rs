//! `postern check`: every error of a file at once.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use postern_engine::Diagnostics;
use postern_engine::tools::{ModelName, Node, Severity};
use serde::Serialize;
use serde::de::IgnoredAny;
use serde_json::json;

use crate::console::{BAD, Console, GOOD, counted, printable};
use crate::document::{Document, Findings};

use crate::policy::{self, PolicyFile, Reader};
use crate::proxy::{envoy, kong};
use crate::settings::{self, Settings};
use crate::test::Suite;
use crate::{Exit, files};

/// Check policies, bundles, test files and filter configurations
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  postern check permissions.yaml --openapi hub.json\n  postern check envoy.yaml\n  postern check kong.yaml"
)]
pub struct Args {
    /// A policy, a bundle, a test file, the filter's configuration, or Envoy's or Kong's with it inside
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    policy: policy::Options,
    /// Name the rules that match no endpoint of this OpenAPI description, and the endpoints that no role reaches
    #[arg(long, value_name = "FILE")]
    openapi: Option<PathBuf>,
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
}

#[derive(Serialize)]
struct Checked {
    file: String,
    kind: &'static str,
    model: Option<ModelName>,
    revision: Option<u64>,
    valid: bool,
    findings: Findings,
}

/// An OpenAPI description.
type Api = (Document, Node);

pub fn run(args: &Args, console: Console) -> Result<Exit> {
    let reader = args.policy.reader()?;
    let api = args.openapi.as_deref().map(read_openapi).transpose()?;
    let mut results = Vec::new();
    for path in &args.files {
        let mut checked = check(path, &files::read(path)?, &reader, api.as_ref());
        let has_roles = checked.model.is_none_or(|model| reader.settings.config().tools(model).has_roles());
        ensure!(has_roles || api.is_none(), "--openapi works only with the model `deephub`");
        let count = |severity| checked.findings.count(severity);
        checked.valid = count(Severity::Error) == 0 && !(args.strict && count(Severity::Warning) > 0);
        console.findings(&checked.findings);
        results.push(checked);
    }
    let valid = results.iter().all(|checked| checked.valid);
    let text: String = results.iter().map(|checked| format!("{checked}\n")).collect();
    console.result(&json!({ "valid": valid, "files": results }), text)?;
    Ok(valid.into())
}

fn read_openapi(path: &Path) -> Result<Api> {
    let document = Document::read(path)?;
    let (IgnoredAny, root) = document.parse()?;
    ensure!(
        root.get("paths").and_then(Node::members).is_some(),
        "{} is no OpenAPI description: it has no `paths`",
        document.name
    );
    Ok((document, root))
}

fn check(path: &Path, bytes: &[u8], reader: &Reader, api: Option<&Api>) -> Checked {
    let (file, findings) = (path.display().to_string(), Findings::default());
    let mut checked = Checked { file, kind: "policy", model: None, revision: None, valid: false, findings };
    match reader.open(path, bytes) {
        Err(errors) => checked.findings = errors,
        Ok(policy) if policy.revision.is_some() => {
            (checked.kind, checked.revision) = ("bundle", policy.revision);
            checked.add_policy(&policy, &reader.settings, api);
        }
        Ok(tests) if files::is_test(path) => {
            checked.kind = "test file";
            checked.findings = Suite::read(path, &tests.document).err().unwrap_or_default();
        }
        Ok(policy) => {
            let (file, root) = (&policy.document, policy.document.outline());
            let is_kongs = root.as_ref().is_some_and(kong::is_declarative);
            let configurations = settings::configurations_in(file);
            if configurations.is_empty() && !is_kongs {
                checked.add_policy(&policy, &reader.settings, api);
                return checked;
            }
            checked.kind = "configuration";
            configurations.into_iter().for_each(|configuration| checked.add_configuration(configuration, api));
            if let Some(root) = root.filter(|root| !settings::is_configuration(root)) {
                // A repeated key could hide from this check what the proxy goes by.
                checked.findings.extend(file.parse::<IgnoredAny>().err().unwrap_or_default());
                let found = if is_kongs { kong::check(file, &root) } else { envoy::check(file, &root) };
                checked.findings.extend(file.findings(&found));
            }
        }
    }
    checked
}

impl Checked {
    fn add_policy(&mut self, file: &PolicyFile, settings: &Settings, api: Option<&Api>) {
        self.model = Some(file.model);
        let (policy, warnings) = match file.compile(settings.config()) {
            Ok(compiled) => compiled,
            Err(errors) => return self.findings.extend(errors),
        };
        let mut found = Diagnostics::default();
        policy.lint(&mut found);
        self.findings.extend(warnings);
        self.findings.extend(file.document.findings(&found));
        let prefix = settings.config().strip_prefix.0.segments();
        let compare = |(document, root): &Api| policy.compare(root, &document.name, &prefix);
        if let Some(((api, _), [of_policy, of_api])) = api.zip(api.and_then(compare)) {
            self.findings.extend(file.document.findings(&of_policy));
            self.findings.extend(api.findings(&of_api));
        }
    }

    /// The inline policy is checked even where the rest has errors.
    fn add_configuration(&mut self, document: Document, api: Option<&Api>) {
        let named = document.outline().and_then(|root| Some(root.get("policy")?.get("model")?.text()?.parse()));
        let inline = settings::inline_policy(&document);
        let (settings, findings) = Settings::of(document).unwrap_or_else(|errors| (Settings::default(), errors));
        self.findings.extend(findings);
        self.model = settings.is_given.then(|| settings.config().policy.model);
        if let (Some(document), Ok(model)) = (inline, named.unwrap_or(Ok(ModelName::default()))) {
            self.add_policy(&PolicyFile { document, model, revision: None }, &settings, api);
        }
    }
}

impl fmt::Display for Checked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (style, verdict) = if self.valid { (GOOD, "ok") } else { (BAD, "failed") };
        let model = self.model.map(|model| format!("{model} ")).unwrap_or_default();
        write!(f, "{style}{verdict}{style:#}: {} ({model}{})", printable(&self.file), self.kind)?;
        self.revision.iter().try_for_each(|revision| write!(f, " of revision {revision}"))?;
        for (severity, noun) in [(Severity::Error, "error"), (Severity::Warning, "warning")] {
            match self.findings.count(severity) {
                0 => {}
                count => write!(f, ", {}", counted(count, noun))?,
            }
        }
        Ok(())
    }
}
