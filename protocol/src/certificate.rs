//! How a client gets, and shows, its right to use a partition.

use crate::codec::{from_hex, to_hex};
use crate::hash::{Digest, Domain, hash};
use crate::signing::{CloudKeyId, PublicKey, cloud_statement};
use borsh::{BorshDeserialize, BorshSerialize};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Certificate {
    pub signer: CloudKeyId,
    pub client: PublicKey,
    pub role: Role,
    pub serial: u64,
    /// By the cloud's clock. It is enforced at the edge's door, and never by a verifier.
    pub expires_ms: u64,
}
cloud_statement!(Certificate, "wedgechain/certificate/1");

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Role {
    Read,
    Write,
}

/// A bearer secret that the cloud exchanges for certificates: `wt1.<partition>.<secret>`.
pub struct Token {
    pub partition: String,
    pub secret: TokenSecret,
}

#[derive(Clone, Copy, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct TokenSecret(pub [u8; 32]);

impl TokenSecret {
    /// What the cloud stores in place of the secret.
    pub fn digest(&self) -> Digest {
        hash(Domain::Token, self)
    }
}

impl Token {
    pub fn parse(text: &str) -> Option<Self> {
        let (partition, secret) = text.strip_prefix("wt1.")?.split_once('.')?;
        Some(Self { partition: partition.into(), secret: TokenSecret(from_hex(secret)?) })
    }

    pub fn reveal(&self) -> String {
        format!("wt1.{}.{}", self.partition, to_hex(&self.secret.0))
    }
}
