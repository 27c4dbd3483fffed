//! What is on offer in every market, and who is up.

mod reading;
mod table;

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use futures::StreamExt;
use infertab_markets::dvmcp;
use infertab_protocol::text::one_line;
use serde_json::{Value, json};

use self::reading::Found;
pub(super) use self::table::{list, proof, table_of};
use crate::{
    output::{Output, waiting},
    settings::{MARKETS, Settings},
};

/// For asking all providers. Those that are not reached by then are shown as not known.
const ASKING_TIME: Duration = Duration::from_secs(8);
const ASKED_TOGETHER: usize = 64;

#[derive(Args)]
pub(crate) struct Services {
    /// Show only those with each of these in their model, name or provider
    #[arg(value_name = "WORD")]
    words: Vec<String>,
    /// Show only this market
    #[arg(long, value_name = "NAME", value_parser = [&MARKETS[..], &[dvmcp::MARKET]].concat())]
    market: Option<String>,
    /// Show only those that answer now
    #[arg(long, conflicts_with = "no_probe")]
    up: bool,
    /// Contact no provider, so that none sees your network address
    #[arg(long)]
    no_probe: bool,
    /// Show each service's credit, URL and stated weights too, in lines of any length
    #[arg(long)]
    wide: bool,
}

impl Services {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<()> {
        let reading = reading::all(settings, !self.no_probe);
        let mut found = waiting("Reading the services", reading).await?;
        let listed = found.len();
        found.retain(|one| self.matches(one));
        if !self.no_probe {
            let asking =
                futures::stream::iter(&mut found).for_each_concurrent(ASKED_TOGETHER, Found::ask);
            waiting("Asking who is up", tokio::time::timeout(ASKING_TIME, asking)).await.ok();
        }
        found.retain(|one| !self.up || one.row.is_up == Some(true));
        let documents: Vec<_> = found.iter().map(document).collect();
        let rows: Vec<_> = found.into_iter().map(|one| one.row).collect();
        let text = match self.wide {
            _ if rows.is_empty() && listed > 0 => format!("None of the {listed} services matches."),
            true => table::wide(&rows),
            false => table::by_seller(rows),
        };
        output.result(&documents, text);
        Ok(())
    }

    fn matches(&self, found: &Found) -> bool {
        let (listing, offer) = (&found.row.listing, &found.row.listing.offer);
        let text = format!("{} {} {}", offer.model, offer.name, listing.seller).to_lowercase();
        self.market.as_ref().is_none_or(|market| market == listing.market)
            && self.words.iter().all(|word| text.contains(&word.to_lowercase()))
    }
}

fn document(Found { row, more, problem, .. }: &Found) -> Value {
    let mut document = json!(row.listing);
    for (name, value) in more.as_object().into_iter().flatten() {
        document[name] = value.clone();
    }
    (document["up"], document["contextLength"]) = (json!(row.is_up), json!(row.context));
    document["statement"] = json!(row.statement);
    document["problem"] = json!(problem.as_deref().map(one_line));
    document
}
