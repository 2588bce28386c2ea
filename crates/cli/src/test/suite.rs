//! One test file: loaded, checked and run.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result};
use postern_engine::tools::{Diagnostic, Node, Quoted, nearest};
use postern_engine::{Config, Diagnostics, Reason, Request, Side};
use serde::Serialize;
use serde_json::{Value, json};

use super::file::{Expected, Message, Test, TestFile, VERSION};
use crate::document::{Document, Findings};
use crate::files;
use crate::policy::Options;
use crate::simulator::{self, Content, Explanation, MockResponse, Scenario, Simulator};

pub struct Suite {
    path: PathBuf,
    file: TestFile,
    root: Node,
    /// What the file has under `settings`.
    config: Option<Rc<Config>>,
}

#[derive(Serialize)]
pub struct TestResult {
    pub name: String,
    pub line: u32,
    pub passed: bool,
    /// Each expectation that was not met.
    pub failures: Vec<String>,
    #[serde(rename = "account")]
    pub explanation: Explanation,
}

impl Suite {
    pub fn read(path: &Path, document: &Document) -> Result<Self, Findings> {
        // A newer format has keys that would only be reported as unknown.
        let version = document.outline().and_then(|root| root.get("version").cloned());
        if let Some(newer) = version.filter(|node| node.text().and_then(|text| text.parse().ok()) > Some(VERSION)) {
            let message = format!("this release reads up to version {VERSION}");
            return Err(document.error(Diagnostic::error(newer.place, message)));
        }
        let (file, root) = document.parse()?;
        let mut found = errors(&file, &root);
        let config = root.get("settings").and_then(|part| Config::read(part, &mut found)).map(Rc::new);
        let suite = Self { path: path.to_owned(), file, root, config };
        if found.has_errors() { Err(document.findings(&found)) } else { Ok(suite) }
    }

    /// The command's `options` and `policy` go ahead of the file's.
    pub fn simulator(&self, options: &Options, policy: Option<&Path>) -> Result<Simulator> {
        let beside = |path: &PathBuf| self.path.with_file_name(path);
        let config = options.config.clone().or(self.file.config.as_ref().map(beside));
        let mut reader = Options { model: options.model.or(self.file.model), config }.reader()?;
        reader.config = reader.config.or(self.config.clone());
        let named = policy.map(Path::to_owned).or(self.file.policy.as_ref().map(beside));
        let missing = || format!("{} names no `policy`, and none stands beside it", self.path.display());
        Simulator::new(reader.load(&named.or_else(|| files::tested_by(&self.path)).with_context(missing)?)?, None)
    }

    pub fn run(&self, simulator: &mut Simulator) -> Result<Vec<TestResult>> {
        let outcome = |(position, test): (usize, &Test)| {
            let caller = test.caller.as_ref().and_then(|name| self.file.callers.get_key_value(name));
            let message = test.message.as_ref().map(|message| vec![(Side::Request, message.bytes())]);
            let (messages, response) = (test.messages.as_ref(), test.response.as_ref());
            let scenario = Scenario {
                claims: caller.map(|(name, it)| it.token_claims(name, &simulator.claim_rules(&it.claims))),
                request: request_of(test)?,
                body: test.body.as_ref().map(Content::bytes),
                messages: messages.map(|all| all.iter().filter_map(Message::sent).collect()).or(message),
                response: response.map(MockResponse::response),
                chunks: response.and_then(|it| it.chunks.as_ref()).map(|all| all.iter().map(Content::bytes).collect()),
                calls: [&*test.calls, &self.file.calls].concat(),
            };
            let explanation = simulator.run(&scenario)?;
            let described = || format!("{}: {}", test.caller.as_deref().unwrap_or("no token"), test.request);
            let name = test.name.clone().unwrap_or_else(described);
            let line = self.root.place_of(&["tests", &position.to_string()]).line;
            let failures = failures(test, &scenario.head(), &explanation);
            Ok(TestResult { name, line, passed: failures.is_empty(), failures, explanation })
        };
        self.file.tests.iter().enumerate().map(outcome).collect()
    }
}

fn errors(file: &TestFile, root: &Node) -> Diagnostics {
    let mut found = Diagnostics::default();
    let error = |path: &[&str], message: String| Diagnostic::error(root.place_of(path), message);
    for (key, is_wrong, message) in [
        ("version", file.version == Some(0), "versions start at 1"),
        ("tests", file.tests.is_empty(), "there are no tests"),
        ("settings", file.config.is_some() && file.settings.is_some(), "give `config` or `settings`, not both"),
    ] {
        is_wrong.then(|| found.add(error(&[key], message.into())));
    }
    for (position, test) in file.tests.iter().enumerate() {
        let error = |key, message| error(&["tests", &position.to_string(), key], message);
        let unknown = |key, word: &Option<String>, known: Vec<&str>| {
            let word = word.as_deref().filter(|word| !known.contains(word))?;
            let help = nearest(word, known).map(|near| format!("did you mean {}?", Quoted(near)));
            Some(Diagnostic { help, ..error(key, format!("unknown {key} {}", Quoted(word))) })
        };
        let errors = [
            unknown("caller", &test.caller, file.callers.keys().map(String::as_str).collect()),
            unknown("reason", &test.reason, Reason::ALL.iter().map(|reason| reason.label()).collect()),
            request_of(test).err().map(|cause| error("request", cause.to_string())),
        ];
        errors.into_iter().flatten().for_each(|error| found.add(error));
        misused_keys(test).for_each(|(key, message)| found.add(error(key, message.into())));
    }
    found
}

fn request_of(test: &Test) -> Result<Request> {
    let (method, target) = test.request.trim().split_once(' ').context("write a request as `GET /v2/zones`")?;
    let headers: Vec<_> = test.headers.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
    simulator::request(method, target.trim_start(), &headers)
}

/// Each key that contradicts another, or whose expectation could never fail, with its error.
fn misused_keys(test: &Test) -> impl Iterator<Item = (&'static str, &'static str)> {
    let (has_messages, response) = (test.messages.is_some(), test.response.as_ref());
    let (is_socket, chunks) = (has_messages || test.message.is_some(), response.and_then(|it| it.chunks.as_ref()));
    let lacks_sender = test.messages.iter().flatten().any(|message| message.sent().is_none());
    let checks = [
        ("messages", has_messages && test.message.is_some(), "give `message` or `messages`, not both"),
        ("messages", has_messages && response.is_some(), "give `answer` or `messages`, not both"),
        ("messages", lacks_sender, "each message has either `from_client` or `from_service`"),
        ("answer", chunks.and(response).is_some_and(|it| it.body.is_some()), "give `body` or `chunks`, not both"),
        ("answer", chunks.is_some_and(Vec::is_empty), "`chunks` needs at least one"),
        ("to_client", test.to_client.is_some() && !is_socket, "this needs `message` or `messages`"),
        ("to_service", test.to_service.is_some() && !is_socket, "this needs `message` or `messages`"),
        ("cut_off", test.cut_off.is_some() && !is_socket && response.is_none(), "this needs `answer` or `messages`"),
    ];
    checks.into_iter().filter_map(|(key, is_wrong, message)| is_wrong.then_some((key, message)))
}

fn failures(test: &Test, request: &Request, explanation: &Explanation) -> Vec<String> {
    let verdict = &explanation.verdict;
    let mut failures = Vec::new();
    let mut compare = |what: &str, expected: Option<String>, got: Option<String>| {
        if expected != got {
            let shown = |value: Option<String>| value.unwrap_or("none".into());
            failures.push(format!("{what}: expected {}, got {}", shown(expected), shown(got)));
        }
    };
    let word = |allowed| Some(if allowed { "allow" } else { "deny" }.to_owned());
    compare("verdict", word(test.expect == Expected::Allow), word(verdict.allowed));
    let rule = verdict.rule.as_ref().map(|rule| format!("{} {}", rule.role, rule.name));
    let as_json = |content: &Content| Content::of(&content.bytes()).0;
    let body = test.client_gets.as_ref().map(|body| as_json(body).to_string());
    let messages = |list: &Vec<Content>| list.iter().map(as_json).collect::<Value>().to_string();
    for (what, expected, got) in [
        ("status", test.status.map(|status| status.to_string()), Some(verdict.status.unwrap_or(200).to_string())),
        ("reason", test.reason.clone(), verdict.reason.map(str::to_owned)),
        ("rule", test.rule.clone(), rule),
        ("client_gets", body, explanation.client_gets.as_ref().map(ToString::to_string)),
        ("to_client", test.to_client.as_ref().map(messages), Some(json!(explanation.to_client).to_string())),
        ("to_service", test.to_service.as_ref().map(messages), Some(json!(explanation.to_service).to_string())),
        ("cut_off", test.cut_off.map(|it| it.to_string()), Some(explanation.cut_off.to_string())),
    ] {
        expected.is_some().then(|| compare(what, expected, got));
    }
    for (name, expected) in &test.service_gets {
        let name = name.to_ascii_lowercase();
        let sent = if name == ":path" { Some(&*request.target) } else { request.headers.first(&name) };
        let sent = sent.map(|sent| String::from_utf8_lossy(sent).into_owned());
        let got = explanation.service_gets.get(&name).cloned().unwrap_or(sent).filter(|_| verdict.allowed);
        compare(&format!("service_gets {name}"), expected.clone(), got);
    }
    failures
}
