//! A provider's reports, backups, the move to PostgreSQL, and retiring.

use std::fs;

use infertab_broker::tuning::Stage;
use infertab_protocol::{Amount, FaultCode};
use serde_json::{Value, json};

use crate::support::*;

const DAY: u64 = 86_400;
const STATUS_OF_A_WEEK: [&str; 4] = ["provider", "status", "--days", "7"];

#[tokio::test]
async fn status_shows_days_models_gas_and_payouts_and_withdraw_what_is_left() {
    let mut world = World::idle_workshop("").await;
    let before = world.anvil.rpc.balance(world.provider).await.unwrap();
    world.restart().await;
    let (user, cli) = (world.customer(1).await, Cli::of_seller(&world));
    world.buy(&user).await;
    let job = world.job(&user, "ok a").await;
    world.collect(&user, job).await;
    world.reaches(job, Stage::Paid).await;
    eventually("the job is closed", async || world.status().await.open_jobs == 0).await;
    cli.json(&["provider", "claim"]).await;
    world.pass(DAY).await;
    world.caught_up().await;
    world.buy(&user).await;
    world.buy(&user).await;

    let (payee, left) = (key(9).address().to_string(), world.status().await.claimable);
    let claimed = world.earnings().await + JOB_FEE;
    assert!(left > Amount::ZERO);
    let rest = format!("{left} coins more is signed for and still claimable");
    cli.run(&["provider", "withdraw", "--to", &payee]).await.says(&[&rest]);

    let plain = cli.json(&["provider", "status"]).await;
    let nested =
        plain.as_object().unwrap().iter().filter(|(_, it)| it.is_object() || it.is_array());
    assert_eq!(nested.map(|(name, _)| name).collect::<Vec<_>>(), ["services"]);

    let history = cli.json(&STATUS_OF_A_WEEK).await["history"].take();
    let column = |list: &str, name: &str| -> Value {
        history[list].as_array().unwrap().iter().map(|row| row[name].clone()).collect()
    };
    assert_eq!(column("sales", "model"), json!(["base", "test", "test"]));
    assert_eq!(column("sales", "fees"), json!([JOB_FEE, FEE, FEE * 2]));
    assert_eq!(column("sales", "outputTokens"), json!([0, 4, 8]));
    let paid_out: Vec<Amount> = serde_json::from_value(column("payouts", "amount")).unwrap();
    assert_eq!(paid_out.into_iter().sum::<Amount>(), claimed);
    assert_eq!(world.anvil.rpc.balance(key(9).address()).await.unwrap(), claimed);
    let burnt = before - world.anvil.rpc.balance(world.provider).await.unwrap();
    assert_eq!(history["gasSpent"], json!(burnt));
    cli.run(&["provider", "status"]).await.says(&["Gas spent", "PAYOUT", &payee]);
    assert_eq!(world.running().accounts().history(1).await.unwrap().sales.len(), 1);
}

/// The fees of a book that is lost after the backup are claimed from the copy.
async fn a_backup_recovers_the_fees(mut world: World) {
    world.restart().await;
    let (user, cli) = (world.customer(1).await, Cli::of_seller(&world));
    world.buy(&user).await;
    // The home folder has another wallet, which is no use to a provider.
    cli.with("INFERTAB_PASSWORD", "secret").json(&["wallet", "new"]).await;
    let keyless = cli.without("INFERTAB_PROVIDER_KEY");
    keyless.run(&["provider", "backup", "copy"]).await.says(&["in no keystore here"]);
    assert!(!world.path("copy/keystore.json").exists());
    cli.run(&["provider", "backup", "copy"]).await.fails_with("already exists");
    world.buy(&user).await;
    world.stop().await;

    cli.json(&["provider", "claim", "--config", "copy/provider.toml"]).await;
    assert_eq!(world.earnings().await, FEE);
}

#[tokio::test]
async fn a_backup_of_sqlite_recovers_the_fees() {
    a_backup_recovers_the_fees(World::idle("0.002").await).await;
}

#[tokio::test]
async fn a_backup_of_postgres_recovers_the_fees() {
    let mut world = World::idle("0.002").await;
    let _postgres = Postgres::start(&mut world).await;
    a_backup_recovers_the_fees(world).await;
}

#[tokio::test]
async fn a_book_moves_to_postgres_with_its_fees_used_headers_and_jobs() {
    let mut world = World::workshop("").await;
    let (user, cli) = (world.customer(1).await, Cli::of_seller(&world));
    let header = world.header(&user).await;
    let unpaid = world.send(&header, "hi").await.id();
    let job = world.job(&user, "ok a").await;
    world.reaches(job, Stage::Delivered).await;
    // More rows than are copied at once.
    let client = world.client(&user).await;
    for _ in 0..26 {
        let answers = (0..20).map(|_| client.chat(chat_request("hi")));
        futures::future::try_join_all(answers).await.unwrap();
    }
    let postgres = Postgres::start(&mut world).await;
    let moving = ["provider", "move", &postgres.url()];
    cli.run(&moving).await.fails_with("Stop the gateway first");
    world.stop().await;
    let (file, status) = (world.path("provider.toml"), cli.json(&STATUS_OF_A_WEEK).await);
    let written = fs::read_to_string(&file).unwrap();
    let closed = format!("postgres://test@127.0.0.1:{}/postgres", free_port());
    cli.run(&["provider", "move", &closed]).await.fails_with("cannot");
    let with_password = postgres.url().replace('@', ":secret@");
    cli.run(&["provider", "move", &with_password]).await.fails_with("PGPASSWORD");
    assert_eq!(fs::read_to_string(&file).unwrap(), written);

    cli.run(&moving).await.says(&["book.db.moved"]);
    assert!(fs::read_to_string(&file).unwrap().contains("# That relay learns"));
    assert_eq!(cli.json(&STATUS_OF_A_WEEK).await, status);
    fs::write(&file, written).unwrap();
    fs::rename(world.path("book.db.moved"), world.path("old.db")).unwrap();
    fs::copy(world.path("old.db"), world.path("book.db")).unwrap();
    cli.run(&moving).await.fails_with("already holds a book");

    world.restart().await;
    assert_eq!(world.send(&header, "hi").await.refusal(), (409, FaultCode::HeaderUsed));
    assert!(world.process(&user, &unpaid).await);
    world.collect(&user, job).await;
    assert_eq!(world.claim_when_paid().await, FEE * 521);
}

#[tokio::test]
async fn retiring_waits_for_the_gateway_and_its_jobs_and_leaves_nothing_behind() {
    let mut world = World::workshop("").await;
    let (user, cli) = (world.customer(1).await, Cli::of_seller(&world));
    world.buy(&user).await;
    world.job(&user, "wait a").await;
    let payee = key(9).address();
    let retire = ["provider", "retire", "--to", &payee.to_string(), "--abandon-jobs"];
    cli.run(&retire).await.fails_with("Stop it first");
    world.stop().await;
    cli.run(&retire[..4]).await.fails_with("--abandon-jobs");
    assert_eq!(world.chain.services(None).await.unwrap().len(), 1);

    for paid in [FEE, Amount::ZERO] {
        assert_eq!(cli.json(&retire).await["amount"], json!(paid));
    }
    assert_eq!(world.anvil.rpc.balance(payee).await.unwrap(), FEE);
    assert!(world.chain.services(None).await.unwrap().is_empty());
    assert!(world.chain.tuning_services(None).await.unwrap().is_empty());
}
