//! Kong's declarative configuration.

use std::collections::BTreeSet;
use std::ptr;

use postern_engine::tools::{CleanPath, Diagnostic, Node, Quoted, Slashes};
use postern_engine::{Config, Diagnostics, HostName, Url};

use super::{has_default, items, name_of, truth, value_at};
use crate::configuration::is_configuration;
use crate::document::Document;

/// The bundled plugins that only refuse. Kong runs every plugin ahead of the filter, so one that responds to a
/// request, or changes its method, path, query or body, gets round it.
const REFUSING_PLUGINS: [&str; 11] = [
    "acl",
    "basic-auth",
    "bot-detection",
    "hmac-auth",
    "ip-restriction",
    "jwt",
    "key-auth",
    "ldap-auth",
    "rate-limiting",
    "request-size-limiting",
    "response-ratelimiting",
];

/// The bundled plugins that only observe or set headers.
const OBSERVING_PLUGINS: [&str; 13] = [
    "correlation-id",
    "cors",
    "datadog",
    "file-log",
    "http-log",
    "loggly",
    "opentelemetry",
    "prometheus",
    "statsd",
    "syslog",
    "tcp-log",
    "udp-log",
    "zipkin",
];

/// On a plugin: its operator has made sure that it is of the same kind.
const HARMLESS_TAG: &str = "postern-harmless";

/// On a service: it is an Envoy with the filter.
const ENVOY_TAG: &str = "postern-envoy";

/// Kong runs no filter on these.
const STREAM_PROTOCOLS: [&str; 4] = ["tcp", "tls", "tls_passthrough", "udp"];

pub struct Route<'a> {
    pub node: &'a Node,
    pub service: Option<&'a Node>,
}

/// A plugin or a wasm filter.
struct Plugin<'a> {
    node: &'a Node,
    /// What ties it to a route or a service: the plugin itself, or a filter's chain.
    holder: &'a Node,
    /// The route and the service that it is limited to.
    route: Option<&'a Node>,
    service: Option<&'a Node>,
}

pub fn is_declarative(root: &Node) -> bool {
    root.get("_format_version").and_then(Node::text).is_some()
}

pub fn configurations(file: &Document, root: &Node) -> Vec<Document> {
    entities(root).1.iter().filter_map(|plugin| plugin.configuration(file)).collect()
}

/// Each route on which the plugin `name` runs, with the `config` of the plugin that is nearest to it.
pub fn routes_with<'a>(root: &'a Node, name: &str) -> Vec<(Route<'a>, &'a Node)> {
    let (routes, mut plugins) = entities(root);
    let is_global = |node: &Node| {
        let is_at_top = items(root.get("plugins")).iter().any(|top| ptr::eq(top, node));
        is_at_top && value_at(node, "route").or(value_at(node, "service")).is_none()
    };
    plugins.retain(|it| name_of(it.node) == Some(name) && !is_off(it.node, "enabled"));
    plugins.retain(|it| it.route.is_some() || it.service.is_some() || is_global(it.node));
    plugins.sort_by_key(|plugin| (plugin.route.is_none(), plugin.service.is_none()));
    let config_on = |route: &Route<'_>| plugins.iter().find(|plugin| plugin.covers(route))?.node.get("config");
    routes.into_iter().filter_map(|route| config_on(&route).map(|config| (route, config))).collect()
}

/// The plugins and filters that may keep a request from the service, on any route that `matters`.
pub fn restricting_plugins(root: &Node, matters: impl Fn(&Route<'_>) -> bool) -> BTreeSet<&str> {
    let (mut routes, mut plugins) = entities(root);
    routes.retain(matters);
    plugins.retain(|it| !is_off(it.node, "enabled") && !is_off(it.holder, "enabled"));
    let names =
        plugins.iter().filter(|it| routes.iter().any(|route| it.covers(route))).filter_map(|it| name_of(it.node));
    names.filter(|name| !OBSERVING_PLUGINS.contains(name)).collect()
}

/// Names the routes that the filter does not guard, and whatever gets round it on those that it does.
pub fn check(file: &Document, root: &Node) -> Diagnostics {
    let ((routes, plugins), mut found) = (entities(root), Diagnostics::default());
    let (mut filters, mut others) = (Vec::new(), Vec::new());
    for plugin in &plugins {
        match plugin.configuration(file) {
            Some(text) => {
                let config = Config::parse(text.text.as_bytes()).ok().map(|(config, _)| config);
                check_filter(plugin, config.as_ref(), &mut found);
                filters.push((plugin, config));
            }
            None if plugin.is_harmless() => {}
            None => others.push(plugin),
        }
    }
    let is_guarded = |route: &Route<'_>| {
        let has_filter = !route.is_stream() && filters.iter().any(|(filter, _)| filter.covers(route));
        has_filter || route.service.is_some_and(|service| has_tag(service, ENVOY_TAG))
    };
    let called = filters.iter().filter_map(|(_, config)| Some(config.as_ref()?.service_url.as_ref()?.address()));
    let routed = routes.iter().filter(|route| is_guarded(route)).flat_map(|route| route.servers(root));
    let guarded: Vec<_> = routed.chain(called).collect();
    let has_guard = routes.iter().any(is_guarded);
    for route in &routes {
        if !is_guarded(route) {
            found.add(route.unguarded(route.servers(root).iter().any(|server| guarded.contains(server))));
        }
        // A file that guards nothing can only be meant to stand in front of Envoy.
        if is_guarded(route) || !has_guard {
            others.iter().filter(|plugin| plugin.covers(route)).for_each(|plugin| found.add(plugin.harmful()));
        }
        let configs = filters.iter().filter(|(filter, _)| filter.covers(route)).flat_map(|(_, config)| config);
        configs.for_each(|config| route.check_stripping(config, &mut found));
    }
    for (filter, config) in &filters {
        let route = routes.iter().find(|route| filter.covers(route));
        config.iter().zip(route).for_each(|(config, route)| route.check_service_url(filter, config, &mut found));
    }
    found
}

fn check_filter(filter: &Plugin<'_>, config: Option<&Config>, found: &mut Diagnostics) {
    let mut refuse = |message: &str, help: &str| found.add(Diagnostic::error(filter.node.place, message).help(help));
    if ![filter.node, filter.holder].iter().all(|node| has_default(node.get("enabled"), true)) {
        refuse("the filter is disabled", "turn it on, and give the policy's role `guest` the paths that need no token");
    }
    if filter.route.is_none() && filter.service.is_none() {
        refuse("the filter belongs to no service or route of this file", "Kong has no global filters");
    }
    if config.is_some_and(|config| config.host == Some(HostName::Envoy)) {
        refuse("the filter refuses `host: envoy` on Kong", "leave `host` out");
    }
}

/// An entity stands inside its owner, or anywhere else and names it.
fn entities(root: &Node) -> (Vec<Route<'_>>, Vec<Plugin<'_>>) {
    let (services, mut routes, mut plugins) = (items(root.get("services")), Vec::new(), Vec::new());
    for service in services {
        routes.extend(items(service.get("routes")).iter().map(|node| Route { node, service: Some(service) }));
    }
    routes
        .extend(items(root.get("routes")).iter().map(|node| Route { node, service: named(node, "service", services) }));
    let consumers = ["consumers", "consumer_groups"].into_iter().flat_map(|kind| items(root.get(kind)));
    let owners = consumers.chain([root]).map(|owner| (owner, None, None));
    let owners = owners.chain(services.iter().map(|service| (service, None, Some(service))));
    for (owner, route, service) in owners.chain(routes.iter().map(|route| (route.node, Some(route.node), None))) {
        let chains = items(owner.get("filter_chains")).iter();
        let filters = chains.flat_map(|chain| items(chain.get("filters")).iter().map(move |filter| (filter, chain)));
        for (node, holder) in items(owner.get("plugins")).iter().map(|plugin| (plugin, plugin)).chain(filters) {
            let route = route.or_else(|| named(holder, "route", routes.iter().map(|route| route.node)));
            let service = service.or_else(|| named(holder, "service", services));
            plugins.push(Plugin { node, holder, route, service });
        }
    }
    (routes, plugins)
}

impl Plugin<'_> {
    /// `None` unless this is Postern.
    fn configuration(&self, file: &Document) -> Option<Document> {
        let document = match self.node.get("config") {
            Some(config) if config.text().is_none() => file.encoded(config),
            config => file.inner(config.unwrap_or(self.node)),
        };
        // A plugin of another name may have settings that look like the filter's, and guards nothing.
        let is_in_chain = !ptr::eq(self.node, self.holder);
        let is_renamed = || is_in_chain && document.outline().is_some_and(|root| is_configuration(&root));
        (name_of(self.node) == Some("postern") || is_renamed()).then_some(document)
    }

    fn covers(&self, route: &Route<'_>) -> bool {
        self.route.is_none_or(|own| ptr::eq(own, route.node))
            && self.service.is_none_or(|own| route.service.is_some_and(|service| ptr::eq(own, service)))
    }

    fn is_harmless(&self) -> bool {
        name_of(self.node).is_some_and(|name| REFUSING_PLUGINS.contains(&name) || OBSERVING_PLUGINS.contains(&name))
            || [self.node, self.holder].into_iter().any(|node| is_off(node, "enabled") || has_tag(node, HARMLESS_TAG))
    }

    fn harmful(&self) -> Diagnostic {
        let name = Quoted(name_of(self.node).unwrap_or_default());
        let message =
            format!("{name} runs on a guarded route, and may respond to a request or change what is forwarded");
        let help = "take it off guarded routes; a plugin of your own that does neither can be tagged";
        Diagnostic::error(self.node.place, message).help(format!("{help} `{HARMLESS_TAG}`"))
    }
}

impl Route<'_> {
    fn is_stream(&self) -> bool {
        items(self.node.get("protocols")).iter().filter_map(Node::text).any(|it| STREAM_PROTOCOLS.contains(&it))
    }

    /// The service's URL, in any of Kong's protocols.
    pub fn url(&self) -> Option<String> {
        self.url_with(self.setting("path").unwrap_or_default())
    }

    /// Each `host:port` that the service stands for, also through one of the file's `upstreams`.
    fn servers(&self, root: &Node) -> Vec<String> {
        let Some(address) = self.address() else { return Vec::new() };
        let host = address.rsplit_once(':').map(|(host, _)| host);
        let upstreams = items(root.get("upstreams"));
        let own = upstreams.iter().find(|it| name_of(it).map(str::to_lowercase).as_deref() == host);
        let is_own = |target: &&Node| named(target, "upstream", upstreams).zip(own).is_some_and(|(a, b)| ptr::eq(a, b));
        let targets = items(own.and_then(|own| own.get("targets"))).iter();
        let targets = targets.chain(items(root.get("targets")).iter().filter(is_own));
        let server = |target: &Node| {
            let target = target.get("target")?.text()?.to_lowercase();
            let has_port = target.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
            Some(if has_port { target } else { format!("{target}:8000") })
        };
        targets.filter_map(server).chain([address.clone()]).collect()
    }

    /// The service's `host:port`, whether or not its path is a valid one.
    fn address(&self) -> Option<String> {
        let url = self.url_with("")?;
        let (protocol, rest) = url.split_once("://")?;
        let scheme = if protocol == "https" { protocol } else { "http" };
        format!("{scheme}://{}", rest.split('/').next()?).parse::<Url>().ok().map(|url| url.address())
    }

    /// `path` counts only for a service that has no `url`.
    fn url_with(&self, path: &str) -> Option<String> {
        let (protocol, port) = (self.setting("protocol").unwrap_or("http"), self.setting("port").unwrap_or("80"));
        let from_parts = || Some(format!("{protocol}://{}:{port}{path}", self.setting("host")?));
        self.setting("url").map(str::to_owned).or_else(from_parts)
    }

    fn setting(&self, key: &str) -> Option<&str> {
        value_at(self.service?, key)?.text()
    }

    fn unguarded(&self, leads_to_guarded: bool) -> Diagnostic {
        let route = name_of(self.node).map_or("this route".into(), |name| format!("the route {}", Quoted(name)));
        let service = self.service.and_then(name_of).map(|name| format!(" of {}", Quoted(name))).unwrap_or_default();
        let message = format!("{route}{service} is unguarded");
        if leads_to_guarded {
            return Diagnostic::error(self.node.place, message + ", and leads to the same server as a guarded one")
                .help("add the filter, and give the policy's role `guest` the paths that need no token");
        }
        Diagnostic::warning(self.node.place, message)
            .help(format!("add the filter to its service, or tag that `{ENVOY_TAG}` if it is an Envoy with the filter"))
    }

    /// Kong lets a response's headers go before its body is seen, so the filter fetches a list to filter by itself.
    fn check_service_url(&self, filter: &Plugin<'_>, config: &Config, found: &mut Diagnostics) {
        if config.service_url.is_none() && config.tools(config.policy.model).has_roles() {
            let url = self.url().unwrap_or_else(|| "<the service's URL>".into());
            let message = "without `service_url`, a list that cannot be filtered gets 200 and invalid JSON, not 502";
            let help = format!("add `service_url: {url}` to the filter's configuration");
            found.add(Diagnostic::warning(filter.node.place, message).help(help));
        }
    }

    /// Kong strips by characters: under `/api`, it forwards `/apiv2` as `/v2`. The filter's prefix is whole segments.
    fn check_stripping(&self, config: &Config, found: &mut Diagnostics) {
        if is_off(self.node, "strip_path") {
            return;
        }
        // An expression is no path, so whatever it has Kong strip counts as unknown.
        let expression = self.node.get("expression").filter(|it| it.text().is_some_and(|it| it.contains("http.path")));
        for path in items(self.node.get("paths")).iter().chain(expression) {
            let stripped = path.text().and_then(|text| CleanPath::parse(text.as_bytes(), Slashes::Refused).ok());
            if stripped.is_none_or(|it| !config.strip_prefix.0.segments().starts_with(&it.segments())) {
                let finding =
                    Diagnostic::error(path.place, "Kong strips this, so the service gets a path that was not judged");
                found.add(finding.help("set `strip_path: false`, or the filter's `strip_prefix` to this path"));
            }
        }
    }
}

/// The one of `known` that `entity` names under `kind`, by its name or its id.
fn named<'a>(entity: &Node, kind: &str, known: impl IntoIterator<Item = &'a Node>) -> Option<&'a Node> {
    let reference = value_at(entity, kind)?;
    let is_named = |owner: &Node, key| {
        let own = owner.get(key).and_then(Node::text);
        own.is_some() && own == reference.get(key).unwrap_or(reference).text()
    };
    known.into_iter().find(|owner| is_named(owner, "name") || is_named(owner, "id"))
}

pub fn is_off(entity: &Node, key: &str) -> bool {
    entity.get(key).and_then(Node::text).and_then(truth) == Some(false)
}

fn has_tag(entity: &Node, tag: &str) -> bool {
    items(entity.get("tags")).iter().any(|own| own.text() == Some(tag))
}
