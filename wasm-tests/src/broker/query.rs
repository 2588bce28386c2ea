//! Which entities a query selects, read as Scorpio reads it.

use regex_lite::Regex;
use serde_json::Value;

use super::context::Context;
use super::expression::{alternatives, compares, scope_matches};
use super::tenant::Tenant;
use super::{Problem, check_id, decode, one_or_many, texts};

/// A query string. A raw `;` ends a parameter, names match in any case, and the first of a name counts.
pub struct Parameters {
    pairs: Vec<(String, String)>,
    raw: String,
}

#[derive(Clone, Default)]
pub struct Query {
    /// An entity must match one of them.
    selectors: Vec<Selector>,
    q: Option<String>,
    scope_q: Option<String>,
    pub attrs: Vec<String>,
    pub pick: Vec<String>,
    pub joins: bool,
}

#[derive(Clone, Default)]
struct Selector {
    ids: Vec<String>,
    id_pattern: Option<Regex>,
    types: Option<String>,
}

impl Parameters {
    pub fn of(target: &str) -> Self {
        let raw = target.split_once('?').unwrap_or_default().1;
        let pairs = raw.split(['&', ';']).filter(|pair| !pair.is_empty()).map(|pair| {
            let pair = pair.replace('+', " ");
            let (name, value) = pair.split_once('=').unwrap_or((&pair, ""));
            (decode(name), decode(value))
        });
        Self { pairs: pairs.collect(), raw: raw.to_owned() }
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.pairs.iter().find(|(given, _)| given.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }

    pub fn list(&self, name: &str) -> Vec<String> {
        self.get(name).unwrap_or_default().split(',').filter(|it| !it.is_empty()).map(str::to_owned).collect()
    }

    pub fn number(&self, name: &str, default: usize) -> Result<usize, Problem> {
        self.get(name).map_or(Ok(default), str::parse).map_err(Problem::bad_request)
    }

    /// The same query at another offset, with its values left decoded.
    pub fn page(&self, offset: usize, limit: usize) -> String {
        let others = self.pairs.iter().filter(|(name, _)| name != "offset" && name != "limit");
        others.map(|(name, value)| format!("{name}={value}&")).collect::<String>()
            + &format!("offset={offset}&limit={limit}")
    }

    /// Scorpio takes it from the first `q=` of the decoded URL, even inside another value, and decodes it again.
    fn q(&self) -> Option<String> {
        self.get("q")?;
        Some(decode(decode(&self.raw).split_once("q=")?.1.split('&').next()?))
    }
}

impl Query {
    pub fn of_parameters(given: &Parameters) -> Result<Self, Problem> {
        let selector = Selector::new(given.list("id"), given.get("idPattern"), given.get("type").map(decode))?;
        Ok(Self {
            selectors: vec![selector],
            q: given.q(),
            scope_q: given.get("scopeQ").map(str::to_owned),
            attrs: given.list("attrs"),
            pick: given.list("pick"),
            joins: given.get("join").is_some_and(|join| join != "@none"),
        })
    }

    /// The body of a query by POST, or of a subscription.
    pub fn of_body(body: &Value, context: &Context) -> Result<Self, Problem> {
        let (node, members) = (context.read(body)?, super::entity::members(body, context));
        let member = |name: &str| members.get(name).unwrap_or(&Value::Null);
        let selectors = one_or_many(member("entities")).iter().map(|selector| {
            let ids = selector.get("id").or(selector.get("@id")).map(texts).unwrap_or_default();
            let ids = ids.iter().flat_map(|ids| ids.split(',')).map(|id| context.expand_id(id)).collect();
            let types = selector.get("type").or(selector.get("@type")).map(|types| decode(&texts(types).join(",")));
            Selector::new(ids, selector["idPattern"].as_str(), types)
        });
        let first = |name| node.member(name).first().map(|value| (*value).to_owned());
        Ok(Self {
            selectors: selectors.collect::<Result<_, _>>()?,
            q: first("q"),
            scope_q: first("scopeQ"),
            attrs: [texts(member("attrs")), texts(&member("notification")["attributes"])].concat(),
            pick: texts(member("pick")),
            joins: first("join").is_some_and(|join| join != "@none"),
        })
    }

    /// Whether it says enough to be a query. A scope or a pattern alone does not.
    pub fn is_narrow(&self) -> bool {
        self.selectors.iter().any(|selector| !selector.ids.is_empty() || selector.types.is_some())
            || self.q.is_some()
            || !(self.attrs.is_empty() && self.pick.is_empty())
    }

    /// In a subscription, the type `*` stands for every entity, whatever the ids.
    pub fn has_wildcard(&self) -> bool {
        self.selectors.iter().flat_map(|it| &it.types).any(|types| types.split(',').any(|name| name == "*"))
    }

    pub fn selects(&self, entity: &Value, tenant: &Tenant, context: &Context) -> Result<bool, Problem> {
        let mut is_selected = self.selectors.is_empty();
        for selector in &self.selectors {
            is_selected |= selector.selects(entity, context)?;
        }
        let attribute = |path: &str| value_at(path, entity, tenant, context);
        let in_scope = |pattern: &str| texts(&entity["scope"]).iter().any(|scope| scope_matches(pattern, scope));
        let q = self.q.as_deref().map(|q| alternatives(q, &|term| compares(term, &attribute)));
        let scope_q = self.scope_q.as_deref().map(|scope_q| alternatives(scope_q, &in_scope));
        // They are joined to the selectors by an `AND` of SQL, with no brackets around them.
        let mut escapes = false;
        for values in [q, scope_q].into_iter().flatten() {
            for (position, value) in values?.into_iter().enumerate() {
                escapes |= position > 0 && is_selected;
                is_selected = value && (position > 0 || is_selected);
            }
        }
        Ok(escapes || is_selected)
    }
}

impl Selector {
    fn new(ids: Vec<String>, id_pattern: Option<&str>, types: Option<String>) -> Result<Self, Problem> {
        ids.iter().try_for_each(|id| check_id(id))?;
        Ok(Self { ids, id_pattern: id_pattern.map(Regex::new).transpose().map_err(Problem::bad_request)?, types })
    }

    fn selects(&self, entity: &Value, context: &Context) -> Result<bool, Problem> {
        let id = entity["id"].as_str().unwrap();
        if !(self.ids.is_empty() || self.ids.iter().any(|wanted| wanted == id)) {
            return Ok(false);
        }
        let has_type = |name: &str| texts(&entity["type"]).contains(&context.stored_name(name));
        let types = self.types.as_ref().map(|types| alternatives(&types.replace(',', "|"), &has_type)).transpose()?;
        Ok(types.is_none_or(|types| types.contains(&true)) && self.id_pattern.as_ref().is_none_or(|it| it.is_match(id)))
    }
}

/// `to{age}` is the `age` of the entity that `to` links to.
fn value_at(path: &str, entity: &Value, tenant: &Tenant, context: &Context) -> Option<Value> {
    let (name, linked) = path.split_once('{').map_or((path, None), |(name, rest)| (name, rest.strip_suffix('}')));
    let attribute = entity.get(context.stored_name(name))?;
    match linked {
        Some(path) => value_at(path, tenant.entity(attribute["object"].as_str()?)?, tenant, context),
        None => Some(attribute.get("value").or(attribute.get("object")).unwrap_or(attribute).clone()),
    }
}
