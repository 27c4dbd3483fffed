use anyhow::Result;
use infertab_broker::journal::{Journal, Reconciled};

use crate::{
    output::{Output, currency, money, note, table, waiting},
    settings::Settings,
};

async fn read(settings: &Settings, journal: &Journal) -> Result<Vec<Reconciled>> {
    let chain = settings.chain().await?;
    Ok(waiting("Reading the claims", journal.reconcile(&chain)).await?)
}

/// The providers that have claimed more than their receipts.
pub(super) async fn flagged(settings: &Settings, journal: &Journal) -> Result<Vec<Reconciled>> {
    Ok(read(settings, journal).await?.into_iter().filter(|line| !line.excess.is_zero()).collect())
}

pub(super) fn warning(Reconciled { provider, excess, unanswered, .. }: &Reconciled) -> String {
    let doubt = match unanswered {
        0 => String::new(),
        count => {
            format!(" It was sent {count} more, for which this device holds no valid receipt.")
        }
    };
    format!(
        "warning: {provider} has claimed {} more than the receipts of its requests.{doubt} To stop using it, give the proxy --deny {provider} and run `infertab ledger retrieve {provider}`.",
        money(*excess)
    )
}

pub(super) async fn run(settings: &Settings, output: Output) -> Result<bool> {
    let lines = read(settings, &settings.journal().await?).await?;
    let rows = lines.iter().map(|line| {
        let verdict =
            if line.excess.is_zero() { "ok".into() } else { format!("{} too much", line.excess) };
        let amounts = [line.receipts, line.settled, line.claimed].map(|amount| amount.to_string());
        [&[line.provider.to_string()][..], &amounts, &[verdict]].concat()
    });
    let text = match lines.is_empty() {
        true => "This device has signed nothing on this ledger.".into(),
        false => format!(
            "{}\n\nAmounts are in {}.",
            table(&["PROVIDER", "RECEIPTS", "SETTLED", "CLAIMED", "VERDICT"], rows),
            currency()
        ),
    };
    output.result(&lines, text);
    let flagged: Vec<_> = lines.iter().filter(|line| !line.excess.is_zero()).map(warning).collect();
    flagged.iter().for_each(note);
    Ok(flagged.is_empty())
}
