//! Where a provider stands, and what it has earned and spent lately.

use anyhow::Result;
use infertab_markets::{Takings, config::Config as NostrConfig};
use infertab_protocol::Currency;
use infertab_provider::{Accounts, Config, History};
use infertab_zerog as zerog;
use serde_json::json;

use crate::{
    commands::services,
    output::{Output, facts, money, narrow_table, table, time, waiting},
    settings::Settings,
};

pub(super) async fn run(
    config: &Config,
    days: Option<u32>,
    settings: &Settings,
    output: Output,
) -> Result<()> {
    let accounts = Accounts::open(config, settings.chain().await?).await?;
    let status = waiting("Reading the book", accounts.status()).await?;
    let summary = facts([
        (
            "Provider",
            format!(
                "{}, holding {}",
                status.provider,
                accounts.chain().gas_currency().show(status.wallet)
            ),
        ),
        ("Customers", status.customers.to_string()),
        ("Requests", status.requests.to_string()),
        ("Open jobs", status.open_jobs.to_string()),
        ("Billed", money(status.billed)),
        ("In flight", format!("up to {}", money(status.reserved))),
        ("Not signed for", money(status.owed)),
        ("To claim", money(status.claimable)),
        ("To withdraw", money(status.earnings)),
    ]);
    let (mut document, mut text) =
        (json!(status), format!("{summary}\n\n{}", services::list(&status.services)));
    // Scripts read the plain document as a set of figures, so it has the days only when asked.
    if let Some(days) = days.or((!output.json).then_some(7)) {
        let history = waiting("Summing up the days", accounts.history(days)).await?;
        text += &format!("\n\n{}", past(&history, &accounts.chain().gas_currency()));
        document["history"] = json!(history);
    }
    if NostrConfig::of(config)?.is_some() {
        let takings = Takings::of(&accounts).await?;
        text += &format!(
            "\n\nLightning customers hold {} of credit, in {} accounts.",
            takings.credit_msat, takings.accounts
        );
        document["lightning"] = json!(takings);
    }
    if let Some(table) = zerog::Config::of(config)? {
        let unsettled = zerog::SellerBook::open(&accounts, table).await?.unsettled().await?;
        text += &format!("\n\nOn 0G, {unsettled} 0G of fees are not settled yet.");
        document["zerog"] = json!({"unsettled": unsettled});
    }
    output.result(&document, text);
    Ok(())
}

fn date(unix: u64) -> String {
    time(unix).chars().take("YYYY-MM-DD".len()).collect()
}

fn past(history: &History, gas: &Currency) -> String {
    let History { sales, payouts, transactions, .. } = history;
    let mut text = format!(
        "Since {} UTC:\n{}",
        date(history.since),
        facts([
            ("Fees", money(sales.iter().map(|day| day.fees).sum())),
            (
                "Gas spent",
                format!("{}, on {transactions} transactions", gas.show(history.gas_spent))
            ),
            ("Paid out", money(payouts.iter().map(|payout| payout.amount).sum())),
        ])
    );
    if !sales.is_empty() {
        let rows = sales.iter().map(|day| {
            let counts = [day.requests, day.input_tokens, day.output_tokens, day.jobs];
            let counts = counts.map(|count| count.to_string());
            [&[date(day.day), day.model.clone()][..], &counts, &[money(day.fees)]].concat()
        });
        let header = ["DAY", "MODEL", "REQUESTS", "INPUT", "OUTPUT", "JOBS", "FEES"];
        text += &format!("\n\n{}", narrow_table(&header, rows, 100));
    }
    if !payouts.is_empty() {
        let rows =
            payouts.iter().map(|it| vec![time(it.time), money(it.amount), it.to.to_string()]);
        text += &format!("\n\n{}", table(&["PAYOUT", "AMOUNT", "TO"], rows));
    }
    text
}
