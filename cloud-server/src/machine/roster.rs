//! What is known of each enrolled edge at one moment, for the parts that choose among them.

use super::debts::Debts;
use super::directory::Directory;
use super::edges::Edges;
use crate::record::Stage;
use wedge_protocol::signing::PublicKey;
use wedge_server_kit::machine::Now;

/// A follower this close to the certified log is worth waiting for.
pub const CLOSE_BLOCKS: u64 = 64;

/// Take a new one after anything that it was made from has changed.
pub struct Roster(Vec<Member>);

#[derive(Clone, Copy)]
pub struct Member {
    pub key: PublicKey,
    /// It is not barred.
    pub trusted: bool,
    /// It is enrolled as a standby.
    pub volunteer: bool,
    pub connected: bool,
    /// It is connected, and speaks link version 2.
    pub is_current: bool,
    pub may_follow: bool,
    /// It is a connected follower that owes nothing, and was not dropped lately.
    pub may_stand_by: bool,
    /// How many of the delivered blocks it has attested to.
    pub holds: Option<u64>,
}

impl Roster {
    pub fn new(
        directory: &Directory,
        edges: &Edges,
        debts: &Debts,
        stage: Stage,
        serving: Option<PublicKey>,
        now: Now,
    ) -> Self {
        let mut members = Vec::new();
        for edge in directory.edges() {
            let key = edge.identity.key;
            let heir = matches!(stage, Stage::CatchingUp(to) | Stage::Draining(to) if to == key);
            let is_other = serving != Some(key) && !matches!(stage, Stage::Recovering(_));
            let may_follow = !edge.barred && is_other && (heir || edge.standby);
            let connected = edges.link_of(key).is_some();
            let fit = !edges.is_resting(key, now) && !debts.is_owed_by(key);
            members.push(Member {
                key,
                trusted: !edge.barred,
                volunteer: edge.standby,
                connected,
                is_current: edges.is_current(key),
                may_follow,
                may_stand_by: may_follow && connected && fit,
                holds: edges.holds(key),
            });
        }
        Self(members)
    }

    #[cfg(test)]
    pub fn of(members: Vec<Member>) -> Self {
        Self(members)
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.0.iter()
    }

    fn member(&self, key: PublicKey) -> Option<&Member> {
        self.members().find(|member| member.key == key)
    }

    pub fn is_trusted(&self, key: PublicKey) -> bool {
        self.member(key).is_some_and(|member| member.trusted)
    }

    pub fn may_follow(&self, key: PublicKey) -> bool {
        self.member(key).is_some_and(|member| member.may_follow)
    }

    pub fn holds(&self, key: PublicKey) -> u64 {
        self.member(key).and_then(|member| member.holds).unwrap_or(0)
    }

    pub fn has_attested(&self, key: PublicKey, size: u64) -> bool {
        self.member(key).is_some_and(|member| member.holds >= Some(size))
    }

    /// Whether the `serving` edge, and each that may take over from it, can send outlines.
    pub fn can_audit(&self, serving: PublicKey) -> bool {
        let mut needed = self.members().filter(|it| it.key == serving || it.may_follow);
        needed.all(|member| member.is_current)
    }

    pub fn standby_candidates(&self) -> impl Iterator<Item = PublicKey> {
        self.members().filter(|member| member.may_stand_by).map(|member| member.key)
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::*;
    use super::*;
    use crate::directory::Enrolled;
    use wedge_server_kit::machine::Link;

    #[test]
    fn a_standby_is_a_connected_volunteer_that_is_not_resting() {
        let enrolled = |number, standby| Enrolled {
            identity: edge(number),
            partition: "test".into(),
            standby,
            barred: false,
        };
        let directory =
            Directory::new(vec![enrolled(EDGE, false), enrolled(STANDBY, true)], vec![]);
        let candidates = |edges: &Edges, now_ms| {
            let serving = Some(key(EDGE));
            Roster::new(&directory, edges, &Debts::default(), Stage::Serving, serving, at(now_ms))
                .standby_candidates()
                .collect::<Vec<_>>()
        };
        let mut edges = Edges::default();
        edges.admit(Link(1), key(EDGE), 2);
        assert_eq!(candidates(&edges, 0), []);
        edges.admit(Link(2), key(STANDBY), 2);
        assert_eq!(candidates(&edges, 0), [key(STANDBY)]);
        edges.rest(key(STANDBY), at(0));
        assert_eq!(candidates(&edges, 4999), []);
        assert_eq!(candidates(&edges, 5000), [key(STANDBY)]);
    }
}
