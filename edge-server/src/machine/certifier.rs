//! Chooses what to send the cloud for certification.

use crate::index::View;
use wedge_protocol::wire::EdgeToCloud;

/// While the link to the cloud is synced, send all that [`next_message`](Self::next_message)
/// gives. [`rewind`](Self::rewind) it for each new link or term.
///
/// A link carries each uncertified header once, in order.
#[derive(Default)]
pub struct Certifier {
    /// The first block whose header this link has not carried.
    next_block: u64,
    reported_drained: bool,
}

impl Certifier {
    pub fn next_message(&mut self, view: &View, certified: u64) -> Option<EdgeToCloud> {
        self.next_block = self.next_block.max(certified);
        let block = view.unmerged(self.next_block)?;
        self.next_block += 1;
        Some(EdgeToCloud::Certify(block.header.clone()))
    }

    /// For an edge that was told to drain, and has. The cloud is told once.
    pub fn report_drained(&mut self, view: &View) -> Option<EdgeToCloud> {
        if self.reported_drained {
            return None;
        }
        self.reported_drained = true;
        Some(EdgeToCloud::Drained(view.tip()))
    }

    /// Under a new duty, an earlier report does not count.
    pub fn forget_drained(&mut self) {
        self.reported_drained = false;
    }

    pub fn rewind(&mut self) {
        *self = Self::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::fixture::Partition;

    fn blocks_sent(certifier: &mut Certifier, view: &View, certified: u64) -> Vec<u64> {
        let mut blocks = Vec::new();
        while let Some(EdgeToCloud::Certify(header)) = certifier.next_message(view, certified) {
            blocks.push(header.body.block);
        }
        blocks
    }

    #[test]
    fn a_link_carries_each_uncertified_header_once() {
        let mut partition = Partition::new();
        let certifier = &mut Certifier::default();
        partition.commit("a");
        partition.commit("b");
        assert_eq!(blocks_sent(certifier, &partition.view(), 0), [0, 1]);
        partition.commit("c");
        assert_eq!(blocks_sent(certifier, &partition.view(), 0), [2]);
        certifier.rewind();
        assert_eq!(blocks_sent(certifier, &partition.view(), 1), [1, 2]);
    }

    #[test]
    fn a_link_carries_one_report_of_draining() {
        let view = Partition::new().view();
        let mut certifier = Certifier::default();
        assert!(certifier.report_drained(&view).is_some());
        assert!(certifier.report_drained(&view).is_none());
        certifier.rewind();
        assert!(certifier.report_drained(&view).is_some());
    }
}
