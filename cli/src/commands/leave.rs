//! Brings sub-accounts on a token ledger back to the wallet, with no gas.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use infertab_broker::{Broker, ChainError, Departure, Error, Revert};
use infertab_protocol::{Address, Clock, SystemClock, parse_address};

use crate::output::{Output, complain, money, time, waiting};

#[derive(Args)]
pub(crate) struct Leave {
    /// The provider's address [default: every provider]
    #[arg(value_parser = parse_address)]
    provider: Option<Address>,
    /// Where a provider does not help, ask only this other one [default: the cheapest]
    #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
    relayer: Option<Address>,
    /// Where a provider does not help, wait out the lock time and collect
    #[arg(long)]
    wait: bool,
}

impl Leave {
    pub(super) async fn run(self, broker: &Broker, output: Output) -> Result<()> {
        let chain = broker.chain();
        ensure!(
            chain.token().is_some(),
            "only a token ledger can be left without gas. Use `infertab ledger sweep --to-wallet`"
        );
        let accounts = broker.ledger().statement().await?.sub_accounts.into_iter();
        let mut providers: Vec<_> = accounts
            .filter(|account| {
                account.serving == chain.serving() && !account.funds.balance.is_zero()
            })
            .map(|account| account.provider)
            .filter(|provider| self.provider.is_none_or(|chosen| chosen == *provider))
            .collect();
        let (mut steps, mut failures) = (Vec::<Departure>::new(), Vec::new());
        while !providers.is_empty() {
            let first = steps.len();
            // One that fails keeps no other's money from coming home.
            for provider in providers.drain(..) {
                let inference = broker.inference();
                match waiting(
                    format!("Leaving {provider}"),
                    inference.leave_through(provider, self.relayer),
                )
                .await
                {
                    Ok(step) => steps.push(step),
                    // It has claimed all that was left.
                    Err(Error::Chain(ChainError::Revert(Revert::NothingToRetrieve(_)))) => {}
                    Err(error) => failures.push(anyhow::Error::from(error)),
                }
            }
            let locked = steps[first..].iter().filter(|step| self.wait && step.unlock_at.is_some());
            if let Some(last) = locked.clone().filter_map(|step| step.unlock_at).max() {
                providers = locked.map(|step| step.provider).collect();
                let now = SystemClock.now().max(chain.rpc().head().await?.timestamp);
                // A block must follow, at which the relayer can try the step out.
                let pause = Duration::from_secs(last.saturating_sub(now) + 3);
                waiting(format!("Waiting until {}", time(last)), tokio::time::sleep(pause)).await;
            }
        }
        let (lines, last): (Vec<_>, _) = (steps.iter().map(describe).collect(), failures.pop());
        failures.iter().for_each(complain);
        match last {
            None if lines.is_empty() => {
                output.result(&steps, "No provider holds anything of yours.")
            }
            Some(_) if output.json || lines.is_empty() => {}
            _ => output.result(&steps, lines.join("\n")),
        }
        last.map_or(Ok(()), Err)
    }
}

fn describe(Departure { provider, relayer, fee, refunded, unlock_at, .. }: &Departure) -> String {
    let fee = if fee.is_zero() { String::new() } else { format!(", for a fee of {}", money(*fee)) };
    match unlock_at {
        Some(at) if relayer.is_none() => {
            format!(
                "What {provider} holds is on its way back. Run this again after {} to collect.",
                time(*at)
            )
        }
        Some(at) => format!(
            "{provider} did not help, so another provider has ended your grants with it{fee}. Run this again after {} to collect.",
            time(*at)
        ),
        None => format!("Left {provider}. Your wallet got {} back{fee}.", money(*refunded)),
    }
}
