//! What the commands know of one model beyond the engine's interface. A model needs an entry only to add something.

pub mod deephub;

use std::any::Any;

use postern_engine::Rule;
use postern_engine::diagnostic::Diagnostics;
use postern_engine::model::{ModelName, Policy};

const TOOLS: &[(ModelName, &dyn Tools)] = &[(ModelName::DeepHub, &deephub::DeepHub)];

pub trait Tools {
    /// Every rule, as a verdict would cite it. `test` lists those that none did.
    fn rules(&self, _policy: &dyn Policy) -> Vec<Rule> {
        Vec::new()
    }

    /// Adds `check`'s warnings of what is legal but surely wrong.
    fn lint(&self, _policy: &dyn Policy, _found: &mut Diagnostics) {}
}

struct Plain;

impl Tools for Plain {}

pub fn tools(model: ModelName) -> &'static dyn Tools {
    TOOLS.iter().find(|(name, _)| *name == model).map_or(&Plain, |(_, tools)| *tools)
}

/// A compiled policy as its model's own type.
pub fn concrete<T: Policy>(policy: &dyn Policy) -> Option<&T> {
    (policy as &dyn Any).downcast_ref()
}
