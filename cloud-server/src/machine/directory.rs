//! The machine's copy of what operators edit: enrolled edges, and revoked tokens.

use crate::directory::Enrolled;
use crate::orders::WaitingOrder;
use crate::store::Store;
use anyhow::Result;
use std::collections::BTreeMap;
use wedge_protocol::signing::PublicKey;
use wedge_server_kit::machine::{Now, Outbox};

const POLL_MS: u64 = 200;
/// Every this many polls, the edges are read even if no command has touched this partition.
const FULL_READ_EVERY: u64 = 5;

/// [`poll`](Self::poll) it, run the [`Reading`] in a job, and give back its [`Update`]. One
/// reading runs at a time, so no order is read twice. A barred edge stays barred, even if a reading
/// is older than its conviction.
pub struct Directory {
    edges: BTreeMap<PublicKey, Enrolled>,
    /// In rising order.
    revoked: Vec<u64>,
    edits: Option<u64>,
    polls: u64,
    next_poll_ms: u64,
    reading: bool,
}

pub struct Reading {
    known_edits: Option<u64>,
    full: bool,
    time_ms: u64,
}

/// What has not been read again is `None`.
pub struct Update {
    edits: u64,
    edges: Option<Vec<Enrolled>>,
    revoked: Option<Vec<u64>>,
    orders: Vec<WaitingOrder>,
}

impl Reading {
    pub fn run(self, store: &dyn Store) -> Result<Update> {
        let edits = store.edits()?;
        let edited = self.known_edits != Some(edits);
        let mut update = Update { edits, edges: None, revoked: None, orders: Vec::new() };
        if edited {
            update.revoked = Some(store.revoked(self.time_ms)?);
            update.orders = store.waiting_orders()?;
        }
        // After the orders, since one may name an edge that was enrolled just before it.
        if edited || self.full {
            update.edges = Some(store.edges()?);
        }
        Ok(update)
    }
}

impl Directory {
    pub fn new(edges: Vec<Enrolled>, revoked: Vec<u64>) -> Self {
        let edges = edges.into_iter().map(|edge| (edge.identity.key, edge)).collect();
        Self { edges, revoked, edits: None, polls: 0, next_poll_ms: 0, reading: false }
    }

    pub fn edges(&self) -> impl Iterator<Item = &Enrolled> {
        self.edges.values()
    }

    pub fn edge(&self, key: PublicKey) -> Option<&Enrolled> {
        self.edges.get(&key)
    }

    /// Why this key may not connect as an edge.
    pub fn objection_to(&self, key: PublicKey) -> Option<&'static str> {
        match self.edge(key) {
            None => Some("this key is not enrolled for the partition"),
            Some(edge) if edge.barred => Some("this edge is barred"),
            Some(_) => None,
        }
    }

    pub fn revoked(&self) -> &[u64] {
        &self.revoked
    }

    pub fn poll<D>(&mut self, time_ms: u64, now: Now, out: &mut Outbox<D>) -> Option<Reading> {
        if self.reading || !out.every(now, &mut self.next_poll_ms, POLL_MS) {
            return None;
        }
        self.reading = true;
        self.polls += 1;
        let full = self.polls.is_multiple_of(FULL_READ_EVERY);
        Some(Reading { known_edits: self.edits, full, time_ms })
    }

    /// Returns the orders to obey.
    pub fn update(&mut self, update: Update) -> Vec<WaitingOrder> {
        self.reading = false;
        self.edits = Some(update.edits);
        if let Some(edges) = update.edges {
            self.replace_edges(edges);
        }
        if let Some(revoked) = update.revoked {
            self.revoked = revoked;
        }
        update.orders
    }

    pub fn replace_edges(&mut self, edges: Vec<Enrolled>) {
        let known = std::mem::take(&mut self.edges);
        for mut edge in edges {
            edge.barred |= known.get(&edge.identity.key).is_some_and(|known| known.barred);
            self.edges.insert(edge.identity.key, edge);
        }
    }

    pub fn bar_operator(&mut self, operator: &str) {
        for edge in self.edges.values_mut() {
            edge.barred |= edge.identity.operator == operator;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::*;
    use super::*;

    #[test]
    fn an_older_reading_does_not_lift_a_bar() {
        let enrolled = Enrolled {
            identity: edge(EDGE),
            partition: "test".into(),
            standby: false,
            barred: false,
        };
        let mut directory = Directory::new(vec![enrolled.clone()], Vec::new());
        assert_eq!(directory.objection_to(key(EDGE)), None);
        directory.bar_operator(&enrolled.identity.operator);
        directory.replace_edges(vec![enrolled]);
        assert_eq!(directory.objection_to(key(EDGE)), Some("this edge is barred"));
    }

    #[test]
    fn one_reading_runs_at_a_time() {
        let mut directory = Directory::new(Vec::new(), Vec::new());
        let reading = directory.poll(0, at(0), &mut outbox()).unwrap();
        assert!(directory.poll(0, at(5000), &mut outbox()).is_none());
        directory.update(reading.run(&store()).unwrap());
        assert!(directory.poll(0, at(5000), &mut outbox()).is_some());
    }
}
