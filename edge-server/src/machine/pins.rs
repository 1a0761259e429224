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

/// Ask [`view_for`](Self::view_for) before answering any request, and [`expire`](Self::expire) on
/// each poll.
///
/// A scan's view is kept for a minute after its last use, unless newer ones crowd it out.
#[derive(Default)]
pub struct Pins {
    /// The one that was used longest ago is first.
    pins: VecDeque<Pin>,
}

struct Pin {
    view: Arc<View>,
    used_at_ms: u64,
}

impl Pins {
    /// The view to answer `request` from.
    pub fn view_for(&mut self, current: &Arc<View>, request: &Request, now_ms: u64) -> Arc<View> {
        let Query::Scan { pinned, .. } = request.query else { return current.clone() };
        let tip = if pinned { request.floor } else { current.tip() };
        let at = self.pins.iter().rposition(|pin| pin.view.tip() == tip);
        let view = match at.and_then(|at| self.pins.remove(at)) {
            Some(pin) if tip != current.tip() => pin.view,
            _ => current.clone(),
        };
        self.pins.push_back(Pin { view: view.clone(), used_at_ms: now_ms });
        self.pins.drain(..self.pins.len() - self.affordable());
        view
    }

    pub fn expire(&mut self, now_ms: u64) {
        while self.pins.pop_front_if(|pin| now_ms >= pin.used_at_ms + PIN_MS).is_some() {}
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
        let newest = self.pins.iter().rev().take(MAX_VIEWS);
        newest.map(|pin| &pin.view.checkpoint.body.levels).take_while(fits).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::fixture::{Partition, request};
    use wedge_protocol::checkpoint::Level;
    use wedge_protocol::request::KeyRange;

    fn scan(pinned: bool) -> Request {
        request(Query::Scan { range: KeyRange::default(), limit: 1, pinned })
    }

    #[test]
    fn a_scan_goes_on_from_its_first_view_until_that_expires() {
        let mut partition = Partition::new();
        let mut pins = Pins::default();
        let first = pins.view_for(&partition.view(), &scan(false), 0);
        partition.commit("a");
        let current = partition.view();
        pins.expire(PIN_MS - 1);
        assert!(Arc::ptr_eq(&pins.view_for(&current, &scan(true), 10), &first));
        pins.expire(10 + PIN_MS);
        assert!(Arc::ptr_eq(&pins.view_for(&current, &scan(true), 10 + PIN_MS), &current));
    }

    #[test]
    fn the_oldest_set_of_levels_gives_way() {
        let partition = Partition::new();
        let mut pins = Pins::default();
        for n in 0..=MAX_LEVEL_SETS as u64 {
            let mut view = View::clone(&partition.view());
            view.checkpoint.body.log.count = n;
            view.checkpoint.body.levels = vec![Level { leaves: n, ..Level::default() }];
            pins.view_for(&Arc::new(view), &scan(false), 0);
        }
        assert_eq!(pins.pins.len(), MAX_LEVEL_SETS);
        assert_eq!(pins.pins[0].view.tip().size, 1);
    }
}
