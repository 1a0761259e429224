//! Takes disputes to the cloud, and files each again until there is a ruling.

use super::{Client, Peer};
use crate::call::CallId;
use crate::error::{Code, Error};
use crate::event::{Event, buffer};
use crate::sorted::Sorted;
use wedge_protocol::answer::Reply;
use wedge_protocol::codec::{Bytes, encode};
use wedge_protocol::fault::Checked;
use wedge_protocol::signing::{Signature, Signed};
use wedge_protocol::verdict::{Dispute, Evidence, Outcome, Verdict};
use wedge_protocol::wire::{ClientToCloud, Id};

/// Of each kind. One is enough to convict or suspend.
const MAX_OPEN: usize = 4;
const THROTTLED_MS: u64 = 1000;

#[derive(Default)]
pub struct Disputes {
    open: Sorted<Id, Open>,
    /// Requests for a conviction's receipt: the call, the verdict, and when to send it.
    wanted: Sorted<Id, (CallId, u64, Option<u64>)>,
}

struct Open {
    dispute: Dispute,
    bytes: usize,
    /// `None` once it is sent.
    send_at_ms: Option<u64>,
    /// Its key in storage. One about a read is not stored.
    key: Option<String>,
    read: Option<CallId>,
}

impl Disputes {
    pub fn is_empty(&self) -> bool {
        self.open.is_empty() && self.wanted.is_empty()
    }

    pub fn sent_bytes(&self) -> usize {
        self.open.values().map(|open| open.bytes).sum()
    }

    pub fn link_lost(&mut self) {
        self.open.values_mut().for_each(|open| open.send_at_ms = Some(0));
        self.wanted.values_mut().for_each(|wanted| wanted.2 = Some(0));
    }

    pub fn put_off(&mut self, id: Id, now_ms: u64) {
        self.open.modify(&id, |open| open.send_at_ms = Some(now_ms + THROTTLED_MS));
        self.wanted.modify(&id, |wanted| wanted.2 = Some(now_ms + THROTTLED_MS));
    }

    pub fn forget_term(&mut self) {
        self.open.retain(|_, open| open.read.is_none());
    }

    /// Whether there is room for `dispute`, and it is not open already.
    fn admits(&self, dispute: &Dispute) -> bool {
        let term = |dispute: &Dispute| match dispute {
            Dispute::Lie(evidence) => evidence.term(),
            Dispute::Overdue(header) => header.body.term,
            Dispute::Unkept(placed) | Dispute::Redeemed(placed) => placed.header.body.term,
            Dispute::Unanswered(request) => request.term,
        };
        let kind = |dispute| (std::mem::discriminant(dispute), term(dispute));
        let alike = self.open.values().filter(|open| kind(&open.dispute) == kind(dispute));
        alike.count() < MAX_OPEN && self.open.values().all(|open| open.dispute != *dispute)
    }
}

impl Client {
    /// Returns the error for the call that met the lie.
    pub(super) fn report_lie(&mut self, reason: &str, evidence: Evidence) -> Error {
        let error = Error::of_lie(reason, &evidence);
        self.file(Dispute::Lie(Box::new(evidence)), Some(reason));
        error
    }

    /// `lie` is what the client knows the edge to have done, if it knows.
    pub(super) fn file(&mut self, dispute: Dispute, lie: Option<&str>) {
        // Proof of a lie is never dropped for a mere suspicion of the same header.
        let known_lie = lie.is_some() && matches!(dispute, Dispute::Overdue(_));
        if known_lie {
            self.disputes
                .open
                .values_mut()
                .filter(|open| open.dispute == dispute)
                .for_each(|open| open.send_at_ms = Some(0));
        }
        if self.disputes.admits(&dispute) {
            let id = self.new_id();
            let key = self.own_key('d', id.into());
            self.save(key.clone(), &dispute);
            self.open(id, dispute, lie, Some(key), None);
        }
    }

    /// Says whether there was room for it.
    pub(super) fn file_unanswered(&mut self, dispute: Dispute, read: CallId) -> bool {
        let admitted = self.disputes.admits(&dispute);
        if admitted {
            let id = self.new_id();
            self.open(id, dispute, None, None, Some(read));
        }
        admitted
    }

    pub(super) fn adopt_dispute(&mut self, key: String, dispute: Dispute) {
        let id = self.new_id();
        self.open(id, dispute, None, Some(key), None);
    }

    fn open(
        &mut self,
        id: Id,
        dispute: Dispute,
        lie: Option<&str>,
        key: Option<String>,
        read: Option<CallId>,
    ) {
        let told = match &dispute {
            Dispute::Lie(_) => Some(("lie", "the edge signed something false", None)),
            Dispute::Overdue(header) => Some((
                "overdue",
                "a promised block is not certified in time",
                Some(header.body.block),
            )),
            Dispute::Unkept(placed) => Some((
                "unkept",
                "the edge's term ended without a promised write",
                Some(placed.block()),
            )),
            Dispute::Unanswered(request) => Some((
                "unanswered",
                "the edge gave no fresh answer to a read",
                request.query.first_block(),
            )),
            Dispute::Redeemed(_) => None,
        };
        if let Some((kind, reason, block)) = told {
            let kind = if lie.is_some() { "lie" } else { kind };
            self.emit(Event::Dispute { kind, reason: lie.unwrap_or(reason).into(), block });
        }
        let bytes = encode(&dispute).len();
        self.disputes.open.insert(id, Open { dispute, bytes, send_at_ms: Some(0), key, read });
    }

    pub(super) fn send_disputes(&mut self) {
        if !self.cloud.is_up() {
            return;
        }
        let now_ms = self.now_ms();
        let due =
            |send_at_ms: &mut Option<u64>| send_at_ms.take_if(|at_ms| *at_ms <= now_ms).is_some();
        let Disputes { open, wanted } = &mut self.disputes;
        let open = open.iter_mut().filter_map(|(id, it)| {
            due(&mut it.send_at_ms).then(|| ClientToCloud::Dispute(id, it.dispute.clone().into()))
        });
        let wanted = wanted
            .iter_mut()
            .filter_map(|(id, it)| due(&mut it.2).then_some(ClientToCloud::Conviction(id, it.1)));
        open.chain(wanted)
            .collect::<Vec<_>>()
            .iter()
            .for_each(|message| self.send(Peer::Cloud, message));
    }

    pub(super) fn take_ruling(&mut self, id: Id, verdict: &Signed<Verdict>) -> Checked<()> {
        let verdict = self.verifier.by_cloud(verdict)?;
        let Some(open) = self.disputes.open.remove(&id) else { return Ok(()) };
        open.key.into_iter().for_each(|key| self.unsave(key));
        match (open.dispute, verdict.outcome) {
            (Dispute::Redeemed(_), _) => return Ok(()),
            (Dispute::Overdue(header), Outcome::Cleared | Outcome::Dismissed) => {
                self.relied.wait_again(&header.body, self.clock.awake_ms)
            }
            (Dispute::Lie(_), Outcome::Dismissed) => self.writes.hold(false),
            _ => {}
        }
        self.tell_verdict(&verdict);
        Ok(())
    }

    /// The cloud has checked the reply, and so does the client.
    pub(super) fn take_relayed(
        &mut self,
        id: Id,
        reply: Reply,
        signature: Signature,
        bytes: usize,
    ) {
        if let Some(Open { dispute: Dispute::Unanswered(request), read: Some(call), .. }) =
            self.disputes.open.get(&id)
        {
            let _unsigned = self.take_answer(*call, request.clone(), reply, signature, bytes);
        }
    }

    /// Asks the cloud for a conviction's receipt. Answered by [`Event::Conviction`].
    pub fn fetch_conviction(&mut self, call: CallId, serial: u64) {
        if self.disputes.wanted.len() >= MAX_OPEN {
            return self.emit(Event::Failed {
                call,
                error: Error::new(Code::Backlog, "too many receipts are being fetched"),
            });
        }
        let id = self.new_id();
        self.disputes.wanted.insert(id, (call, serial, Some(0)));
    }

    pub(super) fn take_conviction(&mut self, id: Id, receipt: Option<Bytes>) {
        let Some((call, ..)) = self.disputes.wanted.remove(&id) else { return };
        self.emit(match receipt {
            Some(receipt) => Event::Conviction { call, receipt: buffer(receipt) },
            None => Event::Failed {
                call,
                error: Error::new(
                    Code::Unauthorized,
                    "the cloud gives this client no such receipt",
                ),
            },
        });
    }
}
