//! Converts a Kong declarative file in which a plugin guards a service: finds that service and its routes.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use postern_engine::Url;
use postern_engine::tools::Quoted;
use serde_json::Value;

use super::Args;
use super::kong_plugin::{self, PLUGIN};
use super::plan::Plan;
use crate::document::Document;

/// A route on which the plugin runs.
struct GuardedRoute<'a> {
    service: &'a Value,
    route: &'a Value,
    settings: &'a Value,
}

pub fn convert(path: &Path, args: &Args, plan: &mut Plan) -> Result<()> {
    let file: Value = Document::read(path)?.parse()?.0;
    let mut all = guarded_routes(&file);
    all.retain(|guarded| args.service.is_none() || name_of(guarded.service) == args.service.as_deref());
    let first =
        all.first().with_context(|| format!("in {}, `{PLUGIN}` guards no route of such a service", path.display()))?;
    ensure!(
        all.iter().all(|other| other.service == first.service),
        "the plugin guards several services; pick one with --service"
    );
    ensure!(
        all.iter().all(|other| other.settings == first.settings),
        "the plugin's settings differ between the routes; convert each from a file of its own"
    );
    let upstream = plan.upstream.take().map_or_else(|| url_of(first.service), Ok)?;
    all.iter().try_for_each(|guarded| add_route(guarded.route, &upstream, plan))?;
    plan.upstream = Some(upstream);
    plan.note("routes", "only those that the plugin guarded are carried over, and no other plugin is");
    kong_plugin::convert(first.settings, path, args, plan)
}

fn add_route(route: &Value, upstream: &Url, plan: &mut Plan) -> Result<()> {
    for key in
        ["hosts", "methods", "headers", "snis"].into_iter().filter(|key| route.get(key).is_some_and(|it| !it.is_null()))
    {
        plan.ask(key, "a route had this condition, which is not carried over; add it to its `match` in envoy.yaml");
    }
    let paths: Vec<_> = list(route, "paths").filter_map(Value::as_str).collect();
    for path in if paths.is_empty() { vec!["/"] } else { paths } {
        if !path.starts_with('/') || path.contains(['(', '[', '*', '$']) {
            bail!("the route's path {} is a regular expression; write it as a prefix first", Quoted(path));
        }
        let kept = if route.get("strip_path") == Some(&Value::Bool(false)) { path } else { "" };
        plan.routes.push((path.to_owned(), format!("{}{kept}", upstream.target.trim_end_matches('/'))));
    }
    Ok(())
}

/// Routes and plugins stand inside their owners, or at the top level and name them. The nearest plugin counts.
fn guarded_routes(file: &Value) -> Vec<GuardedRoute<'_>> {
    let mut found = Vec::new();
    for service in list(file, "services") {
        for route in
            list(service, "routes").chain(list(file, "routes").filter(|route| refers(route, "service", service)))
        {
            let attached = |kind, owner| {
                list(owner, "plugins").chain(list(file, "plugins").filter(move |it| refers(it, kind, owner)))
            };
            let global = list(file, "plugins")
                .filter(|it| ["route", "service"].iter().all(|kind| it.get(kind).is_none_or(Value::is_null)));
            let mut plugins = attached("route", route).chain(attached("service", service)).chain(global);
            let plugin =
                plugins.find(|it| name_of(it) == Some(PLUGIN) && it.get("enabled") != Some(&Value::Bool(false)));
            found.extend(plugin.and_then(|it| it.get("config")).map(|settings| GuardedRoute {
                service,
                route,
                settings,
            }));
        }
    }
    found
}

fn refers(entity: &Value, kind: &str, owner: &Value) -> bool {
    let Some(reference) = entity.get(kind).filter(|reference| !reference.is_null()) else { return false };
    ["name", "id"].iter().any(|key| owner.get(key).is_some_and(|own| own == reference.get(key).unwrap_or(reference)))
}

fn url_of(service: &Value) -> Result<Url> {
    let text = |key| service.get(key).and_then(Value::as_str);
    let from_parts = || {
        let port = service.get("port").and_then(Value::as_u64).unwrap_or(80);
        Some(format!(
            "{}://{}:{port}{}",
            text("protocol").unwrap_or("http"),
            text("host")?,
            text("path").unwrap_or_default()
        ))
    };
    let url = text("url").map(str::to_owned).or_else(from_parts).unwrap_or_default();
    url.parse().map_err(|cause| anyhow!("the service's address: {cause}; give --upstream"))
}

fn name_of(entity: &Value) -> Option<&str> {
    entity.get("name")?.as_str()
}

fn list<'a>(entity: &'a Value, key: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    entity.get(key).and_then(Value::as_array).into_iter().flatten()
}
