//! The checks that every request passes, in order, up to its model's decision.

use std::rc::Rc;

use super::RequestContext;
use crate::authz::screening::{self, ISSUER_HEADER, SUBJECT_HEADER};
use crate::authz::{AuthzRequest, Permit, Verdict, socket};
use crate::base::{Denial, Edit, Quoted, Reason, is_reserved_header};
use crate::identity::Caller;

impl RequestContext {
    pub(crate) async fn verdict(&self) -> Verdict {
        let (request, env, checks_token_first) = (&self.request, &*self.env, self.env.model_info.checks_token_first);
        if self.env.lacks_first_copy() {
            Box::pin(self.await_first_copy()).await;
        }
        self.remove_reserved_headers()?;
        screening::check_head(request, env)?;
        let path = self.path();
        if env.allow_preflight && request.is_preflight() && !request.is_upgrade() && !self.is_managed() {
            self.note(|| "a CORS preflight passes under `allow_preflight`".into());
            let has = |name: &&str| request.parameters().any(|given| given.is(name));
            if let Some(name) = env.token.query_parameter.as_deref().filter(has) {
                self.edit(Edit::Target(request.target_without(name)));
            }
            return path.map(|_| Permit::forward(None));
        }
        if let Some(denial) = path.as_ref().err().filter(|_| !checks_token_first) {
            return Err(denial.clone());
        }
        let caller = self.identify().await?;
        let path =
            path.map_err(|denial| if caller.is_some() || !checks_token_first { denial } else { Denial::no_token() })?;
        let policy = self.policy().ok_or_else(Denial::no_policy)?;
        if let Some(store) = self.env.store.as_ref().filter(|store| store.is_behind()) {
            Box::pin(store.flush(&self.io)).await;
        }
        if request.is_upgrade() {
            let permit = socket::handshake::decide(&*policy.policy, AuthzRequest { cx: self, path: &path, caller })?;
            return self.check_edits().map(|()| permit);
        }
        let permit = policy.policy.decide(AuthzRequest { cx: self, path: &path, caller }).await?;
        self.check_edits().map(|()| permit)
    }

    async fn await_first_copy(&self) {
        self.env.await_first_copy(&self.io).await;
        self.env.policy().into_iter().for_each(|policy| _ = self.policy.set(policy));
        // The policy says where a management API is.
        self.is_managed.set(None);
    }

    async fn identify(&self) -> Result<Option<&Rc<Caller>>, Denial> {
        if self.caller.get().is_none() {
            let caller = self.env.model.identify(self).await?;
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

    fn remove_reserved_headers(&self) -> Result<(), Denial> {
        for (name, _) in self.request.headers.iter() {
            if screening::is_path_override(name) {
                self.edit(Edit::Remove(name.to_owned()));
            }
            if !is_reserved_header(name) {
                continue;
            }
            if !self.env.platform.capabilities().removes_headers {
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
    pub(super) fn check_edits(&self) -> Result<(), Denial> {
        if self.env.platform.capabilities().removes_headers {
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
