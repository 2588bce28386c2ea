//! The `ishare` model: delegation evidence for an NGSI-LD broker.

use super::{Model, Policy};
use crate::Denial;
use crate::config::Config;
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::http::Response;
use crate::yaml::Node;

#[derive(Clone, Default, serde::Deserialize, schemars::JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct IshareConfig {}

pub struct Ishare;

impl Ishare {
    pub fn new(_: &Config) -> Self {
        Self
    }
}

impl Model for Ishare {
    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<Box<dyn Policy>> {
        found.add(Diagnostic::error(file.place, "this release cannot enforce the model `ishare`"));
        None
    }

    fn render(&self, denial: &Denial) -> Response {
        Response::new(denial.status(), "text/plain", denial.message.clone())
    }
}
