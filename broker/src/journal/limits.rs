//! Whether a request fits the budgets. The check and the reservation are one transaction.

use std::collections::BTreeMap;

use infertab_protocol::Amount;
use sqlx::{SqliteConnection, query_as};

use super::{DAY, Entry, Journal, Row, amount};
use crate::store::StoreError;

/// A request could take spending past a budget.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "this request could cost {cost} coins, and {left} are left of {budget}, which is {limit}. Lower max_tokens, or raise it"
)]
#[non_exhaustive]
pub struct OverLimit {
    /// Which budget.
    pub budget: String,
    /// Its size.
    pub limit: Amount,
    /// What is neither spent nor reserved of it.
    pub left: Amount,
    /// The most that the request could cost.
    pub cost: Amount,
}

pub(crate) enum Admission {
    /// With the least that any budget had left before it.
    Reserved(Row, Amount),
    /// It would fit if the requests that are running cost nothing.
    Crowded(OverLimit),
    Refused(OverLimit),
}

#[derive(Clone, Copy, Default)]
struct Standing {
    fees: Amount,
    signed: Amount,
    running: Amount,
}

/// What a budget has at stake with each seller, by market and name.
#[derive(Default)]
pub(super) struct Exposure(BTreeMap<(String, String), Standing>);

impl Exposure {
    /// For one key or all, on one day or all.
    pub(super) async fn read(
        db: &mut SqliteConnection,
        key: Option<&str>,
        today_only: bool,
        now: i64,
    ) -> sqlx::Result<Self> {
        let totals = match today_only {
            true => {
                "SELECT market, seller, fees, signed FROM totals WHERE day >= ?1 AND key = coalesce(?2, key)"
            }
            false => "SELECT market, seller, fees, signed FROM totals WHERE key = ?2",
        };
        let mut sellers = BTreeMap::<_, Standing>::new();
        let rows: Vec<(String, String, String, String)> =
            query_as(totals).bind(now / DAY).bind(key).fetch_all(&mut *db).await?;
        for (market, seller, fees, signed) in rows {
            let standing = sellers.entry((market, seller)).or_default();
            standing.fees += amount(&fees)?;
            standing.signed += amount(&signed)?;
        }
        // No request is paid for later than two days after it began.
        let since = if today_only { now / DAY * DAY } else { now - 2 * DAY };
        let rows: Vec<(String, String, String, String)> =
            query_as("SELECT market, seller, state, held FROM purchases WHERE state IN ('running', 'lost') AND at >= ? AND key = coalesce(?, key)")
                .bind(since)
                .bind(key)
                .fetch_all(db)
                .await?;
        for (market, seller, state, held) in rows {
            let standing = sellers.entry((market, seller)).or_default();
            *(if state == "lost" { &mut standing.fees } else { &mut standing.running }) +=
                amount(&held)?;
        }
        Ok(Self(sellers))
    }

    /// A seller can take what was signed even when it never answers, and an advance that it has
    /// not earned pays for its next answers. So each seller counts with the larger of the two.
    fn total(&self, with_running: bool) -> Amount {
        let at_stake = |standing: &Standing| {
            (standing.fees + standing.running * with_running.into()).max(standing.signed)
        };
        self.0.values().map(at_stake).sum()
    }

    pub(super) fn used(&self) -> Amount {
        self.total(true)
    }
}

impl Journal {
    /// What counts against today's limit: fees, advances, and the requests that are running.
    pub async fn used_today(&self) -> Result<Amount, StoreError> {
        let now = self.now();
        self.read(|db| Box::pin(Exposure::read(db, None, true, now)))
            .await
            .map(|today| today.used())
    }

    /// Reserves `cost`, in budget coins, if the day's limit and the key's allow it.
    pub(crate) async fn reserve(
        &self,
        entry: Entry,
        cost: Amount,
        daily_limit: Amount,
    ) -> Result<Admission, StoreError> {
        let now = self.now();
        self.write(move |db| Box::pin(reserve(db, entry, cost, daily_limit, now))).await
    }
}

async fn reserve(
    db: &mut SqliteConnection,
    entry: Entry,
    cost: Amount,
    daily_limit: Amount,
    now: i64,
) -> sqlx::Result<Admission> {
    let key = entry.key.as_str();
    let (in_all, per_day): (Option<String>, Option<String>) =
        query_as("SELECT budget, daily_limit FROM keys WHERE name = ?")
            .bind(key)
            .fetch_optional(&mut *db)
            .await?
            .unwrap_or_default();
    let mut budgets = vec![("the daily limit".into(), daily_limit, None, true)];
    for (name, limit, today_only) in [("budget", in_all, false), ("daily limit", per_day, true)] {
        if let Some(limit) = limit {
            let name = format!("the {name} of the key `{key}`");
            budgets.push((name, amount(&limit)?, Some(key), today_only));
        }
    }

    let (mut room, mut crowded) = (Amount::MAX, None);
    for (budget, limit, key, today_only) in budgets {
        let mut exposure = Exposure::read(db, key, today_only, now).await?;
        let over = OverLimit { budget, limit, left: limit - exposure.used(), cost };
        room = room.min(over.left);
        exposure.0.entry((entry.market.clone(), entry.seller.clone())).or_default().fees += cost;
        if exposure.total(false) > limit {
            return Ok(Admission::Refused(over));
        }
        if exposure.total(true) > limit {
            crowded = Some(over);
        }
    }
    match crowded {
        Some(over) => Ok(Admission::Crowded(over)),
        None => Ok(Admission::Reserved(entry.insert(db, now, "running", cost).await?, room)),
    }
}
