//! Asks the cloud for rules 2, when a conditional write waits for them.

use super::link::Link;
use super::output::Outputs;
use crate::error::{Code, Error};
use wedge_protocol::wire::ClientToCloud;

/// [`poll`](Self::poll) it while a write waits for the rules. The cloud answers with a new term, or
/// has [`refused`](Self::refused). It is asked once on each link.
#[derive(Default)]
pub struct Raising {
    is_asked: bool,
}

impl Raising {
    /// Fails if this cloud will never have them.
    pub fn poll(&mut self, cloud: &Link, out: &mut Outputs) -> Result<(), Error> {
        if cloud.is_up() && !cloud.is_current() {
            return Err(Error::server_too_old("cloud", "conditions"));
        }
        if cloud.is_up() && !std::mem::replace(&mut self.is_asked, true) {
            cloud.send(&ClientToCloud::RaiseRules, out);
        }
        Ok(())
    }

    /// Returns the error for the writes that wait. A later one asks again.
    pub fn refused(&mut self, reason: String) -> Error {
        self.is_asked = false;
        Error::worded(Code::Unsupported, reason)
    }

    /// The link to the cloud is lost, or the certificate that asked is replaced.
    pub fn ask_again(&mut self) {
        self.is_asked = false;
    }
}
