//! Checks all that buying or selling needs, in the order in which a user would fix it.

mod buyer;
mod chain;
mod findings;
mod seller;

use std::process::ExitCode;

use anyhow::Result;
pub(super) use buyer::examine;
use clap::Args;
use serde_json::json;

use super::provider::FileFlag;
use crate::{
    output::{Output, note},
    settings::{RoutingFlags, Settings},
};

#[derive(Args)]
pub(crate) struct Doctor {
    /// Check the provider's file, wallet, engines, book, URL and listings
    #[arg(long)]
    seller: bool,
    #[command(flatten)]
    file: FileFlag,
    #[command(flatten)]
    routing: RoutingFlags,
}

impl Doctor {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<ExitCode> {
        let path = self.file.path(settings);
        let findings = match self.seller {
            true => seller::examine(&path, settings).await,
            false => examine(settings, settings.rules(self.routing)).await,
        };
        if output.json {
            output.result(&json!({"ok": findings.is_well(), "checks": findings}), "");
        } else {
            findings.show();
            if !self.seller && path.exists() {
                note("That was for buying. `infertab doctor --seller` checks your provider.");
            }
        }
        Ok(if findings.is_well() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
