//! Spending by group, as a table, JSON or CSV.

use std::{collections::BTreeMap, ops::Range, time::Duration};

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use infertab_broker::journal::{Dimension, Journal, Spending};
use infertab_markets::{OpenPayment, lightning::SAT};
use infertab_protocol::{Amount, text::one_line};
use serde_json::{Value, json};

use super::{reconcile, tuning};
use crate::{
    commands::nostr::note_open,
    output::{Output, currency_with_id, note, table},
    settings::Settings,
};

#[derive(Args)]
pub(super) struct Report {
    /// What to group by
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "day,model,provider,key",
        ignore_case = true
    )]
    by: Vec<Column>,
    /// Print CSV, with fees as decimals
    #[arg(long)]
    csv: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Column {
    Day,
    Model,
    Provider,
    Key,
}

impl Column {
    fn meaning(self) -> (&'static str, Dimension) {
        match self {
            Self::Day => ("day", Dimension::Day),
            Self::Model => ("model", Dimension::Model),
            Self::Provider => ("provider", Dimension::Provider),
            Self::Key => ("key", Dimension::Key),
        }
    }
}

/// Lightning payments that have ended unseen belong in the report. It does not wait long for them.
async fn open_payments(settings: &Settings, journal: &Journal) -> Vec<OpenPayment> {
    let look_up = async {
        journal.unresolved(SAT).await.ok()?.first()?;
        settings.nostr_buyer(journal.clone()).ok()?.look_up_payments().await.ok()
    };
    tokio::time::timeout(Duration::from_secs(10), look_up).await.ok().flatten().unwrap_or_default()
}

impl Report {
    pub(super) async fn run(
        self,
        settings: &Settings,
        during: Range<u64>,
        output: Output,
    ) -> Result<()> {
        ensure!(!(self.csv && output.json), "give --csv or --json, not both");
        let (names, by): (Vec<_>, Vec<_>) = self.by.iter().map(|column| column.meaning()).unzip();
        let journal = settings.journal().await?;
        let open = open_payments(settings, &journal).await;
        let mut groups = journal.spending(&by, during.clone()).await?;
        let (jobs, flagged) = tokio::join!(
            tuning::add_jobs(settings, &by, &during, &mut groups),
            reconcile::flagged(settings, &journal)
        );

        let rows: Vec<Value> = groups.iter().map(|group| document(&names, group)).collect();
        let mut totals = BTreeMap::<_, Amount>::new();
        groups
            .iter()
            .for_each(|group| *totals.entry(group.currency.as_str()).or_default() += group.fee);
        let text = if self.csv { csv(&names, &groups)? } else { summary(&names, &groups, &totals) };
        output.result(
            &json!({"rows": rows, "totals": totals, "overclaimed": flagged.as_ref().ok()}),
            text,
        );
        note_open(&open);
        if let (Err(error), true) = (jobs, settings.network().is_ok() && settings.keys.has_wallet())
        {
            note(format!("Fine-tuning is left out: {}", one_line(&error.to_string())));
        }
        match flagged {
            Ok(flagged) => flagged.iter().for_each(|line| note(reconcile::warning(line))),
            Err(_) if groups.is_empty() => {}
            Err(error) => note(format!(
                "Claims were not compared with receipts: {}",
                one_line(&error.to_string())
            )),
        }
        Ok(())
    }
}

fn document(names: &[&str], group: &Spending) -> Value {
    let mut row = json!({
        "requests": group.requests, "inputTokens": group.input_tokens,
        "outputTokens": group.output_tokens, "fee": group.fee, "currency": group.currency,
    });
    names.iter().zip(&group.group).for_each(|(name, value)| row[name] = json!(value));
    row
}

fn cells(group: &Spending) -> Vec<String> {
    let counts =
        [group.requests, group.input_tokens, group.output_tokens].map(|count| count.to_string());
    [&group.group[..], &counts, &[group.fee.to_string(), group.currency.clone()]].concat()
}

fn summary(names: &[&str], groups: &[Spending], totals: &BTreeMap<&str, Amount>) -> String {
    if groups.is_empty() {
        return "Nothing was spent.".into();
    }
    let mut header: Vec<_> = names.iter().map(|name| name.to_uppercase()).collect();
    header.extend(["REQUESTS", "INPUT", "OUTPUT", "FEE"].map(String::from));
    let rows = groups.iter().map(|group| {
        let fee = currency_with_id(&group.currency).show(group.fee);
        [&cells(group)[..header.len() - 1], &[fee]].concat()
    });
    let total = |(currency, fee): (&&str, &Amount)| currency_with_id(currency).show(*fee);
    let totals: Vec<_> = totals.iter().map(total).collect();
    let header: Vec<_> = header.iter().map(String::as_str).collect();
    format!("{}\n\nPaid {} in all.", table(&header, rows), totals.join(" and "))
}

fn csv(names: &[&str], groups: &[Spending]) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(names.iter().chain(&[
        "requests",
        "input_tokens",
        "output_tokens",
        "fee",
        "currency",
    ]))?;
    for group in groups {
        writer.write_record(cells(group).iter().map(|cell| inert(cell)))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

/// A spreadsheet runs a cell that starts like a formula. Where it splits on semicolons it ignores
/// our quotes, so each part after one could start a cell too.
fn inert(cell: &str) -> String {
    let guard = |part: &str| {
        let start = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        let runs = start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        format!("{}{part}", if runs { "'" } else { "" })
    };
    one_line(cell).split(';').map(guard).collect::<Vec<_>>().join(";")
}

#[test]
fn no_cell_starts_a_formula() {
    for (cell, written) in [
        ("=1+1", "'=1+1"),
        ("\t@SUM(A1)", "' @SUM(A1)"),
        ("\r-2", "'-2"),
        ("a\n+b", "a +b"),
        ("x;=1;\"＝2", "x;'=1;'\"＝2"),
        ("llama-3, 8B", "llama-3, 8B"),
    ] {
        assert_eq!(inert(cell), written);
    }
}
