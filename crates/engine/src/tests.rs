//! Imports point one way, and no model imports another.

// Clippy does not see a test module in the `cfg(all(test, …))` that declares this one.
#![cfg(test)]

use std::fs;
use std::path::Path;

/// Each may import only those before it.
const FOLDERS: [&str; 9] = ["base", "jose", "stream", "sync", "identity", "authz", "rules", "models", "authorizer"];

/// What all models may use, besides the types that `models` itself exports.
const SHARED_BY_MODELS: [&str; 2] = ["ngsi", "tools"];

/// Each module but the tests, by its path, with its text.
fn modules(folder: &Path, parent: &[String]) -> Vec<(Vec<String>, String)> {
    let mut found = Vec::new();
    for file in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = file.file_stem().unwrap().to_str().unwrap().to_owned();
        let path: Vec<_> = parent.iter().cloned().chain((name != "mod").then(|| name.clone())).collect();
        match name.as_str() {
            "lib" | "testing" | "tests" => {}
            _ if file.is_dir() => found.extend(modules(&file, &path)),
            _ => found.push((path, fs::read_to_string(&file).unwrap())),
        }
    }
    found
}

/// Adds each path of the tree at the start of `text`, such as `a::{b, c::D}`, and gives what follows the tree.
fn read_tree<'a>(text: &'a str, mut path: Vec<&'a str>, paths: &mut Vec<Vec<&'a str>>) -> &'a str {
    let text = text.trim_start();
    if let Some(mut rest) = text.strip_prefix('{') {
        while !rest.trim_start().starts_with('}') {
            rest = read_tree(rest, path.clone(), paths).trim_start_matches(|it| !matches!(it, ',' | '}'));
            rest = rest.strip_prefix(',').unwrap_or(rest);
        }
        return rest.trim_start().split_at(1).1;
    }
    let end = text.find(|it: char| !it.is_alphanumeric() && !matches!(it, '_' | '*'));
    let (name, rest) = text.split_at(end.unwrap_or(text.len()));
    match name {
        "crate" => path.clear(),
        "super" => _ = path.pop(),
        "self" => {}
        name => path.push(name),
    }
    match rest.strip_prefix("::") {
        Some(rest) => read_tree(rest, path, paths),
        None => {
            paths.push(path);
            rest
        }
    }
}

fn may_import(module: &[&str], target: &[&str]) -> bool {
    let rank = |path: &[&str]| FOLDERS.iter().position(|folder| path.first() == Some(folder));
    match (module, target) {
        (["models", own, ..], ["models", other, ..]) => {
            own == other || SHARED_BY_MODELS.contains(other) || other.starts_with(char::is_uppercase)
        }
        (["models", _, ..], ["models"]) => false,
        _ => rank(target).is_some() && rank(target) <= rank(module),
    }
}

fn wrong_imports(module: &[&str], text: &str) -> Vec<String> {
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    let code = code.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n");
    let (mut rest, mut paths) = (code.as_str(), Vec::new());
    while let Some(start) = ["crate::", "super::"].iter().filter_map(|word| rest.find(word)).min() {
        rest = read_tree(rest.split_at(start).1, module.to_vec(), &mut paths);
    }
    let wrong = paths.iter().filter(|target| !may_import(module, target));
    wrong.map(|target| format!("{} imports {}", module.join("::"), target.join("::"))).collect()
}

#[test]
fn imports_point_one_way() {
    let modules = modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[]);
    assert!(FOLDERS.iter().all(|folder| modules.iter().any(|(path, _)| path == &[*folder])));
    let of_module = |(path, text): &(Vec<String>, String)| {
        wrong_imports(&path.iter().map(String::as_str).collect::<Vec<_>>(), text)
    };
    assert_eq!(modules.iter().flat_map(of_module).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn each_kind_of_wrong_import_is_found() {
    for (module, text, wrong) in [
        ("authz::relay", "use crate::base::{A, yaml::{self, B}};\nuse super::C; // crate\n// crate::models", 0),
        ("authz::relay", "use crate::{base::A, models::B as C, rules::{D, E},\n};", 3),
        ("authz::relay", "fn f() { super::super::authorizer::Config::parse() }", 1),
        ("base::time", "use crate::Denial;\nuse crate::*;", 2),
        ("models::stellio", "use super::{ngsi::A, ModelTools, stellio::B};", 0),
        ("models::stellio", "use super::{ishare::A, *};\nuse crate::models;", 3),
        ("models::ngsi::id", "use crate::models::stellio::A;", 1),
        ("unlisted", "use crate::base::A;", 1),
    ] {
        assert_eq!(wrong_imports(&module.split("::").collect::<Vec<_>>(), text).len(), wrong, "{text}");
    }
}
