//! A permitted request, and what must still be done for it.

use crate::authz::disclosure::Receipt;
use crate::authz::socket::Socket;
use crate::authz::{ListFilter, ResponseFilter};
use crate::base::{Denial, Response, Rule};

pub type Verdict = Result<Permit, Denial>;

/// A request may go on.
pub struct Permit {
    pub rule: Option<Rule>,
    pub obligation: Obligation,
}

/// What is still to be done for a permitted request.
pub enum Obligation {
    Forward,
    /// Forward it, and let the client see only what the filter passes. Audit mode drops the filter.
    Filter(Box<ListFilter>),
    /// Forward it, and tell the client only how the write ended. Audit mode drops this too.
    Receipt(Box<Receipt>),
    /// Forward it, and let a filter pass the response unchanged or refuse it. Audit mode drops this too.
    Check(Box<dyn ResponseFilter>),
    /// Forward it, and show the response to a filter that changes nothing. Audit mode keeps that.
    Observe(Box<dyn ResponseFilter>),
    /// Reply in place of the service.
    Reply(Response),
    /// Forward the upgrade, and pass the socket's bytes through this.
    Socket(Box<Socket>),
}

impl Permit {
    pub fn forward(rule: Option<Rule>) -> Self {
        Self { rule, obligation: Obligation::Forward }
    }
}
