//! Whether a request fits the budgets. The check and the reservation are one transaction.

use std::{collections::BTreeMap, time::Duration};

use infertab_protocol::Amount;
use rusqlite::Connection;
use tokio::time::{Instant, timeout};

use super::{
    DAY, Entry, Journal, Row,
    database::Durability,
    sql::{Result, Sql, Units},
    unresolved::{UNRESOLVED_FOR, Unresolved},
};
use crate::{routing::LEDGER, store::StoreError};

const DAILY_LIMIT: &str = "the daily limit";
/// Another process's requests end unannounced.
const POLL_FOR_ROOM: Duration = Duration::from_millis(250);

/// A request could take spending past a budget.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "this request could cost {cost} coins, and {left} coins are left of {budget}, which is {limit} coins. Raise it, or send less"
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

impl OverLimit {
    /// Whether it is the day's limit for all, and not a key's.
    pub(crate) fn is_shared(&self) -> bool {
        self.budget == DAILY_LIMIT
    }
}

#[derive(Clone, Copy)]
pub(crate) struct DailyLimit {
    pub(crate) limit: Amount,
    /// Whether the market on the ledger and all the others each have a day's limit of their own.
    pub(crate) ledger_apart: bool,
}

pub(crate) enum Admission<T> {
    Reserved(T),
    /// It would fit if the requests that are running cost nothing.
    Crowded(OverLimit),
    Refused(OverLimit),
}

impl<T> Admission<T> {
    pub(crate) fn map<U>(self, change: impl FnOnce(T) -> U) -> Admission<U> {
        match self {
            Self::Reserved(reserved) => Admission::Reserved(change(reserved)),
            Self::Crowded(over) => Admission::Crowded(over),
            Self::Refused(over) => Admission::Refused(over),
        }
    }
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
    pub(super) fn read(
        db: &Connection,
        key: Option<&str>,
        today_only: bool,
        now: i64,
    ) -> Result<Self> {
        let totals = match today_only {
            true => {
                "SELECT market, seller, fees, signed FROM totals WHERE day >= ?1 AND key = coalesce(?2, key)"
            }
            false => "SELECT market, seller, fees, signed FROM totals WHERE key = ?2",
        };
        let mut sellers = BTreeMap::<_, Standing>::new();
        for (market, seller, Units(fees), Units(signed)) in db.all(totals, (now / DAY, key))? {
            let standing = sellers.entry((market, seller)).or_default();
            standing.fees += fees;
            standing.signed += signed;
        }
        // No request is paid for later than two days after it began, unless its market has noted so.
        let since = if today_only { now / DAY * DAY } else { now - 2 * DAY };
        let held = "SELECT market, seller, state = 'lost', held FROM purchases WHERE state IN ('running', 'lost') AND at >= ? AND key = coalesce(?, key)";
        let mut rows = db.all(held, (since, key))?;
        if !today_only {
            let noted = "SELECT market, seller, 1, held FROM purchases WHERE state IN ('running', 'lost') AND at >= ? AND at < ? AND key = ? AND proof ->> ? IS NOT NULL";
            rows.extend(db.all(noted, (now - UNRESOLVED_FOR, since, key, Unresolved::NOTE))?);
        }
        for (market, seller, is_lost, Units(held)) in rows {
            let standing = sellers.entry((market, seller)).or_default();
            *(if is_lost { &mut standing.fees } else { &mut standing.running }) += held;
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
        self.today().await.map(|today| today.used())
    }

    /// The part of that which the market on the ledger has used.
    pub async fn used_today_on_ledger(&self) -> Result<Amount, StoreError> {
        let mut today = self.today().await?;
        today.0.retain(|(market, _), _| market == LEDGER);
        Ok(today.used())
    }

    async fn today(&self) -> Result<Exposure, StoreError> {
        let now = self.now();
        self.scan(move |db| Exposure::read(db, None, true, now)).await
    }

    /// Reserves `cost`, in budget coins, if the day's limit and the key's allow it. The row goes to
    /// `own`, even if the caller has left, with the least that any budget had left before.
    pub(crate) async fn reserve<T: Send + 'static>(
        &self,
        entry: Entry,
        cost: Amount,
        daily: DailyLimit,
        own: impl FnOnce(Row, Amount) -> T + Send + 'static,
    ) -> Result<Admission<T>, StoreError> {
        let upkeep = self.upkeep();
        let reserve = move |db: &Connection| {
            let seller = (entry.market.clone(), entry.seller.clone());
            Ok(match admit(db, &entry.key, seller, cost, daily, upkeep.now)? {
                Admission::Reserved(room) => {
                    Admission::Reserved((entry.insert(db, upkeep, "running", cost)?, room))
                }
                Admission::Crowded(over) => Admission::Crowded(over),
                Admission::Refused(over) => Admission::Refused(over),
            })
        };
        // Nothing leaves before its promise is synced, and this with it.
        let written = self.database.write(Durability::Written, reserve, |admission| {
            Ok(admission?.map(|(row, room)| own(row, room)))
        });
        written.await
    }

    /// Raises a reservation to `cost`, if the budgets of the day on which it began allow that. One
    /// that was released is made anew.
    pub(crate) async fn grow(
        &self,
        row: Row,
        cost: Amount,
        daily: DailyLimit,
    ) -> Result<Admission<()>, StoreError> {
        self.write(move |db| {
            let hold = |state: &str, held| {
                let update = "UPDATE purchases SET state = ?, held = ? WHERE id = ?";
                db.run(update, (state, Units(held), row.0))
            };
            let find = "SELECT key, market, seller, at, state, held FROM purchases WHERE id = ?";
            let (key, market, seller, at, state, Units(held)): (String, _, _, _, String, _) =
                db.one(find, [row.0])?;
            let (new_state, cost) = match state.as_str() {
                "failed" => ("lost", cost),
                state => (state, cost.max(held)),
            };
            // It is weighed as a new request would be, and does not wait for itself to end.
            hold(&state, Amount::ZERO)?;
            let admission = admit(db, &key, (market, seller), cost, daily, at)?;
            match admission {
                Admission::Reserved(_) => hold(new_state, cost)?,
                _ => hold(&state, held)?,
            };
            Ok(admission.map(drop))
        })
        .await
    }

    /// Whether the budgets of a request that is running have room for `more` beside it.
    pub(crate) async fn fits(
        &self,
        row: Row,
        more: Amount,
        daily: DailyLimit,
    ) -> Result<Admission<()>, StoreError> {
        self.scan(move |db| {
            let find = "SELECT key, market, seller, at FROM purchases WHERE id = ?";
            let (key, market, seller, at): (String, _, _, _) = db.one(find, [row.0])?;
            Ok(admit(db, &key, (market, seller), more, daily, at)?.map(drop))
        })
        .await
    }

    /// Repeats `admit` for up to `patience`, as long as only running requests are in its way.
    pub(crate) async fn wait_for_room<T, F: Future<Output = Result<Admission<T>, StoreError>>>(
        &self,
        patience: Duration,
        admit: impl Fn() -> F,
    ) -> Result<Result<T, OverLimit>, StoreError> {
        let began = Instant::now();
        loop {
            let released = self.released.notified();
            match admit().await? {
                Admission::Reserved(reserved) => return Ok(Ok(reserved)),
                Admission::Crowded(_) if began.elapsed() < patience => {
                    timeout(POLL_FOR_ROOM, released).await.ok();
                }
                Admission::Crowded(over) | Admission::Refused(over) => return Ok(Err(over)),
            }
        }
    }
}

/// Whether `cost` more with a market's seller fits, and the least that any budget has left.
fn admit(
    db: &Connection,
    key: &str,
    seller: (String, String),
    cost: Amount,
    daily: DailyLimit,
    now: i64,
) -> Result<Admission<Amount>> {
    let (in_all, per_day): (Option<Units>, Option<Units>) =
        db.maybe("SELECT budget, daily_limit FROM keys WHERE name = ?", [key])?.unwrap_or_default();
    let mut budgets = vec![(DAILY_LIMIT.into(), daily.limit, None, true)];
    for (name, limit, today_only) in [("budget", in_all, false), ("daily limit", per_day, true)] {
        if let Some(Units(limit)) = limit {
            let name = format!("the {name} of the key `{key}`");
            budgets.push((name, limit, Some(key), today_only));
        }
    }

    let (mut room, mut crowded) = (Amount::MAX, None);
    for (budget, limit, key, today_only) in budgets {
        let mut exposure = Exposure::read(db, key, today_only, now)?;
        if key.is_none() && daily.ledger_apart {
            exposure.0.retain(|(market, _), _| (market == LEDGER) == (seller.0 == LEDGER));
        }
        let over = OverLimit { budget, limit, left: limit - exposure.used(), cost };
        room = room.min(over.left);
        exposure.0.entry(seller.clone()).or_default().fees += cost;
        if exposure.total(false) > limit {
            return Ok(Admission::Refused(over));
        }
        if exposure.total(true) > limit {
            crowded = Some(over);
        }
    }
    Ok(crowded.map_or(Admission::Reserved(room), Admission::Crowded))
}
