//! Claims on the chain, checked against the journal.

use std::collections::BTreeMap;

use infertab_bindings::Chain;
use infertab_protocol::{Address, Amount, Grant};
use serde::Serialize;

use super::{
    Journal, days,
    ledger::account,
    sql::{Sql, Units},
};
use crate::Error;

const GRANTS_PER_CALL: usize = 100;

/// One provider's claims on this device's grants, beside what the journal shows for them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Reconciled {
    /// The wallet that paid.
    pub user: Address,
    /// The provider.
    pub provider: Address,
    /// What it has taken on chain.
    pub claimed: Amount,
    /// The fees of its verified receipts.
    pub receipts: Amount,
    /// What was paid to it by hand, or before the journal began.
    pub settled: Amount,
    /// The requests that it was sent and that have no verified receipt.
    pub unanswered: u64,
    /// What it has claimed beyond receipts and settlements.
    pub excess: Amount,
}

impl Journal {
    /// Compares what each provider has claimed on `chain` with its receipts. It needs no wallet.
    pub async fn reconcile(&self, chain: &Chain) -> Result<Vec<Reconciled>, Error> {
        let all = self.scan(|db| db.all("SELECT account, message, earlier FROM grants", ()));
        let all: Vec<(String, String, Units)> = all.await?;
        let mut pairs = BTreeMap::<_, (Reconciled, Vec<Grant>)>::new();
        for (payer, message, Units(earlier)) in all {
            let grant: Grant =
                serde_json::from_str(&message).map_err(|error| self.database.failure(error))?;
            if payer == account(chain.domain(), grant.user) {
                let (line, grants) = pairs.entry((payer, grant.provider.to_string())).or_default();
                (line.user, line.provider) = (grant.user, grant.provider);
                line.settled += earlier;
                grants.push(grant);
            }
        }
        // The chain is read first, so that a claim for a request that ends meanwhile is no excess.
        for (line, grants) in pairs.values_mut() {
            for grants in grants.chunks(GRANTS_PER_CALL) {
                let standing = chain.standing(line.user, line.provider, grants, None).await?;
                line.claimed += standing.grants.iter().map(|state| state.claimed).sum();
            }
        }
        self.sum_up().await?;
        let unanswered = "SELECT account, seller, count(*) FROM purchases
            WHERE state NOT IN ('paid', 'settled') AND account != '' GROUP BY account, seller";
        let read = self.scan(move |db| Ok((days::paid(db, days::EVER)?, db.all(unanswered, ())?)));
        let (paid, unanswered) = read.await?;
        for (group, sum) in paid {
            if let Some((line, _)) = pairs.get_mut(&(group.account, group.seller)) {
                *(if group.is_settlement { &mut line.settled } else { &mut line.receipts }) +=
                    sum.fee;
            }
        }
        for (payer, seller, count) in unanswered {
            pairs.entry((payer, seller)).and_modify(|(line, _)| line.unanswered = count);
        }
        Ok(pairs
            .into_values()
            .map(|(line, _)| Reconciled {
                excess: line.claimed - line.receipts - line.settled,
                ..line
            })
            .collect())
    }
}
