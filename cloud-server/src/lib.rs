//! The trusted cloud: it assigns edges, enrols clients, certifies blocks, merges the index and
//! judges disputes, all without seeing a value.
//!
//! [`machine::Cloud`] is the logic of one partition. Everything durable is in one SQL
//! [`database::Database`], which operator commands also use to reach a running cloud.

pub mod commands;
pub mod database;
pub mod directory;
mod http;
pub mod lease;
mod levels;
pub mod machine;
mod merge;
pub mod orders;
pub mod record;
mod supervisor;
pub mod tokens;
