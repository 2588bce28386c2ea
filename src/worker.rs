//! What one configuration's root context and its streams share, in one worker.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use postern_engine::Authorizer;

use crate::host::Host;
use crate::platform::ProxyPlatform;
use crate::stream::Stream;

pub struct Worker {
    pub authorizer: Rc<Authorizer>,
    pub host: &'static dyn Host,
    pub platform: Rc<ProxyPlatform>,
    /// Only a root context gets ticks, so it passes them on to these.
    pub streams: RefCell<Vec<Weak<RefCell<Stream>>>>,
}
