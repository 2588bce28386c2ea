//! The `orchestra` model: FIWARE tenants and service paths, with the rights in the token.

use super::{Model, Policy};
use crate::Denial;
use crate::config::Config;
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::http::Response;
use crate::yaml::Node;

pub struct Orchestra;

impl Orchestra {
    pub fn new(_: &Config) -> Self {
        Self
    }
}

impl Model for Orchestra {
    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<Box<dyn Policy>> {
        found.add(Diagnostic::error(file.place, "this release cannot enforce the model `orchestra`"));
        None
    }

    fn render(&self, denial: &Denial) -> Response {
        Response::new(denial.status(), "text/plain", denial.message.clone())
    }
}
