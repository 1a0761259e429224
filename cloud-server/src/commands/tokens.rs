//! `wedge-cloud token`.

use crate::database::Database;
use crate::tokens::{Grant, TokenRole, label};
use anyhow::{Result, ensure};
use serde_json::Value;
use std::time::Duration;
use wedge_protocol::certificate::{Token, TokenSecret};
use wedge_server_kit::output::Format;
use wedge_server_kit::process::{now, random};

#[derive(clap::Subcommand)]
pub enum TokenCommand {
    /// Print a new token. It cannot be shown again
    Create {
        partition: String,
        #[arg(long, value_enum, default_value = "write")]
        role: TokenRole,
        /// How long it lasts, such as 12h or 30days. Without this, until it is revoked
        #[arg(long, value_name = "DURATION")]
        ttl: Option<humantime::Duration>,
        /// A note to know it by
        #[arg(long, default_value = "", value_parser = label)]
        label: String,
    },
    /// List a partition's tokens, the longest-lived first
    List {
        partition: String,
        #[arg(long, default_value_t = 1000)]
        limit: u32,
    },
    /// Revoke a token, and every certificate that it bought
    Revoke { partition: String, id: u64 },
}

pub fn issue_token(
    database: &Database,
    partition: &str,
    role: TokenRole,
    label: &str,
    ttl: Option<Duration>,
) -> Result<Value> {
    let now_ms = now().wall_ms;
    let expires_ms =
        ttl.map(|ttl| now_ms.saturating_add(ttl.as_millis().try_into().unwrap_or(u64::MAX)));
    let grant = Grant::new(role, label, expires_ms, random()?);
    let token = Token { partition: partition.into(), secret: TokenSecret(random()?) };
    database.create_token(&token, &grant, now_ms)?;
    let mut issued = grant.to_json();
    issued["token"] = token.reveal().into();
    Ok(issued)
}

impl TokenCommand {
    pub fn run(self, database: &Database, format: Format) -> Result<()> {
        match self {
            Self::Create { partition, role, ttl, label } => {
                format.print_field(
                    &issue_token(database, &partition, role, &label, ttl.map(Into::into))?,
                    "token",
                );
            }
            Self::List { partition, limit } => {
                database.record(&partition)?;
                format.print(
                    &database
                        .grants(&partition, limit.into())?
                        .iter()
                        .map(Grant::to_json)
                        .collect(),
                );
            }
            Self::Revoke { partition, id } => {
                ensure!(
                    database.revoke(&partition, id, true, now().wall_ms)?,
                    "there is no such token: see `token list`"
                );
            }
        }
        Ok(())
    }
}
