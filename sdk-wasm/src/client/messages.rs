//! Where each message from a peer goes. An error drops the link.

use super::{Client, Peer};
use wedge_protocol::codec::decode;
use wedge_protocol::fault::Checked;
use wedge_protocol::wire::{CloudToClient, EdgeToClient};

impl Client {
    pub(super) fn edge_message(&mut self, bytes: &[u8]) -> Checked<()> {
        match decode(bytes)? {
            EdgeToClient::Pong => self.ponged(Peer::Edge),
            EdgeToClient::Denied(denial) => self.denied(Peer::Edge, &denial),
            EdgeToClient::Welcome(term) => {
                self.take_term(&term)?;
                self.welcomed(Peer::Edge);
            }
            EdgeToClient::Written { id, reply, signature } => {
                self.take_written(id, reply, signature)?
            }
            EdgeToClient::Reply { id, reply, signature } => {
                self.take_reply(id, reply, signature, bytes.len())?
            }
            EdgeToClient::Reserved(block) => self.take_reservation(block),
            EdgeToClient::Proved(proof) => self.take_proof(&proof, Peer::Edge)?,
            EdgeToClient::Time(time) => self.take_time(&time),
        }
        Ok(())
    }

    pub(super) fn cloud_message(&mut self, bytes: &[u8]) -> Checked<()> {
        match decode(bytes)? {
            CloudToClient::Pong => self.ponged(Peer::Cloud),
            CloudToClient::Denied(denial) => self.denied(Peer::Cloud, &denial),
            CloudToClient::News(news) => {
                self.take_news(&news)?;
                self.welcomed(Peer::Cloud);
            }
            CloudToClient::Certificate(certificate) => self.take_certificate(certificate)?,
            CloudToClient::Time(time, checkpoint) => {
                self.take_time(&time);
                if let Some(checkpoint) = checkpoint {
                    let checkpoint = self.verifier.by_cloud(&checkpoint)?;
                    self.take_checkpoint(checkpoint);
                }
            }
            CloudToClient::Proved(proof) => self.take_proof(&proof, Peer::Cloud)?,
            CloudToClient::Ruling(id, verdict) => self.take_ruling(id, &verdict)?,
            CloudToClient::Throttled(id) => self.disputes.put_off(id, self.clock.awake_ms),
            CloudToClient::Relayed(id, reply, signature) => {
                self.take_relayed(id, *reply, signature, bytes.len())
            }
            CloudToClient::Conviction(id, receipt) => self.take_conviction(id, receipt),
        }
        Ok(())
    }
}
