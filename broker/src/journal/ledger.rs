//! The journal's side of infertab's own ledger: vouchers going in, and claims checked against them.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use infertab_bindings::Chain;
use infertab_protocol::{Address, Amount, ChatId, Domain, Grant, Outcome};
use serde::Serialize;
use serde_json::json;
use sqlx::{SqliteConnection, query, query_as, query_scalar};

use super::{Bill, DAY, Entry, Journal, Promise, Row, amount, text};
use crate::{
    Error,
    inference::{Reason, Signing, Witness},
    routing::{LEDGER, currency_of_chain},
    store::StoreError,
};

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

/// A voucher, ready to be written.
struct Written {
    entry: Entry,
    promise: Promise,
    grant: Grant,
    earlier: Amount,
    bill: Option<(&'static str, Bill)>,
}

fn account(domain: &Domain, user: Address) -> String {
    format!("{}-{:x}-{user:x}", domain.chain_id(), domain.contract())
}

impl Written {
    fn of(signing: &Signing<'_>) -> Self {
        let Signing { domain, grant, .. } = *signing;
        let mut promise = Promise {
            account: account(domain, grant.user),
            amount: signing.raised,
            ..Promise::default()
        };
        let bill = match signing.reason {
            Reason::Request(header) => {
                promise.request = header.chat_id().to_string();
                promise.proof = json!({"chainId": domain.chain_id(), "contract": domain.contract(), "header": header});
                None
            }
            Reason::Extension(id) => {
                promise.request = id.to_string();
                None
            }
            Reason::Receipt { id, receipt, due } => {
                promise.request = id.to_string();
                let bill = Bill {
                    fee: due,
                    usage: receipt.message.usage,
                    complete: receipt.message.outcome == Outcome::Completed,
                    proof: json!({"signer": receipt.signer(domain), "receipt": receipt}),
                };
                Some(("paid", bill))
            }
            Reason::Settlement(fee) => Some(("settled", Bill { fee, ..Bill::default() })),
        };
        let entry = Entry {
            key: String::new(),
            market: LEDGER.into(),
            seller: grant.provider.to_string(),
            service: signing.service.into(),
            model: signing.model.into(),
            currency: currency_of_chain(domain.chain_id()),
            worth: Amount::COIN,
        };
        Self { entry, promise, grant, earlier: signing.accepted, bill }
    }

    async fn write(
        self,
        db: &mut SqliteConnection,
        reserved: Option<Row>,
        now: i64,
    ) -> sqlx::Result<(Row, Option<Bill>)> {
        query("INSERT OR IGNORE INTO grants VALUES (?, ?, ?, ?)")
            .bind(&self.promise.account)
            .bind(self.grant.id().to_string())
            .bind(json!(self.grant).to_string())
            .bind(text(self.earlier))
            .execute(&mut *db)
            .await?;
        let begun = query_scalar("SELECT id FROM purchases WHERE request = ?")
            .bind(&self.promise.request)
            .fetch_optional(&mut *db)
            .await?;
        let row = match (begun.map(Row), reserved.filter(|_| self.bill.is_none())) {
            (Some(row), _) | (None, Some(row)) => row,
            (None, None) => self.entry.insert(db, now, "open", Amount::ZERO).await?,
        };
        match begun {
            Some(_) => row.count(db, Amount::ZERO, self.promise.amount).await?,
            None => row.promise(db, &self.promise).await?,
        }
        let Some((state, bill)) = self.bill else { return Ok((row, None)) };
        row.pay(db, state, &bill).await?;
        Ok((row, Some(bill)))
    }
}

#[async_trait::async_trait]
impl Witness for Journal {
    async fn signing(&self, signing: Signing<'_>) -> Result<(), StoreError> {
        self.voucher(&signing, None).await.map(drop)
    }

    async fn release(&self, id: ChatId) -> Result<(), StoreError> {
        let end = query("UPDATE purchases SET state = 'failed' WHERE request = ? AND state IN ('running', 'lost')")
            .bind(id.to_string());
        self.write(move |db| Box::pin(end.execute(db))).await?;
        self.released.notify_waiters();
        Ok(())
    }
}

impl Journal {
    /// Writes a voucher down. It returns the bill when the voucher pays for the `reserved` row.
    pub(crate) async fn voucher(
        &self,
        signing: &Signing<'_>,
        reserved: Option<Row>,
    ) -> Result<Option<Bill>, StoreError> {
        let (written, now) = (Written::of(signing), self.now());
        let (row, bill) = self.write(move |db| Box::pin(written.write(db, reserved, now))).await?;
        Ok(bill.filter(|_| reserved.is_some_and(|reserved| reserved.0 == row.0)))
    }

    /// The row of a request that began today, and no longer counts in the budgets.
    pub(crate) async fn released_today(&self, id: ChatId) -> Result<Option<Row>, StoreError> {
        let find = query_scalar(
            "SELECT id FROM purchases WHERE request = ? AND state = 'failed' AND at >= ?",
        )
        .bind(id.to_string())
        .bind(self.now() / DAY * DAY);
        Ok(self.read(|db| Box::pin(find.fetch_optional(db))).await?.map(Row))
    }

    /// The requests on the ledger that hold room in the budgets, by provider.
    pub(crate) async fn held(&self) -> Result<BTreeMap<Address, Vec<ChatId>>, StoreError> {
        let find = query_as::<_, (String, String)>("SELECT seller, request FROM purchases WHERE state IN ('running', 'lost') AND at >= ? AND request LIKE 'chatcmpl-%'")
            .bind(self.now() - 2 * DAY);
        let mut held = BTreeMap::<_, Vec<_>>::new();
        for (seller, request) in self.read(|db| Box::pin(find.fetch_all(db))).await? {
            if let (Ok(provider), Ok(id)) = (seller.parse(), request.parse()) {
                held.entry(provider).or_default().push(id);
            }
        }
        Ok(held)
    }

    /// Compares what each provider has claimed on `chain` with its receipts. It needs no wallet.
    pub async fn reconcile(&self, chain: &Chain) -> Result<Vec<Reconciled>, Error> {
        let all =
            query_as::<_, (String, String, String)>("SELECT account, message, earlier FROM grants");
        let mut pairs = BTreeMap::<_, (Reconciled, Vec<Grant>)>::new();
        for (payer, message, earlier) in self.read(|db| Box::pin(all.fetch_all(db))).await? {
            let grant: Grant =
                serde_json::from_str(&message).map_err(|error| self.failure(error))?;
            if payer == account(chain.domain(), grant.user) {
                let (line, grants) = pairs.entry((payer, grant.provider.to_string())).or_default();
                (line.user, line.provider) = (grant.user, grant.provider);
                line.settled += amount(&earlier).map_err(|error| self.failure(error))?;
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
        let sent = query_as::<_, (String, String, String, String)>(
            "SELECT account, seller, state, fee FROM purchases WHERE account != ''",
        );
        let tally = self.read(|db| {
            Box::pin(async move {
                let mut rows = sent.fetch(db);
                while let Some((payer, seller, state, fee)) = rows.try_next().await? {
                    match (pairs.get_mut(&(payer, seller)), state.as_str()) {
                        (Some((line, _)), "paid") => line.receipts += amount(&fee)?,
                        (Some((line, _)), "settled") => line.settled += amount(&fee)?,
                        (Some((line, _)), _) => line.unanswered += 1,
                        (None, _) => {}
                    }
                }
                Ok(pairs)
            })
        });
        let lines = tally.await?.into_values().map(|(line, _)| line);
        Ok(lines
            .map(|line| Reconciled { excess: line.claimed - line.receipts - line.settled, ..line })
            .collect())
    }
}
