//! Holds a policy against the service's OpenAPI or Swagger description.

use std::sync::Arc;

use crate::base::{Diagnostic, Diagnostics, Node, Place, Quoted};
use crate::rules::{Action, PathRule, Role, RuleSet, Segment};

const METHODS: [&str; 5] = ["GET", "POST", "PUT", "PATCH", "DELETE"];

struct Operation {
    method: &'static str,
    /// Under each of the description's servers.
    paths: Vec<String>,
    place: Place,
}

fn operations(root: &Node) -> Vec<Operation> {
    let mut operations = Vec::new();
    let items = root.get("paths").and_then(Node::members).unwrap_or_default();
    for item in items.iter().filter(|item| item.key.starts_with('/')) {
        let bases = bases(&item.value).or_else(|| bases(root)).unwrap_or(vec![String::new()]);
        for method in METHODS {
            let name = method.to_ascii_lowercase();
            let paths = bases.iter().map(|base| format!("{}{}", base.trim_end_matches('/'), item.key)).collect();
            let place = item.value.place_of(&[&name]);
            operations.extend(item.value.get(&name).map(|_| Operation { method, paths, place }));
        }
    }
    operations
}

/// The warnings for the policy, and those for the description. `prefix` is the filter's `strip_prefix`.
pub fn compare(policy: &RuleSet, api: &Node, name: &str, prefix: &[&str]) -> [Diagnostics; 2] {
    let operations = operations(api);
    let [mut of_policy, mut of_api] = <[Diagnostics; 2]>::default();
    let rules = || policy.roles.values().flat_map(|role| role.rules().map(move |rule| (role, rule)));
    for (_, rule) in rules().filter(|(_, rule)| !rule.pattern.text().contains("/ws/")) {
        if operations.iter().all(|operation| operation.examples(rule, policy, prefix).next().is_none()) {
            let message = format!("{} matches no endpoint of {name}", Quoted(rule.pattern.text()));
            of_policy.add(Diagnostic::warning(rule.place, message));
        }
    }
    for operation in &operations {
        let is_reached = |(role, rule): (&Arc<Role>, &PathRule)| {
            operation.examples(rule, policy, prefix).any(|path| {
                let path: Vec<_> = path.iter().map(String::as_str).collect();
                !policy.privileges(role, &path, Action::Request(operation.method)).is_empty()
            })
        };
        if !rules().any(is_reached) {
            let path = operation.paths.first().map_or("", String::as_str);
            let message = format!("no role reaches {} {}", operation.method, Quoted(path));
            of_api.add(Diagnostic::warning(operation.place, message));
        }
    }
    [of_policy, of_api]
}

impl Operation {
    /// Paths of this operation that `rule` matches.
    fn examples(&self, rule: &PathRule, policy: &RuleSet, prefix: &[&str]) -> impl Iterator<Item = Vec<String>> {
        self.paths.iter().filter_map(move |template| {
            let parts: Vec<_> = template.split('/').filter(|part| !part.is_empty()).collect();
            let (parts, mut wanted) = (parts.strip_prefix(prefix).unwrap_or(&parts), rule.pattern.segments());
            let fill = |part: &&str| match wanted.next() {
                Some(Segment::Literal(word)) if part.contains('{') => word.into_owned(),
                _ => (*part).to_owned(),
            };
            let path: Vec<_> = parts.iter().map(fill).collect();
            let segments: Vec<_> = path.iter().map(String::as_str).collect();
            rule.pattern.matches(&segments, &policy.endpoints.lookup(&segments).reserved).then_some(path)
        })
    }
}

/// The paths of `servers`, or Swagger's `basePath`.
fn bases(node: &Node) -> Option<Vec<String>> {
    let base = |server: &Node| {
        let variables = server.get("variables").and_then(Node::members).unwrap_or_default();
        let url = variables.iter().fold(server.get("url")?.text()?.to_owned(), |url, variable| {
            let default = variable.value.get("default").and_then(Node::text).unwrap_or_default();
            url.replace(&format!("{{{}}}", variable.key), default)
        });
        let path = url.split_once("//").map_or(url.as_str(), |(_, rest)| rest.split_once('/').unwrap_or_default().1);
        Some(format!("/{}", path.trim_matches('/')))
    };
    let servers = node.get("servers").and_then(Node::items).filter(|servers| !servers.is_empty());
    servers
        .map(|servers| servers.iter().filter_map(base).collect())
        .or_else(|| Some(vec![node.get("basePath")?.text()?.to_owned()]))
}
