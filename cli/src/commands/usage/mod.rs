mod receipts;
mod reconcile;
mod report;
mod tuning;

use std::{ops::Range, path::PathBuf, process::ExitCode};

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use infertab_protocol::parse_address;

use crate::{output::Output, settings::Settings};

const DAY: u64 = 24 * 3600;

#[derive(Args)]
pub(crate) struct Usage {
    #[command(subcommand)]
    command: Option<More>,
    #[command(flatten)]
    report: report::Report,
    #[command(flatten)]
    days: Days,
}

#[derive(Subcommand)]
enum More {
    /// Print each receipt with its voucher and grant, one to a line
    Export,
    /// Check exported receipts, with no network. Exits with 1 when one is invalid
    Verify {
        /// The exported file
        file: PathBuf,
        /// Accept only receipts of this signer: an address, or a Lightning node. It can be repeated
        #[arg(long, value_parser = parse_signer)]
        signer: Vec<String>,
    },
    /// Compare the chain's claims with the receipts. Exits with 1 when a provider took more
    Reconcile,
}

#[derive(Args)]
struct Days {
    /// The first UTC day, as 2026-01-31
    #[arg(long, global = true, value_name = "DAY", value_parser = parse_day)]
    since: Option<u64>,
    /// The last UTC day
    #[arg(long, global = true, value_name = "DAY", value_parser = parse_day)]
    until: Option<u64>,
}

fn parse_signer(text: &str) -> Result<String, String> {
    match text.trim() {
        node if node.len() == 66 && node.chars().all(|c| c.is_ascii_hexdigit()) => {
            Ok(node.to_lowercase())
        }
        other => parse_address(other)
            .map(|address| address.to_string())
            .map_err(|error| error.to_string()),
    }
}

/// The Unix second at which the day begins.
fn parse_day(text: &str) -> Result<u64, &'static str> {
    let start = format!("{}T00:00:00Z", text.trim()).parse::<jiff::Timestamp>();
    let second = start.map_err(|_| "a day is YEAR-MONTH-DAY, as in 2026-01-31")?.as_second();
    Ok(second.try_into().unwrap_or_default())
}

impl Days {
    fn seconds(&self) -> Result<Range<u64>> {
        let range = self.since.unwrap_or(0)..self.until.map_or(u64::MAX, |start| start + DAY);
        ensure!(!range.is_empty(), "--since is after --until");
        Ok(range)
    }
}

impl Usage {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<ExitCode> {
        let during = self.days.seconds()?;
        let whole = during == (0..u64::MAX);
        let sound = match self.command {
            None => self.report.run(settings, during, output).await.map(|()| true),
            Some(More::Export) => {
                receipts::export(&settings.journal().await?, during, output).await.map(|()| true)
            }
            Some(_) if !whole => {
                Err(anyhow::anyhow!("--since and --until are for the report and the export"))
            }
            Some(More::Verify { file, signer }) => receipts::verify(&file, &signer, output),
            Some(More::Reconcile) => reconcile::run(settings, output).await,
        };
        Ok(if sound? { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
