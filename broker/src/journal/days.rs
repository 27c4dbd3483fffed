//! Each day's sums, which make a report cheap and let old purchases go.

use std::{collections::BTreeMap, ops::Range};

use infertab_protocol::Amount;
use rusqlite::{Connection, Params};

use super::{
    DAY, Journal,
    sql::{Result, Sql, Units},
};
use crate::store::StoreError;

pub(super) const EVER: Range<i64> = 0..i64::MAX / 2;
/// After this many new purchases, those that are paid are summed and old ones deleted.
const UPKEEP_EVERY: i64 = 64;
/// How many one such turn takes, which is enough to catch up.
const UPKEEP_ROWS: i64 = 4 * UPKEEP_EVERY;
/// How many are summed in one transaction before a report, so that others can write in between.
const REPORT_ROWS: i64 = 20_000;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Group {
    pub(super) day: i64,
    pub(super) key: String,
    pub(super) seller: String,
    pub(super) model: String,
    pub(super) currency: String,
    pub(super) account: String,
    pub(super) is_settlement: bool,
}

#[derive(Default)]
pub(super) struct Sum {
    pub(super) purchases: u64,
    pub(super) input_tokens: u64,
    pub(super) output_tokens: u64,
    pub(super) fee: Amount,
}

type Sums = BTreeMap<Group, Sum>;

/// Adds the rows of `from`, which has the columns of `days`.
fn add(db: &Connection, sums: &mut Sums, from: &str, values: impl Params) -> Result<()> {
    db.each(from, values, |row| {
        let (day, key, seller, model, currency, account, state): (_, _, _, _, _, _, String) =
            row.try_into()?;
        let is_settlement = state == "settled";
        let group = Group { day, key, seller, model, currency, account, is_settlement };
        let sum = sums.entry(group).or_default();
        // A stranger's counts must not make a sum that SQLite cannot hold.
        let plus = |sum: u64, column: usize| {
            let count = row.get::<_, i64>(column)? as u64;
            Ok::<_, rusqlite::Error>(sum.saturating_add(count).min(i64::MAX as u64))
        };
        *sum = Sum {
            purchases: plus(sum.purchases, 7)?,
            input_tokens: plus(sum.input_tokens, 8)?,
            output_tokens: plus(sum.output_tokens, 9)?,
            fee: sum.fee + row.get::<_, Units>(10)?.0,
        };
        Ok(())
    })
}

fn purchases(which: &str) -> String {
    format!(
        "SELECT at / {DAY}, key, seller, model, currency, coalesce(account, ''), state, 1, input_tokens, output_tokens, fee FROM {which}"
    )
}

/// What was paid for the purchases begun `during` these Unix seconds.
pub(super) fn paid(db: &Connection, during: Range<i64>) -> Result<Sums> {
    let first = ((during.start + DAY - 1) / DAY * DAY).min(during.end);
    let (last, mut sums) = ((during.end / DAY * DAY).max(first), Sums::new());
    let summed = "SELECT * FROM days WHERE day >= ? AND day < ?";
    add(db, &mut sums, summed, (first / DAY, last / DAY))?;
    let unsummed = "unsummed CROSS JOIN purchases ON id = purchase WHERE at >= ? AND at < ?";
    add(db, &mut sums, &purchases(unsummed), (first, last))?;
    let part = purchases("purchases WHERE state IN ('paid', 'settled') AND at >= ? AND at < ?");
    add(db, &mut sums, &part, (during.start, first))?;
    add(db, &mut sums, &part, (last, during.end))?;
    Ok(sums)
}

/// Moves up to `most` paid purchases into the sums. True if more may be left.
fn sum_up(db: &Connection, most: i64) -> Result<bool> {
    let (some, mut sums) =
        ("(SELECT purchase FROM unsummed ORDER BY purchase LIMIT ?)", Sums::new());
    add(
        db,
        &mut sums,
        &purchases(&format!("{some} CROSS JOIN purchases ON id = purchase")),
        [most],
    )?;
    let groups: Vec<_> = sums.keys().cloned().collect();
    for group in &groups {
        let Group { day, key, seller, model, currency, account, is_settlement } = group;
        let state = if *is_settlement { "settled" } else { "paid" };
        let earlier = "SELECT * FROM days WHERE (day, key, seller, model, currency, account, state) = (?, ?, ?, ?, ?, ?, ?)";
        add(db, &mut sums, earlier, (day, key, seller, model, currency, account, state))?;
        let Sum { purchases, input_tokens: input, output_tokens: output, fee } = sums[group];
        db.run(
            "REPLACE INTO days VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (
                day,
                key,
                seller,
                model,
                currency,
                account,
                state,
                purchases,
                input,
                output,
                Units(fee),
            ),
        )?;
    }
    Ok(db.run(&format!("DELETE FROM unsummed WHERE purchase IN {some}"), [most])? as i64 == most)
}

/// The time of a new purchase, and what may be deleted by then.
#[derive(Clone, Copy)]
pub(super) struct Upkeep {
    pub(super) now: i64,
    kept_days: Option<u32>,
}

impl Upkeep {
    /// Each new purchase does its share, so the work needs no timer and holds nothing up for long.
    pub(super) fn after(self, db: &Connection, purchase: i64) -> Result<()> {
        if purchase % UPKEEP_EVERY != 0 {
            return Ok(());
        }
        sum_up(db, UPKEEP_ROWS)?;
        let Some(days) = self.kept_days else { return Ok(()) };
        // One that was sent and never paid for stays, as the evidence for a claim on its advance.
        db.run(
            "DELETE FROM purchases WHERE id IN (SELECT id FROM purchases WHERE at < ?
             AND (state IN ('paid', 'settled') OR account IS NULL) AND id NOT IN unsummed LIMIT ?)",
            ((self.now / DAY - i64::from(days)) * DAY, UPKEEP_ROWS),
        )
        .map(drop)
    }
}

impl Journal {
    pub(super) fn upkeep(&self) -> Upkeep {
        Upkeep { now: self.now(), kept_days: self.kept_days }
    }

    /// Catches up on a long history, as after a migration, so that only one report reads it all.
    pub(super) async fn sum_up(&self) -> Result<(), StoreError> {
        let many = "SELECT purchase FROM unsummed LIMIT 1 OFFSET ?";
        if self.read(|db| db.maybe::<(i64,)>(many, [REPORT_ROWS]))?.is_some() {
            while self.write(|db| sum_up(db, REPORT_ROWS)).await? {}
        }
        Ok(())
    }
}
