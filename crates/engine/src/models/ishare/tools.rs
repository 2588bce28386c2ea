//! What the command needs of the `ishare` model.

use schemars::{Schema, SchemaGenerator};

use super::Ishare;
use super::file::PolicyFile;
use crate::authz::Instance;
use crate::base::Url;
use crate::models::{InitDefaults, ModelTools};

impl ModelTools for Instance<Ishare> {
    fn schema(&self, generator: SchemaGenerator) -> Schema {
        generator.into_root_schema_for::<PolicyFile>()
    }

    fn init_defaults(&self, _: Option<&Url>) -> Option<InitDefaults> {
        None
    }

    /// Evidence comes from the file, so the provider's key is not needed.
    fn go_offline(&mut self, _: &Url) {
        self.model.config.ar = None;
    }
}
