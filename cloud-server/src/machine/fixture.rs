//! Parties, terms and headers for the parts' tests.

use super::ledger::Ledger;
use super::roster::{Member, Roster};
use crate::database::Database;
use crate::keys::CloudIdentity;
use crate::store::SqlStore;
use wedge_protocol::block::{Header, Tip};
use wedge_protocol::certificate::{Certificate, Role};
use wedge_protocol::codec::Span;
use wedge_protocol::hash::Digest;
use wedge_protocol::list_tree;
use wedge_protocol::signing::{Identity, PublicKey, Scope, SecretKey, Signer, Verified};
use wedge_protocol::term::{EdgeIdentity, Rules, Term, TermNumber};
use wedge_protocol::verifier::Verifier;
use wedge_protocol::write::{Envelope, Kind, Operation, Outline, Session, Write, operations_root};
use wedge_server_kit::machine::{Now, Outbox};

pub const CLOUD: u8 = 0;
pub const EDGE: u8 = 1;
pub const STANDBY: u8 = 2;

pub fn party(number: u8) -> Identity {
    let cloud = SecretKey::from_seed(&[CLOUD; 32]).public();
    Identity { scope: Scope::new(cloud, "test").unwrap(), key: SecretKey::from_seed(&[number; 32]) }
}

pub fn cloud() -> CloudIdentity {
    CloudIdentity { identity: party(CLOUD), signer: Signer::Root }
}

pub fn key(number: u8) -> PublicKey {
    party(number).key.public()
}

pub fn verifier() -> Verifier {
    Verifier::new(party(CLOUD).scope)
}

pub fn edge(number: u8) -> EdgeIdentity {
    EdgeIdentity { key: key(number), operator: format!("operator {number}"), address: "".into() }
}

pub fn term() -> Verified<Term> {
    party(CLOUD).sign(Term {
        signer: Signer::Root,
        number: TermNumber(1),
        edge: edge(EDGE),
        standby: None,
        first_block: 0,
        previous: Digest::ZERO,
        rules: Rules::default(),
        void: Vec::new(),
        lost: Vec::new(),
    })
}

/// A promise of [`term`]. Each `version` gives another one.
pub fn header(after: Tip, version: u8) -> Verified<Header> {
    party(EDGE).sign(Header {
        term: TermNumber(1),
        block: after.size,
        previous: after.digest,
        writes: list_tree::root(&[]),
        page: Digest([version; 32]),
    })
}

/// A valid write of one add. All are of one session.
pub fn add(sequence: u64) -> Outline {
    let client = party(9);
    let operation =
        Operation { kind: Kind::Add, key: Default::default(), value: Default::default() };
    let operations = vec![operation.commitment()];
    let session = Session { client: client.key.public(), id: [0; 16] };
    let write = Write {
        session,
        sequence,
        operations: operations_root(&operations),
        range: Span::ALL,
        attempt: None,
    };
    let certificate = Certificate {
        signer: Signer::Root,
        client: session.client,
        role: Role::Write,
        serial: 1,
        expires_ms: 0,
    };
    let certificate = party(CLOUD).sign(certificate).into_signed();
    Outline { envelope: Envelope::new(client.sign(write).into_signed(), certificate), operations }
}

pub fn ledger(blocks: u64) -> Ledger {
    let mut ledger = Ledger::new(Default::default(), Digest::ZERO, Vec::new());
    for _ in 0..blocks {
        ledger.append(header(ledger.tip(), 0), 0);
    }
    ledger
}

/// The serving edge, and a connected standby that has attested to this many blocks.
pub fn roster(holds: Option<u64>) -> Roster {
    let serving = Member {
        key: key(EDGE),
        trusted: true,
        volunteer: false,
        connected: true,
        is_current: true,
        may_follow: false,
        may_stand_by: false,
        holds: None,
    };
    let standby = Member {
        key: key(STANDBY),
        volunteer: true,
        may_follow: true,
        may_stand_by: true,
        holds,
        ..serving
    };
    Roster::of(vec![serving, standby])
}

pub fn store() -> SqlStore {
    let database = Database::sqlite(":memory:".as_ref()).unwrap();
    database.create_partition("test", &Default::default()).unwrap();
    let lease = database.take_lease(&database.sightings().unwrap()[0], 1).unwrap().unwrap();
    SqlStore::new(database, lease.into())
}

pub fn at(monotonic_ms: u64) -> Now {
    Now { monotonic_ms, wall_ms: 0 }
}

pub fn outbox() -> Outbox<()> {
    Outbox::default()
}
