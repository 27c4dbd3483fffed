use std::fs;

use infertab_protocol::{Amount, B256, ChatId};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;
use crate::{journal::sql::Sql, ticket::LONGEST_ANSWER};

const RELEASED: &str = include_str!("../../../formats/tab-1.json");

/// As another process would open it.
fn store(home: &TempDir) -> JournalStore {
    JournalStore::new(home.path().join("journal.db"), home.path())
}

async fn read(store: &dyn Store) -> Value {
    json!(store.open("a").await.unwrap().tab())
}

async fn raise(store: &dyn Store) -> Result<(), StoreError> {
    let mut entry = store.open("a").await?;
    entry.tab().total += Amount::from_units(1);
    entry.commit().await
}

#[tokio::test(flavor = "multi_thread")]
async fn busy_processes_take_turns_and_lose_no_update() {
    let home = tempfile::tempdir().unwrap();
    let stores = [store(&home), store(&home), store(&home)];
    let tasks = stores.iter().cycle().take(24).cloned().map(|store| {
        tokio::spawn(async move {
            for _ in 0..25 {
                raise(&store).await.unwrap();
            }
        })
    });
    futures::future::try_join_all(tasks).await.unwrap();
    assert_eq!(read(&store(&home)).await["total"], "600");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_process_that_is_never_idle_lets_another_in() {
    let home = tempfile::tempdir().unwrap();
    let busy = store(&home);
    raise(&busy).await.unwrap();
    let endless = (0..16).map(async |_| while raise(&busy).await.is_ok() {});
    tokio::select! {
        biased;
        _ = futures::future::join_all(endless) => panic!("a write has failed"),
        raised = async { raise(&store(&home)).await } => raised.unwrap(),
        () = tokio::time::sleep(Duration::from_secs(60)) => panic!("it never got a turn"),
    }
}

#[tokio::test]
async fn any_changes_to_the_tickets_read_back_the_same() {
    let (home, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
    let stores = [store(&home), store(&home)];
    for round in 0..60 {
        let mut entry = stores[round / 7 % 2].open("a").await.unwrap();
        for _ in 0..random.random_range(0..6) {
            let id = ChatId::of_guest(B256::with_last_byte(random.random_range(0..12)));
            let ticket = Ticket { most_input: random.random_range(0..3), ..Ticket::default() };
            match random.random_bool(0.6) {
                true => entry.tab().tickets.insert(id, ticket),
                false => entry.tab().tickets.remove(&id),
            };
        }
        let expected = json!(entry.tab());
        entry.commit().await.unwrap();
        assert_eq!(read(&store(&home)).await, expected);
    }
}

#[tokio::test]
async fn a_file_moves_in_whole_with_its_first_change_and_a_file_store_then_stops() {
    let home = tempfile::tempdir().unwrap();
    fs::write(home.path().join("a.json"), RELEASED).unwrap();
    let (old, new) = (FileStore::new(home.path()), store(&home));
    assert_eq!(read(&new).await, serde_json::from_str::<Value>(RELEASED).unwrap());

    raise(&old).await.unwrap();
    let before = read(&old).await;
    new.open("a").await.unwrap().commit().await.unwrap();
    assert_eq!(read(&store(&home)).await, before);
    assert!(raise(&old).await.unwrap_err().0.contains("has moved into the journal"));
}

#[tokio::test]
async fn what_the_first_release_was_sending_is_asked_about_at_once_after_the_move() {
    let (home, deadline) = (tempfile::tempdir().unwrap(), 600);
    let sent = Ticket {
        body: Some(B256::ZERO),
        lapses_at: deadline + LONGEST_ANSWER,
        ..Ticket::default()
    };
    let by_its_caller = Ticket { lapses_at: deadline, ..Ticket::default() };
    let mut tab = Tab::default();
    for (number, ticket) in [(1, sent), (2, by_its_caller)] {
        tab.tickets.insert(ChatId::of_guest(B256::with_last_byte(number)), ticket);
    }
    fs::write(home.path().join("a.json"), tab.to_json().unwrap()).unwrap();
    raise(&store(&home)).await.unwrap();

    let mut entry = store(&home).open("a").await.unwrap();
    let moved = entry.tab().tickets.values().map(|ticket| (ticket.is_due(1), ticket.deadline));
    assert_eq!(moved.collect::<Vec<_>>(), [(true, deadline), (false, 0)]);
}

#[tokio::test]
async fn a_move_that_was_cut_short_begins_again_from_the_file() {
    let home = tempfile::tempdir().unwrap();
    fs::write(home.path().join("a.json"), RELEASED).unwrap();
    // The rows are then written, and the file cannot be replaced.
    fs::create_dir(home.path().join("a.draft")).unwrap();
    let (old, new) = (FileStore::new(home.path()), store(&home));
    assert!(raise(&new).await.is_err() && raise(&new).await.is_err());
    fs::remove_dir(home.path().join("a.draft")).unwrap();

    for _ in 0..5 {
        raise(&old).await.unwrap();
    }
    raise(&new).await.unwrap();
    assert_eq!(read(&store(&home)).await["total"], "563000000000006");
}

#[tokio::test]
async fn a_write_that_fails_takes_its_record_and_the_writes_that_rest_on_it_along() {
    let home = tempfile::tempdir().unwrap();
    let journal = Journal::open(home.path().join("journal.db")).await.unwrap();
    let store = journal.store(home.path());
    raise(&store).await.unwrap();

    // The writer is held up, so that both are queued before either is written.
    let (resume, held_up) = std::sync::mpsc::channel::<()>();
    journal.database.submit(Durability::Written, move |_| Ok(held_up.recv()), drop);
    let mut entry = store.open("a").await.unwrap();
    entry.tab().total += Amount::from_units(10);
    let alongside = entry.alongside().unwrap();
    alongside.add(|db| db.run("INSERT INTO dropped VALUES ('a', 0, '')", ()), drop);
    alongside.add(|db| db.run("INSERT INTO nowhere VALUES (1)", ()), drop);
    let (first, second, ()) =
        tokio::join!(biased; entry.commit(), raise(&store), async { drop(resume) });
    assert!(first.is_err() && second.is_err() && journal.dropped().await.unwrap().is_empty());

    raise(&store).await.unwrap();
    assert_eq!(read(&self::store(&home)).await["total"], "2");
}
