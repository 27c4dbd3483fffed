//! The provider's commands that send transactions.

use alloy::signers::local::PrivateKeySigner;
use anyhow::{Context, Result, ensure};
use infertab_bindings::SignerWallet;
use infertab_markets::{Takings, config::Config as NostrConfig, lightning::Msat};
use infertab_protocol::Address;
use infertab_provider::{Accounts, Config};
use infertab_zerog as zerog;
use serde_json::json;

use crate::{
    output::{Output, money, waiting},
    settings::Settings,
};

async fn open_accounts(
    config: &Config,
    settings: &Settings,
) -> Result<(Accounts, SignerWallet<PrivateKeySigner>)> {
    let accounts = Accounts::open(config, settings.chain().await?).await?;
    let key = settings.keys.provider_wallet(config.keystore.as_deref())?;
    settings.check_key(key.address(), Some(accounts.chain().rpc()))?;
    ensure!(
        key.address() == accounts.provider(),
        "the book belongs to {}, but the wallet is {}. Use the provider's wallet",
        accounts.provider(),
        key.address()
    );
    Ok((accounts, SignerWallet(key)))
}

pub(super) async fn claim(config: &Config, settings: &Settings, output: Output) -> Result<()> {
    let (accounts, wallet) = open_accounts(config, settings).await?;
    let report = waiting("Claiming", accounts.claim(&wallet)).await?;
    let text = match (report.grants, report.skipped) {
        (0, 0) => "There is nothing to claim.".into(),
        (_, 0) => format!(
            "Claimed {}. `infertab provider withdraw` pays them out.",
            money(report.claimed)
        ),
        (_, skipped) => format!(
            "Claimed {}. The contract skipped {skipped} of the grants.",
            money(report.claimed)
        ),
    };
    output.result(&report, text);
    Ok(())
}

/// Earnings are on chain, so they can be withdrawn when the file or the book is lost.
pub(super) async fn withdraw(
    config: Option<&Config>,
    to: Option<Address>,
    settings: &Settings,
    output: Output,
) -> Result<()> {
    let key =
        settings.keys.provider_wallet(config.and_then(|config| config.keystore.as_deref()))?;
    let (provider, wallet, chain) = (key.address(), SignerWallet(key), settings.chain().await?);
    settings.check_key(provider, Some(chain.rpc()))?;
    let to = to.or(config.and_then(|config| config.claims.payout_address)).unwrap_or(provider);
    let accounts = match config {
        Some(config) => Accounts::open(config, chain.clone()).await.ok(),
        None => None,
    };
    let (amount, claimable) = match accounts.filter(|accounts| accounts.provider() == provider) {
        Some(accounts) => (
            waiting("Withdrawing", accounts.withdraw(&wallet, to)).await?,
            accounts.claimable().await.ok(),
        ),
        None => {
            (waiting("Withdrawing", infertab_provider::withdraw(&chain, &wallet, to)).await?, None)
        }
    };
    let rest = match claimable {
        Some(rest) if rest.is_zero() => String::new(),
        Some(rest) => format!(
            "\n{} more is signed for and still claimable. Run `infertab provider claim`, then withdraw again.",
            money(rest)
        ),
        None => "\nThe book could not be read, so more may still be claimable.".into(),
    };
    output.result(
        &json!({"amount": amount, "to": to, "claimable": claimable}),
        format!("Paid out {} to {to}.{rest}", money(amount)),
    );
    Ok(())
}

/// Each step is safe to repeat, so a run that fails is simply made again.
pub(super) async fn retire(
    config: &Config,
    to: Option<Address>,
    abandons_jobs: bool,
    settings: &Settings,
    output: Output,
) -> Result<()> {
    let (accounts, wallet) = open_accounts(config, settings).await?;
    ensure!(
        !accounts.is_served().await?,
        "a gateway is serving from this book, and would go on selling. Stop it first. One that has crashed counts for {} seconds",
        config.lease_seconds
    );
    let jobs = waiting("Reading the book", accounts.status()).await?.open_jobs;
    ensure!(
        jobs == 0 || abandons_jobs,
        "{jobs} fine-tuning jobs are open, and only a gateway can finish them and earn their fees. Serve until they are closed, or give --abandon-jobs"
    );
    let to = to.or(config.claims.payout_address).unwrap_or(accounts.provider());
    waiting("Removing the listings", accounts.delist(&wallet)).await?;
    let claimed = waiting("Claiming", accounts.claim(&wallet)).await?.claimed;
    let amount = waiting("Withdrawing", accounts.withdraw(&wallet, to)).await?;

    let (claimable, mut left) = (accounts.claimable().await?, Vec::new());
    if !claimable.is_zero() {
        left.push(format!("{} could not be claimed yet. Run this again later.", money(claimable)));
    }
    if zerog::Config::of(config)?.is_some() {
        left.push(
            "On 0G, `infertab provider leave-zerog` removes the service and returns the stake."
                .into(),
        );
    }
    if NostrConfig::of(config)?.is_some() {
        let credit = Takings::of(&accounts).await?.credit_msat;
        left.extend((credit > Msat::ZERO).then(|| {
            format!("Lightning customers hold {credit} of credit, which they can spend only here.")
        }));
    }
    output.result(
        &json!({"claimed": claimed, "amount": amount, "to": to, "claimable": claimable, "left": left}),
        format!(
            "Nothing is listed on the ledger now. Claimed {}, and paid out {} to {to}.\nCustomers get their balances back without you. `infertab provider serve` lists the services again.\n{}",
            money(claimed),
            money(amount),
            left.join("\n")
        ),
    );
    Ok(())
}

pub(super) async fn leave_zerog(
    config: &Config,
    settings: &Settings,
    output: Output,
) -> Result<()> {
    let table = zerog::Config::of(config)?.context("the provider's file has no [zerog] table")?;
    let (accounts, wallet) = open_accounts(config, settings).await?;
    waiting("Leaving", zerog::SellerBook::open(&accounts, table).await?.leave(&wallet)).await?;
    output.result(&json!({"left": true}), "The stake is back in the wallet. Remove [zerog] from the file, or the next start stakes again.");
    Ok(())
}
