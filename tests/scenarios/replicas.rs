//! Two gateways on one PostgreSQL book.

use futures::{TryStreamExt, future::join_all};
use infertab_bindings::SignerWallet;
use infertab_protocol::{BILLING_HEADER, FaultCode::*};
use infertab_provider::Provider;
use serde_json::json;
use tokio::time::{Duration, timeout};

use crate::support::*;

/// Both start at once, on an empty database, and the relay deals requests to them in turn.
async fn pair(credit: &str) -> (World, Postgres, [Provider; 2]) {
    let mut world = World::idle(credit).await;
    let postgres = Postgres::start(&mut world).await;
    let (first, second) = tokio::join!(world.start_as(PROVIDER), world.start_as(PROVIDER));
    let replicas = [first.unwrap(), second.unwrap()];
    world
        .front
        .point_at_each(&replicas.each_ref().map(|replica| format!("http://{}", replica.address())));
    (world, postgres, replicas)
}

#[tokio::test(flavor = "multi_thread")]
async fn one_header_sent_to_both_is_served_once() {
    let (world, _postgres, replicas) = pair("1").await;
    assert_eq!(
        world.anvil.rpc.head().await.unwrap().number,
        3,
        "the deployment, one signer and one listing"
    );
    let user = world.customer(1).await;
    for _ in 0..50 {
        let header = world.header(&user).await;
        let send = |replica: &Provider| {
            let url = format!("http://{}/services/chat/v1/chat/completions", replica.address());
            Response::of(
                world.http.post(url).header(BILLING_HEADER, &header).json(&chat_request("hi")),
            )
        };
        let mut responses = join_all(replicas.iter().map(send)).await;
        responses.sort_by_key(|response| response.status);
        assert_eq!(responses[1].refusal(), (409, HeaderUsed));
        assert!(world.process(&user, &responses[0].id()).await);
    }
    assert_eq!(world.engine.calls(), 50);
}

#[tokio::test(flavor = "multi_thread")]
async fn they_give_one_credit_between_them() {
    let (world, _postgres, replicas) = pair("0.001").await;
    let user = world.customer(1).await;
    let headers = join_all((0..60).map(|_| world.header(&user))).await;
    let responses = join_all(headers.iter().map(|header| world.send(header, "slow"))).await;
    assert!(responses.iter().any(|response| response.status == 402));
    let owed = replicas[0].accounts().status().await.unwrap().owed;
    assert!(coins("0.0005") < owed && owed <= coins("0.001"), "{owed}");
}

#[tokio::test(flavor = "multi_thread")]
async fn only_one_claims_at_a_time_and_the_other_carries_on() {
    let (world, _postgres, [first, second]) = pair("0.002").await;
    let users = join_all((1..=6).map(|number| world.customer(number))).await;
    join_all(users.iter().map(|user| world.buy(user))).await;
    // While no block is mined, a second claimer would find the same fees unclaimed.
    world.anvil.call("evm_setAutomine", json!([false])).await;
    let (wallet, block) =
        (SignerWallet(key(PROVIDER)), world.anvil.rpc.head().await.unwrap().number);
    let miner = async {
        tokio::time::sleep(std::time::Duration::from_secs(4)).await;
        world.anvil.call("evm_setAutomine", json!([true])).await;
    };
    let (one, other, ()) =
        tokio::join!(first.accounts().claim(&wallet), second.accounts().claim(&wallet), miner);
    let mut reports =
        [one.unwrap(), other.unwrap()].map(|report| (report.claimed, report.transactions.len()));
    reports.sort();
    assert_eq!(reports, [(micro(0), 0), (FEE * 6, 1)]);
    assert_eq!(world.anvil.rpc.head().await.unwrap().number, block + 1);

    world.buy(&users[0]).await;
    first.stop().await;
    users[0].ledger().request_retrieval(world.provider, None).await.unwrap();
    eventually("the other claims", async || world.earnings().await == FEE * 7).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_replicas_reservations_are_released_and_a_live_ones_are_not() {
    let mut world = World::idle("0.002").await;
    let _postgres = Postgres::start(&mut world).await;
    world.restart().await;
    let client = world.client(&world.customer(1).await).await;
    let _living = client.chat_stream(chat_request("stall")).await.unwrap();
    let one = world.status().await.reserved;

    let mut doomed = Gateway::start(&world).await;
    let user = world.device(1).await;
    user.inference().acknowledge(world.provider).await.unwrap();
    world.front.point_at(&doomed.url);
    let client = world.client(&user).await;
    let dying = timeout(Duration::from_secs(30), client.chat_stream(chat_request("stall")));
    let dying = dying.await.expect("it does not wait for the other device's answer").unwrap();
    assert_eq!(world.status().await.reserved, one * 2);
    doomed.child.kill().await.unwrap();
    assert!(dying.try_collect::<Vec<_>>().await.is_err());
    eventually("one reservation is released", async || world.status().await.reserved != one * 2)
        .await;
    assert_eq!((world.status().await.reserved, world.status().await.billed), (one, micro(0)));
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_served_while_the_database_is_down_and_nothing_is_lost() {
    let (world, mut postgres, replicas) = pair("0.002").await;
    let user = world.customer(1).await;
    let used = world.header(&user).await;
    assert!(world.process(&user, &world.send(&used, "hi").await.id()).await);
    postgres.crash().await;
    assert_eq!(
        (world.ask(&user, "hi").await.refusal(), world.engine.calls()),
        ((503, Unavailable), 1)
    );
    postgres.resume().await;
    assert_eq!(world.send(&used, "hi").await.refusal(), (409, HeaderUsed));
    world.buy(&user).await;
    assert_eq!(
        replicas[1].accounts().claim(&SignerWallet(key(PROVIDER))).await.unwrap().claimed,
        FEE * 2
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn pgbouncer_works_as_it_comes_and_is_refused_when_it_shares_sessions() {
    let mut world = World::idle("0.002").await;
    let postgres = Postgres::start(&mut world).await;
    let direct = world.toml.clone();
    for settings in [
        "pool_mode = transaction",
        "pool_mode = transaction\nserver_round_robin = 1\nmin_pool_size = 2",
        "pool_mode = statement",
    ] {
        let (_pooler, url) = postgres.behind_pgbouncer(settings).await;
        world.toml = direct.replace(&postgres.url(), &url);
        let refusal = world.start_as(PROVIDER).await.err().expect(settings).to_string();
        assert!(refusal.contains("pool_mode = session"), "{refusal}");
    }

    let (_pooler, url) = postgres.behind_pgbouncer("").await;
    world.toml = direct.replace(&postgres.url(), &url);
    let (first, second) = tokio::join!(world.start_as(PROVIDER), world.start_as(PROVIDER));
    let replicas = [first.unwrap(), second.unwrap()];
    world
        .front
        .point_at_each(&replicas.each_ref().map(|replica| format!("http://{}", replica.address())));
    let user = world.customer(1).await;
    join_all((0..10).map(|_| world.buy(&user))).await;
    // The next gateway gets the sessions that this one has prepared statements in.
    let [first, second] = replicas;
    tokio::join!(first.stop(), second.stop());
    world.restart().await;
    world.buy(&user).await;
    assert_eq!(world.claim().await, FEE * 11);
}
