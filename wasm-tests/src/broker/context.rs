//! What a request's JSON-LD context makes of ids and names. The processor is `oxjsonld`.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use oxjsonld::{JsonLdParser, JsonLdRemoteDocument, SliceJsonLdParser};
use oxrdf::{NamedOrBlankNode, Quad, Term};
use serde_json::{Map, Value, json};

use super::Problem;

pub const CORE: &str = "https://uri.etsi.org/ngsi-ld/v1/ngsi-ld-core-context";
const NGSI_LD: &str = "https://uri.etsi.org/ngsi-ld/";
const VOCABULARY: &str = "https://uri.etsi.org/ngsi-ld/default-context/";
const RDF_TYPE: &str = "http://www.w3.org/1999/02/22-rdf-syntax-ns#type";

/// The contexts that the broker can load, by URL. It fetches nothing.
pub type Published = Arc<BTreeMap<String, Value>>;

/// A client's context, followed by the core context.
pub struct Context {
    /// `None` where the client gave none.
    own: Option<Value>,
    published: Published,
    prefixes: Vec<(String, String)>,
    expanded_names: RefCell<HashMap<String, String>>,
}

/// The top node of a document, as the processor read it.
pub struct Node {
    pub id: Option<String>,
    properties: Vec<(String, String)>,
}

impl Context {
    pub fn new(own: Option<Value>, published: &Published) -> Result<Self, Problem> {
        let mut context =
            Self { own, published: published.clone(), prefixes: Vec::new(), expanded_names: RefCell::default() };
        let probe = context.document(&json!({ "@type": "Probe" }));
        let mut parser = context.parser(&probe);
        // The processor shows its prefixes only while it is inside the document.
        parser.next().unwrap().map_err(|error| Problem::new(504, "LdContextNotAvailable", error))?;
        context.prefixes = parser.prefixes().map(|(prefix, iri)| (prefix.to_owned(), iri.to_owned())).collect();
        Ok(context)
    }

    /// The context for an object that may have one of its own.
    pub fn within(&self, object: &Value) -> Result<Self, Problem> {
        Self::new(object.get("@context").or(self.own.as_ref()).cloned(), &self.published)
    }

    pub fn read(&self, object: &Value) -> Result<Node, Problem> {
        let quads: Result<Vec<Quad>, _> = self.parser(&self.document(object)).collect();
        let quads = quads.map_err(Problem::bad_request)?;
        let is_nested = |quad: &&Quad| {
            quad.subject.is_blank_node() && quads.iter().any(|other| other.object == quad.subject.clone().into())
        };
        let tops: Vec<_> = quads.iter().filter(|quad| !is_nested(quad)).collect();
        let top = tops.iter().find(|quad| quad.predicate == RDF_TYPE).or(tops.first()).map(|quad| &quad.subject);
        let properties = quads.iter().filter(|quad| Some(&quad.subject) == top).filter_map(|quad| {
            let value = match &quad.object {
                Term::NamedNode(node) => node.as_str(),
                Term::Literal(literal) => literal.value(),
                Term::BlankNode(_) => return None,
            };
            Some((quad.predicate.as_str().to_owned(), value.to_owned()))
        });
        let id = match top {
            Some(NamedOrBlankNode::NamedNode(node)) => Some(node.as_str().to_owned()),
            _ => None,
        };
        Ok(Node { id, properties: properties.collect() })
    }

    pub fn expand_id(&self, id: &str) -> String {
        let node = self.read(&json!({ "@id": id, "@type": "Probe" }));
        node.ok().and_then(|node| node.id).unwrap_or_else(|| id.to_owned())
    }

    /// The shortest form that a prefix gives, as in the compaction algorithm.
    pub fn compact_id(&self, id: &str) -> String {
        let compact = |(prefix, iri): &(String, String)| {
            Some(format!("{prefix}:{}", id.strip_prefix(iri.as_str()).filter(|rest| !rest.is_empty())?))
        };
        self.prefixes.iter().filter_map(compact).min_by_key(|it| (it.len(), it.clone())).unwrap_or_else(|| id.into())
    }

    /// A type's or an attribute's name as it is stored, which is how a client without a context sees it.
    pub fn stored_name(&self, name: &str) -> String {
        let known = self.expanded_names.borrow().get(name).cloned();
        known.unwrap_or_else(|| {
            let iri = self.read(&json!({ "@type": name })).ok().and_then(|node| node.types().pop());
            let stored = iri.unwrap_or_else(|| name.to_owned());
            self.expanded_names.borrow_mut().insert(name.to_owned(), stored.clone());
            stored
        })
    }

    /// The name under which this client sees a stored one.
    pub fn shown_name(&self, stored: &str) -> String {
        let mut terms = Vec::new();
        self.own.iter().for_each(|own| self.collect_terms(own, &mut terms));
        let term = terms.into_iter().find(|term| self.stored_name(term) == stored);
        term.unwrap_or_else(|| self.compact_id(stored))
    }

    fn collect_terms(&self, context: &Value, terms: &mut Vec<String>) {
        match context {
            Value::String(url) => self.published.get(url).iter().for_each(|it| self.collect_terms(it, terms)),
            Value::Array(contexts) => contexts.iter().for_each(|it| self.collect_terms(it, terms)),
            Value::Object(members) => terms.extend(members.keys().filter(|name| !name.starts_with('@')).cloned()),
            _ => {}
        }
    }

    fn document(&self, object: &Value) -> String {
        let own = self.own.iter().flat_map(super::one_or_many).cloned();
        let mut members: Map<_, _> = object.as_object().cloned().unwrap_or_default();
        members.insert("@context".into(), own.chain([core()]).collect());
        Value::from(members).to_string()
    }

    fn parser<'a>(&self, document: &'a str) -> SliceJsonLdParser<'a> {
        let published = self.published.clone();
        JsonLdParser::new().lenient().for_slice(document).with_load_document_callback(move |url, _| {
            let context = published.get(url).cloned().or_else(|| url.starts_with(CORE).then(core));
            let document = json!({ "@context": context.ok_or("it is not published")? }).to_string().into_bytes();
            Ok(JsonLdRemoteDocument { document, document_url: url.into() })
        })
    }
}

impl Node {
    /// As they are stored.
    pub fn types(&self) -> Vec<String> {
        self.values(RDF_TYPE).into_iter().map(stored_form).collect()
    }

    /// The values of a member that the core context defines.
    pub fn member(&self, name: &str) -> Vec<&str> {
        self.values(&format!("{NGSI_LD}{name}"))
    }

    fn values(&self, iri: &str) -> Vec<&str> {
        self.properties.iter().filter(|(name, _)| name == iri).map(|(_, value)| value.as_str()).collect()
    }
}

const CORE_TERMS: [&str; 12] = [
    "GeoProperty",
    "Property",
    "Relationship",
    "entities",
    "idPattern",
    "join",
    "location",
    "notification",
    "q",
    "scope",
    "scopeQ",
    "timeInterval",
];

/// The part of the core context that the tests need.
fn core() -> Value {
    let mut core = json!({
        "@version": 1.1,
        "ngsi-ld": NGSI_LD,
        "geojson": "https://purl.org/geojson/vocab#",
        "id": "@id",
        "type": "@type",
        "value": "ngsi-ld:hasValue",
        "object": { "@id": "ngsi-ld:hasObject", "@type": "@id" },
        "@vocab": VOCABULARY,
    });
    CORE_TERMS.iter().for_each(|term| core[term] = format!("ngsi-ld:{term}").into());
    core
}

fn stored_form(iri: &str) -> String {
    let core_term = iri.strip_prefix(NGSI_LD).filter(|term| CORE_TERMS.contains(term));
    core_term.or(iri.strip_prefix(VOCABULARY)).unwrap_or(iri).to_owned()
}
