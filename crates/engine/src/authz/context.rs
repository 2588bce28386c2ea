//! One request's way through an authorizer, and all that a model may ask for on the way.

use std::cell::{Cell, OnceCell, RefCell};
use std::mem;
use std::rc::Rc;

use super::screening::{self, ISSUER_HEADER, SUBJECT_HEADER, is_reserved_header};
use crate::authorizer::config::Mode;
use crate::authorizer::{ActivePolicy, Authorizer};
use crate::authz::socket;
use crate::base::http::{CleanPath, Edit, Request, label, same_header};
use crate::base::task::{HostIo, HostRequest, HostResponse, Task, TaskState};
use crate::base::text::Quoted;
use crate::identity::{self, Caller};
use crate::models::AuthzRequest;
use crate::{Denial, Permit, Reason};

/// A body up to this size is kept, so that a request with a long response can be decided again.
const MAX_KEPT_BODY: usize = 16 << 10;

pub struct RequestContext {
    pub authorizer: Rc<Authorizer>,
    pub request: Request,
    pub io: HostIo,
    /// Taken at the start, so that one policy judges the request from start to end.
    policy: OnceCell<Rc<ActivePolicy>>,
    caller: OnceCell<Option<Rc<Caller>>>,
    edits: RefCell<Vec<Edit>>,
    edits_taken: Cell<usize>,
    body: RefCell<Body>,
    is_token_in_cookie: Cell<bool>,
    /// The way to the verdict, where someone asked for it.
    notes: Option<RefCell<Vec<String>>>,
    is_managed: Cell<Option<bool>>,
}

/// What the decision has read of the request's body.
#[derive(Clone, Default)]
enum Body {
    #[default]
    Unread,
    /// The headers announce none.
    PresumedEmpty,
    Kept(Vec<u8>),
    Forgotten,
}

/// For [`Exchange`](crate::Exchange).
impl RequestContext {
    pub fn new(authorizer: &Rc<Authorizer>, request: Request) -> Rc<Self> {
        Rc::new(Self::blank(authorizer, request))
    }

    /// A request context that takes `caller` on trust, in place of any token, and keeps [notes](Self::notes).
    pub fn presuming(authorizer: &Rc<Authorizer>, request: Request, caller: Option<Rc<Caller>>) -> Rc<Self> {
        Rc::new(Self { caller: caller.into(), notes: Some(RefCell::default()), ..Self::blank(authorizer, request) })
    }

    /// The same request and caller, under the policy that is active now.
    pub(crate) fn again(&self) -> Rc<Self> {
        let blank = Self::blank(&self.authorizer, self.request.clone());
        Rc::new(Self { caller: self.caller().cloned().into(), body: self.body.clone(), ..blank })
    }

    /// Works out what enforcing would do, with no effect.
    pub fn decide(self: &Rc<Self>) -> TaskState<Result<Permit, Denial>> {
        let cx = self.clone();
        Task::start(self.io.clone(), async move { cx.verdict().await })
    }

    /// The edits made since the last call. Unless they are kept, [`Self::edited_request`] no longer has them.
    pub(crate) fn new_edits(&self, keeps: bool) -> Vec<Edit> {
        let mut edits = self.edits.borrow_mut();
        let taken = self.edits_taken.replace(if keeps { edits.len() } else { 0 });
        if keeps {
            return edits.get(taken..).unwrap_or_default().to_vec();
        }
        edits.drain(..taken);
        mem::take(&mut edits)
    }

    /// Whether the body was judged as empty because the headers announce none. If one comes, the verdict is void.
    pub fn rests_on_empty_body(&self) -> bool {
        matches!(*self.body.borrow(), Body::PresumedEmpty)
    }

    pub(crate) fn kept_body(&self) -> Option<Vec<u8>> {
        if let Body::Kept(body) = &*self.body.borrow() { Some(body.clone()) } else { None }
    }

    pub(crate) fn forget_long_body(&self) {
        let body = &mut *self.body.borrow_mut();
        if matches!(body, Body::Kept(bytes) if bytes.len() > MAX_KEPT_BODY) {
            *body = Body::Forgotten;
        }
    }

    pub(crate) fn can_be_decided_again(&self) -> bool {
        !matches!(*self.body.borrow(), Body::Forgotten)
    }

    pub(crate) fn has_current_policy(&self) -> bool {
        self.policy().map(Rc::as_ptr) == self.authorizer.policy().as_ref().map(Rc::as_ptr)
    }

    /// The bytes of the request's head.
    pub(crate) fn head_weight(&self) -> usize {
        self.request.headers.iter().map(|(name, value)| name.len() + value.len()).sum()
    }

    /// Without `strip_prefix`.
    pub(crate) fn path(&self) -> Result<CleanPath, Denial> {
        screening::clean_path(&self.request, &self.authorizer.config, self.authorizer.model.slashes())
    }

    pub fn notes(&self) -> Vec<String> {
        self.notes.as_ref().map(|notes| notes.borrow().clone()).unwrap_or_default()
    }

    /// Known once the token has been verified.
    pub fn caller(&self) -> Option<&Rc<Caller>> {
        self.caller.get()?.as_ref()
    }

    pub fn policy(&self) -> Option<&Rc<ActivePolicy>> {
        self.policy.get()
    }

    pub fn enforces(&self) -> bool {
        self.authorizer.config.mode == Mode::Enforce || self.is_managed()
    }

    /// Whether the request is for the model's management API or, with an ambiguous path, could be taken for it.
    pub fn is_managed(&self) -> bool {
        let is_managed = self.is_managed.get().unwrap_or_else(|| {
            let (raw, model) = (self.request.raw_path(), &self.authorizer.model);
            let path = CleanPath::parse(raw, model.slashes()).unwrap_or_else(|_| CleanPath::guess(raw));
            let policy = self.policy().map(|in_force| &*in_force.policy);
            path.strip_prefix(&self.authorizer.config.strip_prefix.0)
                .is_some_and(|path| model.manages(&path.segments(), policy))
        });
        self.is_managed.set(Some(is_managed));
        is_managed
    }
}

/// For models.
impl RequestContext {
    /// Verifies the request's bearer token against the configured issuers.
    pub async fn bearer(&self) -> Result<Option<Rc<Caller>>, Denial> {
        let Some(presented) = identity::find(&self.request, &self.authorizer.config.token)? else { return Ok(None) };
        if let Some(name) = presented.parameter {
            self.edit(Edit::Target(self.request.target_without(name)));
        }
        self.is_token_in_cookie.set(presented.is_in_cookie);
        self.authorizer.verifier.verify(&presented.token, &self.io).await.map(Some)
    }

    /// For a model that finds its own tokens, where only a cookie held one.
    pub fn note_token_in_cookie(&self) {
        self.is_token_in_cookie.set(true);
    }

    /// The request's whole body, which goes on labelled as JSON.
    ///
    /// Ask last: without `hold_headers` this lets the headers reach the service.
    pub async fn body(&self) -> Result<Vec<u8>, Denial> {
        let announced = self.request.headers.content_length();
        // Over HTTP/2 an empty body may end later, yet its headers would be a whole request to the service.
        if !self.request.has_body || announced == Some(0) {
            self.body.replace(Body::PresumedEmpty);
            return Ok(Vec::new());
        }
        self.check_body_length(announced.unwrap_or(0))?;
        self.label_body()?;
        self.check_edits()?;
        let Some(HostResponse::Body(body)) = self.io.ask(HostRequest::Body).await else {
            return Err(Reason::UnreadableBody.because("the body could not be read"));
        };
        let body = body?;
        self.check_body_length(body.len() as u64)?;
        // Where the filter has to fetch the response itself, it sends the body too.
        let is_kept = body.len() <= MAX_KEPT_BODY || !self.authorizer.platform.capabilities().calls_during_responses;
        self.body.replace(if is_kept { Body::Kept(body.clone()) } else { Body::Forgotten });
        Ok(body)
    }

    pub fn check_body_length(&self, bytes: u64) -> Result<(), Denial> {
        let limit = self.authorizer.config.limits.body_bytes;
        if bytes > limit as u64 {
            return Err(Reason::BodyTooLarge.because(format!("the body must be checked, and is over {limit} bytes")));
        }
        Ok(())
    }

    /// Changes the request, except in audit mode. Make every edit before asking for the [body](Self::body).
    pub fn edit(&self, edit: Edit) {
        if self.enforces() {
            self.edits.borrow_mut().push(edit);
        }
    }

    /// The request with every edit so far, for a model that carries it to the service itself.
    pub fn edited_request(&self) -> Request {
        let mut request = Request { headers: self.request.headers.end_to_end(), ..self.request.clone() };
        for edit in self.edits.borrow().iter() {
            match edit {
                Edit::Target(target) => request.target.clone_from(target),
                edit => request.headers.apply(edit),
            }
        }
        request
    }

    pub fn remove_header(&self, name: &str) {
        if self.request.headers.first(name).is_some() {
            self.edit(Edit::Remove(name.to_owned()));
        }
    }

    /// Adds a step to the explanation. `note` runs only where one is wanted.
    pub fn note(&self, note: impl FnOnce() -> String) {
        if let Some(notes) = &self.notes {
            notes.borrow_mut().push(note());
        }
    }
}

impl RequestContext {
    fn blank(authorizer: &Rc<Authorizer>, request: Request) -> Self {
        let (io, caller, edits, is_managed) = Default::default();
        Self {
            authorizer: authorizer.clone(),
            request,
            io,
            policy: authorizer.policy().map(OnceCell::from).unwrap_or_default(),
            caller,
            edits,
            edits_taken: Cell::new(0),
            body: RefCell::default(),
            is_token_in_cookie: Cell::new(false),
            notes: None,
            is_managed,
        }
    }

    pub(crate) async fn verdict(&self) -> Result<Permit, Denial> {
        let (request, config, model) = (&self.request, &self.authorizer.config, &self.authorizer.model);
        if self.authorizer.lacks_first_copy() {
            Box::pin(self.await_first_copy()).await;
        }
        self.remove_reserved_headers()?;
        screening::check_head(request, config)?;
        let path = screening::clean_path(request, config, model.slashes());
        if config.allow_preflight && request.is_preflight() && !request.is_upgrade() && !self.is_managed() {
            self.note(|| "a CORS preflight passes under `allow_preflight`".into());
            let has = |name: &&str| request.parameters().any(|given| given.is(name));
            if let Some(name) = config.token.query_parameter.as_deref().filter(has) {
                self.edit(Edit::Target(request.target_without(name)));
            }
            return path.map(|_| Permit::forward(None));
        }
        if let Some(denial) = path.as_ref().err().filter(|_| !model.checks_token_first()) {
            return Err(denial.clone());
        }
        let caller = self.identify().await?;
        let path =
            path.map_err(
                |denial| if caller.is_some() || !model.checks_token_first() { denial } else { Denial::no_token() },
            )?;
        let policy = self.policy().ok_or_else(|| Reason::PolicyUnavailable.because("no policy has been loaded yet"))?;
        if let Some(store) = self.authorizer.store.as_ref().filter(|store| store.is_behind()) {
            Box::pin(store.make_up(&self.io)).await;
        }
        if request.is_upgrade() {
            let permit = socket::handshake::decide(&*policy.policy, AuthzRequest { cx: self, path: &path, caller })?;
            return self.check_edits().map(|()| permit);
        }
        let permit = policy.policy.decide(AuthzRequest { cx: self, path: &path, caller }).await?;
        self.check_edits().map(|()| permit)
    }

    async fn await_first_copy(&self) {
        self.authorizer.await_first_copy(&self.io).await;
        self.authorizer.policy().into_iter().for_each(|policy| _ = self.policy.set(policy));
        // The policy says where a management API is.
        self.is_managed.set(None);
    }

    async fn identify(&self) -> Result<Option<&Rc<Caller>>, Denial> {
        if self.caller.get().is_none() {
            let caller = self.authorizer.model.identify(self).await?;
            self.caller.get_or_init(|| caller);
        }
        if let Some(caller) = self.caller().filter(|caller| caller.subject().is_some_and(|subject| !subject.is_empty()))
        {
            // A subject is unique only among those of its issuer.
            let identity = [(SUBJECT_HEADER, caller.subject()), (ISSUER_HEADER, caller.issuer())];
            self.edits.borrow_mut().extend(
                identity
                    .into_iter()
                    .filter_map(|(name, value)| Some(Edit::Set(name.into(), screening::identity_header_value(value?)))),
            );
        }
        Ok(self.caller())
    }

    /// Has the service read the body as the filter does, whatever the client has called it.
    fn label_body(&self) -> Result<(), Denial> {
        let headers = &self.request.headers;
        label::check_coding(headers)?;
        let json = label::json_label(headers);
        // Any page can post a form with the user's cookies. Only its label keeps that from a JSON service.
        if json.is_none() && self.is_token_in_cookie.get() {
            return Err(Reason::WrongMediaType.because("with a token in a cookie, the body must be labelled as JSON"));
        }
        let is_lookalike = |name: &&str| {
            ["content-type", "content-encoding"].iter().any(|known| name != known && same_header(name, known))
        };
        headers.iter().map(|(name, _)| name).filter(is_lookalike).for_each(|name| self.edit(Edit::Remove(name.into())));
        self.edit(Edit::Set("content-type".into(), json.unwrap_or_else(|| label::PLAIN_JSON.into())));
        Ok(())
    }

    fn remove_reserved_headers(&self) -> Result<(), Denial> {
        for (name, _) in self.request.headers.iter() {
            if screening::is_path_override(name) {
                self.edit(Edit::Remove(name.to_owned()));
            }
            if !is_reserved_header(name) {
                continue;
            }
            if !self.authorizer.platform.capabilities().removes_headers {
                return Err(
                    Reason::ReservedHeader.because(format!("a client may not send the header {}", Quoted(name)))
                );
            }
            self.edits.borrow_mut().push(Edit::Remove(name.to_owned()));
        }
        Ok(())
    }

    /// A host that cannot remove headers can overwrite only the first copy of one. It also leaves `Connection` as it
    /// came, by which a client could have a header of the filter's dropped.
    fn check_edits(&self) -> Result<(), Denial> {
        if self.authorizer.platform.capabilities().removes_headers {
            return Ok(());
        }
        let is_hop_by_hop = |name: &str| self.request.headers.is_hop_by_hop(name);
        self.edits.borrow().iter().try_for_each(|edit| match edit {
            Edit::Set(name, _) | Edit::Remove(name) if self.request.headers.all(name).nth(1).is_some() => {
                Err(Reason::AmbiguousHeader.because(format!("the header {} is repeated", Quoted(name))))
            }
            Edit::Set(name, _) if is_hop_by_hop(name) => {
                Err(Reason::AmbiguousHeader.because(format!("`Connection` may not name the header {}", Quoted(name))))
            }
            _ => Ok(()),
        })
    }
}
