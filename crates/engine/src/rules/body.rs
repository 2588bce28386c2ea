//! Checks a request that writes resources: its body, and what its query could add to that.

use serde_json::json;

use super::written::{Written, unreadable};
use super::{Contents, Entitlements, Evaluator, MAX_CHECKED, Permission, Scope, Verb};
use crate::base::json::{self, JsonError, MAX_DEPTH, Node, is_spelling_of, scan};
use crate::base::{Denial, Owner, Quoted, Reason, Request, canonical_id, is_method_override};

/// Of a body that is one resource. Every checked member costs a pass over them.
const MAX_MEMBERS: usize = 4096;
const MAX_NAME_BYTES: usize = 128 << 10;
/// Of a request whose body is checked.
const MAX_PARAMETERS: usize = 1000;

pub struct BodyCheck {
    pub entitlements: Entitlements,
    pub(super) kind: BodyKind,
    pub contents: Contents,
    pub verb: Verb,
    /// The resource's id, where the path has it.
    pub path_id: Option<String>,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum BodyKind {
    /// Nothing, or one object that need not repeat the id in the path.
    Existing,
    /// One object with its id.
    New,
    /// An array of those.
    Batch,
    /// Nothing, one object, or an array of them. Under `_ANY`, only holes are looked for.
    Free,
}

impl BodyCheck {
    pub fn apply(&self, body: &[u8], evaluator: Evaluator<'_>) -> Result<(), Denial> {
        let cx = evaluator.cx;
        let limits = &cx.env.limits;
        self.entitlements.budget().set(MAX_CHECKED.max(limits.body_bytes / 32));
        self.check_query(&cx.request, evaluator)?;
        if body.is_empty() && matches!(self.kind, BodyKind::Existing | BodyKind::Free) {
            return Ok(());
        }
        let document = json::document(body, limits.json_depth).map_err(unreadable)?;
        let document = Node::from_client(document.get().as_bytes());
        let (is_free, has_positions) = (self.kind == BodyKind::Free, self.contents.has_positions());
        let written = Written {
            is_addressed: self.kind == BodyKind::Existing,
            may_lack_id: is_free,
            needs_owner: is_free && has_positions,
            ..self.written()
        };
        // No service takes a batch of areas.
        match (self.kind, document.is_array() && self.contents.geometry().is_none()) {
            (BodyKind::Batch | BodyKind::Free, true) => {
                document.elements().try_for_each(|resource| self.check_resource(resource, written, evaluator))
            }
            (BodyKind::Batch, false) => Err(unreadable("it is no array")),
            _ => check_names(document).and_then(|()| self.check_resource(document, written, evaluator)),
        }
    }

    fn written(&self) -> Written<'_> {
        Written { path_id: self.path_id.as_deref(), ..Written::default() }
    }

    fn check_resource(&self, resource: Node<'_>, written: Written<'_>, evaluator: Evaluator<'_>) -> Result<(), Denial> {
        let (Some([b'{', ..]), Some(fields)) = (resource.bytes(), self.entitlements.fields()) else {
            return Err(unreadable(JsonError::NotAnObject));
        };
        let rule = self.entitlements.check_resource(resource, written)?;
        let is_patch = evaluator.cx.request.method == "PATCH";
        let is_own = rule.rights.scope(self.verb) == Some(Scope::Own);
        let geometry = self.contents.geometry().filter(|geometry| is_own && (geometry.is_set)(resource));
        if !is_patch && geometry.is_none() {
            return Ok(());
        }
        let id = if let Owner::Id(id) = resource.at(&fields.owner.field).id() { Some(id) } else { None };
        let mut ids = id.as_deref().into_iter().chain(written.path_id);
        if let Some((id, own)) = id.as_deref().zip(written.path_id).filter(|_| is_patch)
            && canonical_id(id) != canonical_id(own)
        {
            let message = format!("a PATCH of {} may not name the id {}", Quoted(own), Quoted(id));
            return Err(Reason::NotOwner.because(message).rule(rule.cite()));
        }
        let Some(id) = ids.find(|id| geometry.is_some_and(|it| (it.may_read_inside)(evaluator, id))) else {
            return Ok(());
        };
        let needed = Permission(self.verb, Scope::Any);
        let message = format!("the caller may read what is inside {}, so its geometry takes {needed}", Quoted(id));
        Err(Reason::NoRight.because(message).rule(rule.cite()))
    }

    /// Rails and others merge the query into the body's members, so a parameter is checked as the member it names.
    fn check_query(&self, request: &Request, evaluator: Evaluator<'_>) -> Result<(), Denial> {
        let query = request.target.get(request.raw_path().len() + 1..).unwrap_or_default();
        if request.lenient_parameter_names().nth(MAX_PARAMETERS).is_some() {
            return Err(Reason::BodyTooLarge.because(format!("a checked write may have {MAX_PARAMETERS} parameters")));
        }
        let fields = || self.entitlements.fields().into_iter().flat_map(|fields| fields.all());
        let written = Written { is_addressed: true, is_partial: true, ..self.written() };
        // Only some services end a parameter at `;`.
        let pieces = query.split(|byte| *byte == b';').filter(|piece| piece.len() < query.len());
        let mut members = std::collections::BTreeSet::new();
        for (name, value) in pieces.chain([query]).flat_map(form_urlencoded::parse) {
            let name = name.trim_start_matches('[');
            let (name, below) = name.split_at_checked(name.find(['[', ']']).unwrap_or(name.len())).unwrap_or_default();
            let name = name.replace('.', "_");
            let is_named = |member: &str| is_spelling_of(&name, member);
            if let Some(reference) = fields().find(|reference| is_named(&reference.field.member)) {
                if !reference.field.below.is_empty() || !matches!(below, "" | "[]") {
                    return Err(unreadable(format_args!("the query could add to its `{}`", reference.field.member)));
                }
                let value = if reference.holds_list() { json!([value]) } else { json!(value) };
                members.insert(json!({ &*reference.field.member: value }).to_string());
            }
            let shaping =
                self.contents.geometry().into_iter().flat_map(|it| it.members).find(|member| is_named(member));
            members.extend(shaping.map(|member| json!({ *member: 0 }).to_string()).filter(|_| self.path_id.is_some()));
        }
        members
            .iter()
            .try_for_each(|member| self.check_resource(Node::from_client(member.as_bytes()), written, evaluator))
    }
}

fn check_names(resource: Node<'_>) -> Result<(), Denial> {
    let (object, mut overrides) = (resource.bytes().unwrap_or_default(), false);
    let (mut members, mut bytes) = (0, 0);
    let walked = scan::members(object, 0, |name, at| {
        (members, bytes) = (members + 1, bytes + name.len());
        if members > MAX_MEMBERS || bytes > MAX_NAME_BYTES {
            return Err(JsonError::ItemTooLarge);
        }
        // Laravel and others take the method from such a member.
        overrides |= name.len() >= "_method".len() && is_method_override(&String::from_utf8_lossy(name));
        scan::value(object, at, MAX_DEPTH)
    });
    match walked {
        Err(JsonError::ItemTooLarge) => Err(Reason::BodyTooLarge.because("the body has too many members to check")),
        Err(_) => Err(unreadable(JsonError::NotAnObject)),
        Ok(_) if overrides => Err(unreadable("it has a member such as `_method`, which could change the method")),
        Ok(_) => Ok(()),
    }
}
