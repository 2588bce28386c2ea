//! Models and policies without their types, so that the rest of the engine is compiled once for all of them.

use std::cell::RefCell;
use std::error::Error;
use std::rc::Rc;
use std::sync::Arc;

use crate::authz::{Admission, AuthzRequest, Instance, Model, RequestContext, Verdict};
use crate::base::{Denial, Diagnostics, Node, Pending, Platform, Response, Url, yaml};
use crate::identity::Caller;
use crate::sync::DynCopy;

/// An [`Instance`] of any model. See [`Model`] for the methods.
pub trait DynModel {
    fn check(&self, root: &Node, is_whole: bool, found: &mut Diagnostics);
    fn urls(&self) -> Vec<Url>;
    fn start(&self, platform: &dyn Platform) -> Result<(), Box<dyn Error + Send + Sync>>;
    fn compile(self: Rc<Self>, file: &Node, found: &mut Diagnostics) -> Option<Box<dyn Policy>>;
    fn render(&self, denial: &Denial) -> Response;
    fn identify<'a>(&'a self, cx: &'a RequestContext) -> Pending<'a, Result<Option<Rc<Caller>>, Denial>>;
    fn manages_without_policy(&self, path: &[&str]) -> bool;
    fn rule_copy(&self) -> Rc<RefCell<dyn DynCopy>>;
}

/// A compiled policy file, bound to its model.
pub trait Policy {
    /// Makes it the [`Instance::policy`].
    fn activate(&self);
    fn manages(&self, path: &[&str]) -> bool;
    fn decide<'a>(&'a self, request: AuthzRequest<'a>) -> Pending<'a, Verdict>;
    fn admit(&self, request: AuthzRequest<'_>) -> Result<Admission, Denial>;
}

struct Bound<M: Model>(Rc<Instance<M>>, Arc<M::Policy>);

/// Compiles a policy file's text. Warnings come with the result.
pub fn compile(
    model: Rc<dyn DynModel>,
    text: &str,
    max_bytes: usize,
) -> Result<(Box<dyn Policy>, Diagnostics), Diagnostics> {
    let mut found = Diagnostics::default();
    let policy = yaml::parse(text, max_bytes, &mut found).and_then(|file| model.compile(&file, &mut found));
    found.conclude(policy)
}

impl<M: Model> DynModel for Instance<M> {
    fn check(&self, root: &Node, is_whole: bool, found: &mut Diagnostics) {
        self.model.check(root, is_whole, found);
    }

    fn urls(&self) -> Vec<Url> {
        self.model.urls()
    }

    fn start(&self, platform: &dyn Platform) -> Result<(), Box<dyn Error + Send + Sync>> {
        self.model.start(platform)
    }

    fn compile(self: Rc<Self>, file: &Node, found: &mut Diagnostics) -> Option<Box<dyn Policy>> {
        let policy = self.model.compile(file, found)?;
        Some(Box::new(Bound(self, Arc::new(policy))))
    }

    fn render(&self, denial: &Denial) -> Response {
        M::render(denial)
    }

    fn identify<'a>(&'a self, cx: &'a RequestContext) -> Pending<'a, Result<Option<Rc<Caller>>, Denial>> {
        self.model.identify(cx)
    }

    fn manages_without_policy(&self, path: &[&str]) -> bool {
        M::manages(path, None)
    }

    fn rule_copy(&self) -> Rc<RefCell<dyn DynCopy>> {
        self.stored.clone()
    }
}

impl<M: Model> Policy for Bound<M> {
    fn activate(&self) {
        self.0.policy.replace(Some(self.1.clone()));
    }

    fn manages(&self, path: &[&str]) -> bool {
        M::manages(path, Some(&self.1))
    }

    fn decide<'a>(&'a self, request: AuthzRequest<'a>) -> Pending<'a, Verdict> {
        M::decide(&self.0, &self.1, request)
    }

    fn admit(&self, request: AuthzRequest<'_>) -> Result<Admission, Denial> {
        M::admit(&self.0, &self.1, request)
    }
}
