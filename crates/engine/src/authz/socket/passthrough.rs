//! A socket whose messages pass unread. Only the headers of its frames are looked at.

use std::rc::Rc;

use super::closing::Boundaries;
use super::{Context, Flow, Holdings, Traffic, path_weight};
use crate::base::{CleanPath, Denial, Reason};
use crate::identity::Caller;
use crate::stream::frame::{Frames, Opcode, Sender};

pub(super) struct Passthrough {
    path: CleanPath,
    caller: Option<Rc<Caller>>,
    client_may_write: bool,
    frames: Frames,
    /// Tells where a Close frame can be put in. `None` after one of the service's own, or a frame that is not valid.
    service_frames: Option<Frames>,
}

impl Passthrough {
    pub(super) fn new(path: CleanPath, caller: Option<Rc<Caller>>, client_may_write: bool) -> Self {
        let (frames, service_frames) = (Frames::new(Sender::Client), Some(Frames::new(Sender::Service)));
        Self { path, caller, client_may_write, frames, service_frames }
    }

    pub(super) fn holdings(&self) -> Holdings {
        Holdings { bytes: path_weight(&self.path), callers: self.caller.iter().cloned().collect() }
    }

    pub(super) fn review(&mut self, context: &Context<'_>, policy_is_new: bool) -> Result<(), Denial> {
        if policy_is_new {
            let traffic = context.readmit(&self.path, self.caller.as_ref())?.traffic;
            self.client_may_write = matches!(traffic, Traffic::Passthrough { client_may_write: true });
        }
        self.caller.iter().try_for_each(|caller| context.check_alive(caller))
    }

    /// The start of a header may go on before it is judged, since the service can do nothing with that.
    pub(super) fn read_client(&mut self, mut bytes: &[u8]) -> Result<Flow, Denial> {
        while let Some(piece) = self.frames.next(&mut bytes)? {
            if !piece.header.opcode.is_control() && !self.client_may_write {
                return Err(Reason::NoRight.because("the caller may only read on this socket"));
            }
        }
        Ok(Flow::Unchanged)
    }

    pub(super) fn read_service(&mut self, mut bytes: &[u8]) -> Flow {
        while let Some(frames) = &mut self.service_frames {
            match frames.next(&mut bytes) {
                Ok(None) => break,
                Ok(Some(piece)) if piece.header.opcode != Opcode::Close => {}
                Ok(Some(_)) | Err(_) => self.service_frames = None,
            }
        }
        Flow::Unchanged
    }

    pub(super) fn boundaries(&self) -> Boundaries {
        Boundaries {
            to_service: self.frames.is_between_frames(),
            to_client: self.service_frames.as_ref().is_some_and(Frames::is_between_frames),
        }
    }
}
