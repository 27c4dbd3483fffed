//! Brings all idle funds home in one run.

use anyhow::Result;
use clap::Args;
use infertab_broker::Broker;
use infertab_protocol::{Amount, Clock, SystemClock};
use serde_json::json;

use super::retrieve::Retrieve;
use crate::{
    output::{Output, mined, money},
    settings::Settings,
};

#[derive(Args)]
pub(crate) struct Sweep {
    /// Leave the sub-accounts that this device has used in the last HOURS
    #[arg(long, value_name = "HOURS")]
    idle_for: Option<u32>,
    /// Then pay the whole available balance out to the wallet
    #[arg(long)]
    to_wallet: bool,
}

impl Sweep {
    pub(super) async fn run(
        self,
        broker: &Broker,
        settings: &Settings,
        output: Output,
    ) -> Result<()> {
        let in_use = match self.idle_for.filter(|hours| *hours > 0) {
            Some(hours) => {
                let since = SystemClock.now().saturating_sub(u64::from(hours) * 3600);
                settings.journal().await?.sellers_since(since).await?
            }
            None => Vec::new(),
        };
        let retrieved =
            Retrieve::everything(broker, |provider| !in_use.contains(&provider.to_string()))
                .await?;
        let statement = broker.ledger().statement().await?;
        let left = statement.total - statement.available;
        let refunded = if self.to_wallet {
            statement.available.floor(broker.chain().unit())
        } else {
            Amount::ZERO
        };
        let mut text = format!("Brought {} home.", money(retrieved));
        if !refunded.is_zero() {
            mined(broker.ledger().refund(refunded)).await?;
            text += &format!(" Paid {} out to your wallet.", money(refunded));
        }
        if !left.is_zero() {
            text += &format!(
                " {} remain with providers in use or in open jobs, which `infertab ledger show` lists.",
                money(left)
            );
        }
        output.result(&json!({"retrieved": retrieved, "refunded": refunded, "left": left}), text);
        Ok(())
    }
}
