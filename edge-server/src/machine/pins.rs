//! Keeps the views that scans go on from.

use crate::index::View;
use std::collections::VecDeque;
use std::sync::Arc;
use wedge_protocol::request::{Query, Request};

/// Views with the same levels share their runs and blocks, so each costs little.
const MAX_VIEWS: usize = 1024;
/// Each older set of levels keeps its runs on disk, and its level 0 in memory.
const MAX_LEVEL_SETS: usize = 32;
const PIN_MS: u64 = 60_000;

/// Each view with when it was last used. The oldest is first.
#[derive(Default)]
pub struct Pins(VecDeque<(Arc<View>, u64)>);

impl Pins {
    /// The view to answer `request` from.
    pub fn view_for(&mut self, current: &Arc<View>, request: &Request, now_ms: u64) -> Arc<View> {
        let Query::Scan { pinned, .. } = request.query else { return current.clone() };
        let tip = if pinned { request.floor } else { current.tip() };
        let held =
            self.0.iter().rposition(|pin| pin.0.tip() == tip).and_then(|at| self.0.remove(at));
        let view = held.filter(|_| tip != current.tip()).map_or(current.clone(), |pin| pin.0);
        self.0.push_back((view.clone(), now_ms));
        self.0.drain(..self.0.len() - self.affordable());
        view
    }

    /// How many of the newest views are within both bounds.
    fn affordable(&self) -> usize {
        let mut sets = Vec::new();
        let fits = |levels: &_| {
            if !sets.iter().rev().any(|known| known == levels) {
                sets.push(*levels);
            }
            sets.len() <= MAX_LEVEL_SETS
        };
        let newest = self.0.iter().rev().take(MAX_VIEWS);
        newest.map(|pin| &pin.0.checkpoint.body.levels).take_while(fits).count()
    }

    pub fn expire(&mut self, now_ms: u64) {
        while self.0.pop_front_if(|pin| now_ms >= pin.1 + PIN_MS).is_some() {}
    }
}
