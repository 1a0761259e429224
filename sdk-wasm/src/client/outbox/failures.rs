//! Hands the writes that end without effect, and the keys that are erased, to the device.

use super::pending::Pending;
use super::queue::{Order, id_of};
use crate::client::output::Outputs;
use crate::client::saved;
use crate::error::{Code, Error};
use crate::event::{EditInfo, Event, buffer};
use wedge_protocol::write::{Kind, Operation};

/// Moves the write under `key` from the outbox's records to the list of failed writes.
pub fn report(order: Order, key: &str, operations: &[Operation], error: Error, out: &mut Outputs) {
    let edits = operations.iter().map(EditInfo::from).collect();
    let records = saved::records_of(key);
    out.emit(Event::WriteFailed { id: id_of(order), error, edits, records });
}

pub fn report_damaged(key: &str, out: &mut Outputs) {
    let message = "The device's storage has damaged this write, so nothing is known of it.";
    let error = Error::worded(Code::Storage, message.into()).in_doubt();
    report(saved::order_in(key), key, &[], error, out);
}

/// For a write that only another key could sign.
pub fn keyless() -> Error {
    let message = "The device's storage has lost the key of this write's client. \
        Read what it was to change, and write anew what is missing.";
    Error::worded(Code::Storage, message.into()).in_doubt()
}

/// For a write that has committed in `block`.
pub fn report_erases(order: Order, pending: &Pending, block: u64, out: &mut Outputs) {
    let erases = pending.commitments.iter().filter(|it| it.kind == Kind::Erase);
    let keys: Vec<_> = erases.map(|it| buffer(it.key.clone())).collect();
    if !keys.is_empty() {
        out.emit(Event::Erased { id: id_of(order), keys, block });
    }
}
