//! What goes wrong, and when it stops.

use crate::apps::App;
use crate::network::Node;
use crate::{CHAOS_MS, World};
use anyhow::Result;
use clap::ValueEnum;
use wedge_rogue::Lie;
use wedge_sdk::client::Peer;

pub const APPS: usize = 3;

impl World {
    pub fn populate(&mut self) -> Result<()> {
        self.start(Node::Cloud)?;
        for edge in 0..self.rng.usize(1..=3) {
            let lies = self.rng.u8(..if edge == 0 { 2 } else { 6 }) == 0;
            let lie = self.rng.choice(Lie::value_variants()).copied().filter(|_| lies);
            self.add_edge(lie, edge > 0, Default::default())?;
        }
        let token = self.issue_token()?;
        for app in 0..APPS {
            let mut own = App::default();
            (own.token, own.wall_error_ms) = (token.clone(), self.rng.i64(-600_000..600_000));
            self.apps.push(own);
            let delay_ms = self.rng.u64(..1500);
            self.after(delay_ms, move |world| world.open_app(app));
        }
        for _ in 0..self.rng.u8(..14) {
            let at_ms = self.rng.u64(..CHAOS_MS);
            self.after(at_ms, Self::strike);
        }
        for _ in 0..self.rng.u8(..12) {
            let at_ms = self.rng.u64(2000..CHAOS_MS);
            self.after(at_ms, Self::lie_as_client);
        }
        Ok(())
    }

    fn strike(&mut self) -> Result<()> {
        if self.healed {
            return Ok(());
        }
        let (edge, app) = (self.rng.usize(..self.edges.len()), self.rng.usize(..APPS));
        let longest_ms = [100, 2000, 8000][self.rng.usize(..3)];
        let lasts_ms = self.rng.u64(1..longest_ms);
        match self.rng.u8(..14) {
            0 => self.crash(Node::Cloud, lasts_ms),
            1 => self.crash(Node::Edge(edge), lasts_ms),
            2 | 3 if self.is_running(Node::Edge(edge)) => {
                self.edges[edge].disk.fail_after(self.rng.u32(1..12))
            }
            4 => {
                let disk = self.edges[edge].disk.clone();
                disk.set_full(true);
                self.after(lasts_ms, move |_| {
                    disk.set_full(false);
                    Ok(())
                });
            }
            5..8 => {
                let other = Node::Edge(self.rng.usize(..self.edges.len()));
                let pairs = [
                    (Node::Cloud, Node::Edge(edge)),
                    (Node::Cloud, Node::App(app)),
                    (Node::Edge(edge), Node::App(app)),
                    (other, Node::Edge(edge)),
                ];
                let (a, b) = pairs[self.rng.usize(..pairs.len())];
                self.split((a.min(b), a.max(b)), lasts_ms);
            }
            8 => {
                self.count("tabs closed");
                self.open_app(app)?;
            }
            9 => self.sleep(app, lasts_ms),
            10 => {
                self.count("clock steps");
                self.apps[app].wall_error_ms += self.rng.i64(-600_000..600_000);
                if self.is_running(Node::Cloud) {
                    self.cloud.wall_ms -= self.rng.u64(..5000);
                }
            }
            _ => self.meddle(edge)?,
        }
        Ok(())
    }

    fn split(&mut self, pair: (Node, Node), lasts_ms: u64) {
        tracing::info!(?pair, lasts_ms, "split");
        self.count("network splits");
        self.network.split.insert(pair);
        let silently = self.rng.bool();
        self.break_pipes(silently, |a, b| (a.min(b), a.max(b)) == pair);
        self.after(lasts_ms, move |world| {
            world.network.split.remove(&pair);
            Ok(())
        });
    }

    /// The device's monotonic clock stops, and its sockets die.
    fn sleep(&mut self, app: usize, lasts_ms: u64) {
        if std::mem::replace(&mut self.apps[app].asleep, true) {
            return;
        }
        tracing::info!(app, lasts_ms, "sleep");
        self.count("device sleeps");
        let wall_error_ms = self.apps[app].wall_error_ms;
        self.after(lasts_ms, move |world| {
            let own = &mut world.apps[app];
            // No client can notice a sleep that its wall clock hides by stepping back.
            (own.asleep, own.frozen_ms, own.wall_error_ms) =
                (false, own.frozen_ms + lasts_ms, wall_error_ms);
            if own.life == 0 {
                return world.open_app(app);
            }
            world.with_client(app, |client| {
                [Peer::Cloud, Peer::Edge].into_iter().for_each(|peer| client.closed(peer))
            })
        });
    }

    /// Liars restart as honest edges, and an operator mends what is left.
    pub fn heal(&mut self) -> Result<()> {
        tracing::info!("healing");
        self.healed = true;
        for edge in 0..self.edges.len() {
            self.edges[edge].disk.cancel_failure();
            if self.edges[edge].lie.is_some() {
                self.crash(Node::Edge(edge), 10);
            }
        }
        self.after(1000, Self::mend);
        Ok(())
    }
}
