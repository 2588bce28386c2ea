//! The `deephub` model: roles with rights on paths, and tokens that list what their holders own.

mod body;
mod config;
mod endpoints;
mod entitlements;
mod file;
mod geometry;
mod holes;
mod ids;
mod index;
mod list;
mod pattern;
mod permission;
mod policy;
mod reach;
mod reading;
mod resource;
mod rest;
mod socket;
mod suspect;
#[cfg(test)]
mod tests;

use std::rc::Rc;

pub use config::{Collection, DeepHubConfig, Item, Operation, Reference};
pub use endpoints::{Endpoint, Endpoints};
pub use index::Lookup;
pub use pattern::{Pattern, PatternError, Segment};
pub use permission::{Permission, Rights, Scope, Verb};
pub use policy::{DeepHubPolicy, GUEST, PathRule, Role};
pub use reach::{Act, Owned, Reach};
use serde_json::json;
pub use socket::{OtherId, Topic, Topics};

use super::{Model, Policy};
use crate::Denial;
use crate::base::diagnostic::Diagnostics;
use crate::base::http::Response;
use crate::base::yaml::Node;

const VERSIONS: [&str; 2] = ["v1", "v2"];

pub struct DeepHub {
    endpoints: Rc<Endpoints>,
}

impl DeepHub {
    pub fn new(config: &DeepHubConfig) -> Self {
        Self { endpoints: Rc::new(Endpoints::new(config)) }
    }
}

impl Model for DeepHub {
    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<Box<dyn Policy>> {
        Some(Box::new(file::read(file, &self.endpoints, found)?))
    }

    fn render(&self, denial: &Denial) -> Response {
        let kind = match denial.status() {
            401 => "com.flowcate.auth.authenticated",
            403 => "com.flowcate.auth.permission",
            400..500 => "com.flowcate.http.bad_request",
            502 => "postern.bad_gateway",
            _ => "postern.unavailable",
        };
        Response::json(denial.status(), &json!({ "type": kind, "code": denial.status(), "message": denial.message }))
    }
}
