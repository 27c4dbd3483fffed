use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use infertab_protocol::{Amount, Clock, Proof, Usage};

use super::{limits::Admission, sql::Sql, *};
use crate::store::{Store, StoreError};

#[derive(Debug, Default)]
struct Calendar(AtomicU64);

impl Clock for Calendar {
    fn now(&self) -> u64 {
        self.0.load(SeqCst)
    }
}

fn units(units: u128) -> Amount {
    Amount::from_units(units)
}

const DAILY: DailyLimit = DailyLimit { limit: Amount::from_units(100), ledger_apart: false };

async fn reserve(
    journal: &Journal,
    key: &str,
    seller: &str,
    cost: u128,
) -> Result<Row, &'static str> {
    let [key, market, seller, service, model, currency] =
        [key, "m", seller, "s", "m", "c"].map(String::from);
    let entry = Entry { key, market, seller, service, model, currency, worth: Amount::COIN * 2 };
    match journal.reserve(entry, units(cost), DAILY, |row, _| row).await.unwrap() {
        Admission::Reserved(row) => Ok(row),
        Admission::Crowded(_) => Err("crowded"),
        Admission::Refused(_) => Err("refused"),
    }
}

fn bill(fee: u128) -> Bill {
    Bill { fee: units(fee), ..Bill::default() }
}

#[tokio::test]
async fn a_day_starts_over_at_midnight_and_a_keys_budget_does_not() {
    let calendar = Arc::new(Calendar::default());
    let journal = Journal::in_memory().await.unwrap().clock(calendar.clone());
    journal.add_key("app", Some(units(150)), None).await.unwrap();
    calendar.0.store(DAY as u64 - 1, SeqCst);
    let late = reserve(&journal, "app", "a", 100).await.unwrap();
    assert_eq!(reserve(&journal, "", "a", 1).await.err(), Some("crowded"));

    calendar.0.store(DAY as u64, SeqCst);
    for _ in 0..2 {
        journal.pay(late, bill(45)).await.unwrap();
    }
    assert_eq!(journal.used_today().await.unwrap(), units(0));
    assert_eq!(reserve(&journal, "app", "a", 61).await.err(), Some("refused"));
    reserve(&journal, "app", "a", 60).await.unwrap();
    let spent = journal.spending(&[Dimension::Day], 0..u64::MAX).await.unwrap();
    assert_eq!(
        (spent[0].group[0].as_str(), spent[0].fee, spent.len()),
        ("1970-01-01", units(45), 1)
    );
}

#[tokio::test]
async fn an_unearned_advance_counts_everywhere_but_with_its_own_seller() {
    let journal = Journal::in_memory().await.unwrap();
    let failed = reserve(&journal, "", "a", 80).await.unwrap();
    journal.promise(failed, Promise { amount: units(40), ..Promise::default() }).await.unwrap();
    journal.give_up(failed, false, ());
    assert_eq!(reserve(&journal, "", "b", 21).await.err(), Some("refused"));

    let lost = reserve(&journal, "", "a", 100).await.unwrap();
    journal.give_up(lost, true, ());
    assert_eq!(reserve(&journal, "", "a", 1).await.err(), Some("refused"));
    journal.pay(lost, bill(5)).await.unwrap();
    assert_eq!(journal.used_today().await.unwrap(), units(80));
}

#[tokio::test]
async fn an_unresolved_payment_stays_in_a_keys_budget_and_is_resolved_once() {
    let calendar = Arc::new(Calendar::default());
    let journal = Journal::in_memory().await.unwrap().clock(calendar.clone());
    journal.add_key("app", Some(units(100)), None).await.unwrap();
    let (row, proof) = (
        reserve(&journal, "app", "a", 80).await.unwrap(),
        serde_json::json!({Unresolved::NOTE: {}}),
    );
    journal.promise(row, Promise { proof, ..Promise::default() }).await.unwrap();
    calendar.0.store(10 * DAY as u64, SeqCst);
    assert_eq!(reserve(&journal, "app", "b", 21).await.err(), Some("refused"));

    let open = journal.unresolved("c").await.unwrap().remove(0);
    for is_first in [true, false] {
        assert_eq!(journal.resolve(&open, Some(bill(15))).await.unwrap(), is_first);
    }
    assert_eq!(reserve(&journal, "app", "b", 71).await.err(), Some("refused"));
    reserve(&journal, "app", "b", 70).await.unwrap();
}

#[tokio::test]
async fn a_reservation_grows_within_the_day_and_waits_only_for_others() {
    let journal = Journal::in_memory().await.unwrap();
    let row = reserve(&journal, "", "a", 30).await.unwrap();
    reserve(&journal, "", "b", 20).await.unwrap();
    let grow = async |cost| journal.grow(row, units(cost), DAILY).await.unwrap();
    assert!(matches!(grow(80).await, Admission::Reserved(())));
    assert!(matches!(grow(81).await, Admission::Crowded(_)));
    assert!(matches!(grow(101).await, Admission::Refused(_)));
    assert!(matches!(grow(10).await, Admission::Reserved(())));
    assert_eq!(journal.used_today().await.unwrap(), units(100));
}

async fn stored(sql: &'static str) -> (Result<Journal, StoreError>, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("journal.db");
    rusqlite::Connection::open(&path).unwrap().execute_batch(sql).unwrap();
    (Journal::open(path).await, folder)
}

#[tokio::test]
async fn a_journal_of_format_1_opens_whole() {
    let (journal, _folder) = stored(include_str!("../../formats/journal-1.sql")).await;
    let journal = journal.unwrap();
    let spent = journal.spending(&[Dimension::Key], 0..u64::MAX).await.unwrap().remove(0);
    let key = journal.keys().await.unwrap().remove(0);
    assert_eq!((spent.group, spent.requests), (vec![key.name], 1));
    assert_eq!((key.budget, key.used), (Some(Amount::COIN), spent.fee));
    assert_eq!(journal.dropped().await.unwrap().len(), 1);
    let mut proofs = Vec::new();
    journal.export(0..u64::MAX, |exported| proofs.push(exported.proof)).await.unwrap();
    let proof: Proof = serde_json::from_value(proofs.remove(0)).unwrap();
    assert_eq!((proof.check(), proof.receipt.message.fee), (Ok(()), spent.fee));
}

#[tokio::test]
async fn a_journal_of_format_2_opens_whole() {
    let (journal, folder) = stored(include_str!("../../formats/journal-2.sql")).await;
    let (journal, mut proofs) = (journal.unwrap(), Vec::new());
    let spent = journal.spending(&[], 0..u64::MAX).await.unwrap().remove(0);
    assert_eq!((spent.requests, spent.fee), (2, "0.000132".parse().unwrap()));
    journal.export(0..u64::MAX, |exported| proofs.push(exported.proof)).await.unwrap();
    let check = |proof| serde_json::from_value::<Proof>(proof).unwrap().check();
    assert_eq!(proofs.into_iter().map(check).collect::<Vec<_>>(), [Ok(()), Ok(())]);

    let (key,) = journal.read(|db| db.one::<(String,)>("SELECT key FROM tabs", ())).unwrap();
    let mut entry = journal.store(folder.path()).open(&key).await.unwrap();
    assert_eq!((entry.tab().accepted, entry.tab().tickets.len()), (spent.fee, 3));
}

#[tokio::test]
async fn a_later_format_is_refused() {
    let error = stored("PRAGMA user_version = 99").await.0.err().unwrap().to_string();
    assert!(error.contains("format 99") && error.contains("Upgrade"), "{error}");
}

#[tokio::test]
async fn a_process_of_format_1_that_runs_on_loses_no_record() {
    let (journal, folder) = stored(include_str!("../../formats/journal-1.sql")).await;
    let released = rusqlite::Connection::open(folder.path().join("journal.db")).unwrap();
    let its_statements = "INSERT INTO purchases (at, key, market, seller, service, model, currency, worth, state, held)
        VALUES (9, '', 'm', 'a', 's', 'm', 'c', '1', 'running', '7');
        UPDATE purchases SET state = 'paid', fee = '5', proof = json_patch(proof, '{\"b\":1}') WHERE at = 9";
    released.execute_batch(its_statements).unwrap();
    let (journal, mut proofs) = (journal.unwrap(), Vec::new());
    journal.export(0..10, |exported| proofs.push(exported.proof)).await.unwrap();
    assert_eq!(proofs, [serde_json::json!({"b": 1})]);
    assert_eq!(journal.spending(&[], 0..DAY as u64).await.unwrap()[0].fee, units(5));
}

#[tokio::test]
async fn old_purchases_go_and_their_sums_stay() {
    let calendar = Arc::new(Calendar::default());
    let journal = Journal::in_memory().await.unwrap().clock(calendar.clone()).keep_days(3);
    journal.add_key("app", None, None).await.unwrap();
    let unanswered = reserve(&journal, "", "a", 0).await.unwrap();
    journal
        .promise(unanswered, Promise { account: "me".into(), ..Promise::default() })
        .await
        .unwrap();
    for number in 0..800 {
        calendar.0.store(number * DAY as u64 / 80, SeqCst);
        let usage = Usage { input_tokens: 2, ..Usage::default() };
        let row = reserve(&journal, "app", "a", 0).await.unwrap();
        journal.pay(row, Bill { usage, ..bill(u128::from(number % 2)) }).await.unwrap();
    }
    let oldest = "SELECT min(at) / 86400, count(*) FROM purchases WHERE state = 'paid'";
    assert_eq!(journal.read(|db| db.one::<(i64, i64)>(oldest, ())).unwrap(), (6, 320));
    assert!(
        journal.read(|db| db.one::<(i64,)>("SELECT 1 FROM purchases WHERE at = 0", ())).is_ok()
    );

    let (day, hour) = (DAY as u64, 3600);
    for (during, requests) in [
        (0..u64::MAX, 800),
        (day..3 * day, 160),
        (7 * day + 12 * hour..9 * day + 6 * hour, 140),
        (9 * day + 6 * hour..9 * day + 12 * hour, 20),
    ] {
        let spent = journal.spending(&[], during).await.unwrap().remove(0);
        let fee = units(u128::from(requests) / 2);
        assert_eq!((spent.requests, spent.input_tokens, spent.fee), (requests, requests * 2, fee));
    }
    assert_eq!(journal.keys().await.unwrap()[0].used, units(800));
}

#[tokio::test]
async fn a_change_that_fails_leaves_nothing_and_harms_no_other() {
    let journal = Journal::in_memory().await.unwrap();
    let add = "INSERT INTO dropped VALUES (?, 0, '')";
    let (first, failed, panicked, last) = tokio::join!(
        journal.write(move |db| db.run(add, ["a"])),
        journal.write(move |db| db.run(add, ["b"]).and_then(|_| db.run(add, ["a"]))),
        journal.note::<u8, ()>("n".into(), |_| panic!("a market's bug")),
        journal.write(move |db| db.run(add, ["c"])),
    );
    assert!(first.is_ok() && failed.is_err() && panicked.is_err() && last.is_ok());
    let sellers = journal.dropped().await.unwrap().into_iter().map(|dropped| dropped.seller);
    assert_eq!(sellers.collect::<Vec<_>>(), ["a", "c"]);
}

#[tokio::test]
async fn a_statement_is_planned_once_whatever_is_bound_to_it() {
    let journal = Journal::in_memory().await.unwrap();
    let replanned = journal.write(|db| {
        let some = "SELECT id FROM purchases LIMIT ?";
        (1..4).try_for_each(|most| db.all::<(i64,)>(some, [most]).map(drop))?;
        Ok(db.prepare_cached(some)?.get_status(rusqlite::StatementStatus::RePrepare))
    });
    assert_eq!(replanned.await.unwrap(), 0);
}
