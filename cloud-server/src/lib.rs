//! The trusted cloud: it assigns edges, enrols clients, certifies blocks, merges the index and
//! judges disputes, all without seeing a value.
//!
//! [`machine::Cloud`] is the logic of one partition, and sees a [`store::Store`]. Behind that is
//! one SQL [`database::Database`], which operator commands also use to reach a running cloud.

pub mod access;
mod audit;
pub mod chunks;
pub mod commands;
pub mod database;
mod date;
pub mod directory;
mod health;
mod http;
pub mod keys;
pub mod lease;
pub mod levels;
pub mod machine;
mod merge;
pub mod orders;
mod outcomes;
mod proofs;
pub mod record;
pub mod runs;
pub mod state;
pub mod store;
mod supervisor;
pub mod tokens;
