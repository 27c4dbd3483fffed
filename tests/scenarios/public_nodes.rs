//! Reading from nodes that limit rates, go down and lag.

use std::time::Duration;

use infertab_broker::{Broker, ChainError, Error};
use infertab_protocol::Amount;
use serde_json::json;

use crate::support::*;

const LAGGING: Habits = Habits { lagging: 1.0, lag: Duration::from_millis(900), ..Habits::NONE };

#[tokio::test]
async fn a_first_purchase_gets_through_rate_limits_outages_and_lost_replies() {
    let world = World::new().await;
    let habits = Habits { limited: 0.25, down: 0.1, lost: 0.1, ..Habits::NONE };
    let node = world.public_node(Habits::NONE).await;
    let user = world.behind(&node, 1).await;
    node.change(|now| *now = habits);
    user.ledger().add(coins("1")).await.unwrap();
    world.buy(&user).await;
    assert_eq!(node.shown(), ["down", "limited", "lost"].into());
    assert_eq!(world.funds(1).await, (coins("0.9"), coins("0.1")));
}

#[tokio::test]
async fn calls_back_off_while_the_rate_is_limited() {
    let world = World::idle("0").await;
    let node = world.public_node(Habits::NONE).await;
    let (user, before) = (world.behind(&node, 1).await, node.calls());
    node.change(|habits| habits.limited = 1.0);
    let relent = async {
        tokio::time::sleep(Duration::from_millis(1500)).await;
        node.change(|habits| habits.limited = 0.0);
    };
    let (balance, ()) = tokio::join!(user.chain().rpc().balance(key(1).address()), relent);
    assert_eq!(balance.unwrap(), coins("100"));
    assert!((3..=8).contains(&(node.calls() - before)), "{} calls", node.calls() - before);
}

#[tokio::test]
async fn the_next_url_stands_in_unless_it_is_of_another_chain() {
    let (world, other) = tokio::join!(World::new(), Anvil::start());
    other.call("anvil_setChainId", json!([5])).await;
    let (first, last) = (world.public_node(Habits::NONE).await, world.anvil.url.as_str());
    let mut network = world.network(&first.url);
    network.rpc.fallback_urls = [&other.url, last].map(|url| url.parse().unwrap()).into();
    let user = Broker::builder(network).signer(world.anvil.funded(1).await);
    let user = user.connect().await.unwrap();
    first.change(|habits| habits.down = 1.0);
    let before = first.calls();
    user.ledger().add(coins("1")).await.unwrap();
    world.buy(&user).await;
    assert_eq!(first.calls() - before, 1, "the node that answered last is asked first");

    let cli = Cli::of(&world).await.with("INFERTAB_RPC_URL", format!("{}, {last}", first.url));
    assert_eq!(cli.json(&["ledger", "show"]).await["available"], json!(coins("0.9")));
    let doctor = cli.with("INFERTAB_RPC_URL", format!("{last},{}", other.url));
    assert!(doctor.run(&["doctor"]).await.out.contains("is on chain 5"));
}

#[tokio::test]
async fn with_every_node_down_the_error_holds_no_api_key() {
    let world = World::idle("0").await;
    let node = world.public_node(Habits::NONE).await;
    let user = world.behind(&node, 1).await;
    node.change(|habits| habits.down = 1.0);
    let error = user.ledger().add(coins("1")).await.unwrap_err();
    assert!(matches!(error, Error::Chain(ChainError::Unreachable { .. })), "{error}");
    assert!(error.to_string().contains("502") && !format!("{error:?}").contains("secret"));
}

#[tokio::test]
async fn a_read_sees_the_write_before_it_in_the_same_program_and_in_the_next() {
    let world = World::new().await;
    let node = world.public_node(Habits { early_receipts: true, ..LAGGING }).await;
    let user = world.behind(&node, 1).await;
    user.ledger().add(coins("1")).await.unwrap();
    assert_eq!(user.ledger().statement().await.unwrap().available, coins("1"));

    // Behind a load balancer, one node that has the block says nothing about the next.
    node.change(|habits| (habits.lagging, habits.lag) = (0.6, Duration::from_secs(60)));
    let cli = Cli::of(&world).await.with("INFERTAB_RPC_URL", &node.url);
    cli.json(&["ledger", "deposit", "1"]).await;
    for _ in 0..4 {
        assert_eq!(cli.json(&["ledger", "show"]).await["available"], json!(coins("2")));
    }
    assert!(node.shown().contains("lag"));
}

#[tokio::test]
async fn a_deposit_goes_through_when_only_some_nodes_have_seen_the_ledger_opened() {
    let world = World::new().await;
    for number in 1..=8 {
        world.anvil.funded(number).await;
    }
    world.anvil.mine(1).await;
    let lag = Duration::from_secs(60);
    let node = world.public_node(Habits { lagging: 0.5, lag, ..Habits::NONE }).await;
    for number in 1..=8 {
        world.customer(number).await;
        world.behind(&node, number).await.ledger().open_or_deposit(coins("1")).await.unwrap();
        assert_eq!(world.funds(number).await.0, coins("2"));
    }
}

#[tokio::test]
async fn a_nonce_that_is_counted_before_its_block_shows_is_not_taken_for_anothers() {
    let world = World::new().await;
    world.customer(1).await;
    let lag = Duration::from_secs(2);
    let habits = Habits { early_counts: true, lagging: 1.0, lag, ..Habits::NONE };
    let node = world.public_node(habits).await;
    world.behind(&node, 1).await.ledger().deposit(coins("1")).await.unwrap();
    assert_eq!((world.funds(1).await.0, node.signed_by(key(1).address()).len()), (coins("2"), 1));
    assert!(node.shown().contains("early count"));
}

#[tokio::test]
async fn one_top_up_does_when_either_partys_node_lags() {
    let world = World::new().await;
    world.customer(1).await;
    world.customer(2).await;
    let slow = world.public_node(Habits { early_receipts: true, ..LAGGING }).await;
    world.client(&world.behind(&slow, 1).await).await.chat(chat_request("hi")).await.unwrap();

    let node = world.public_node(LAGGING).await;
    world.provider_rpc.point_at(&node.url);
    world.client(&world.device(2).await).await.chat(chat_request("hi")).await.unwrap();
    for user in [1, 2] {
        assert_eq!(world.funds(user).await, (coins("0.9"), coins("0.1")));
    }
    assert!(node.shown().contains("lag") && slow.shown().contains("lag"));
}

#[tokio::test]
async fn a_job_is_funded_once_when_the_providers_node_lags() {
    let world = World::workshop("").await;
    let user = world.customer(1).await;
    let node = world.public_node(LAGGING).await;
    world.provider_rpc.point_at(&node.url);
    let id = world.job(&user, "ok a").await;
    assert_eq!(world.funds(1).await.0, coins("1") - JOB_FEE);
    world.collect(&user, id).await;
    world.assert_earned(&user, JOB_FEE).await;
    assert!(node.shown().contains("lag"));
}

#[tokio::test]
async fn a_first_purchase_on_0g_waits_for_the_providers_node() {
    let mut zerog = Zerog::idle().await;
    let node = PublicNode::before(&zerog.anvil.url, 3, Habits::NONE).await;
    zerog.world.toml = zerog.world.toml.replace(&zerog.anvil.url, &node.url);
    zerog.open().await;
    zerog.run(&["deposit", "8"]).await;
    node.change(|habits| *habits = LAGGING);
    zerog.cli.json(&["chat", "hi"]).await;
    assert!(node.shown().contains("lag"));
}

#[tokio::test]
async fn buying_and_selling_on_0g_work_behind_every_fault_at_once() {
    let mut zerog = Zerog::idle().await;
    let habits =
        Habits { lagging: 0.5, ambiguous: 1.0, limited: 0.1, swallowed: 0.0, ..Habits::ALL };
    let node = PublicNode::before(&zerog.anvil.url, 3, habits).await;
    zerog.world.toml = zerog.world.toml.replace(&zerog.anvil.url, &node.url);
    zerog.open().await;
    let cli = zerog.cli.with("INFERTAB_NETWORK_RPC_URL", &node.url);
    cli.json(&["zerog", "deposit", "8"]).await;
    let fee: Amount =
        serde_json::from_value(cli.json(&["chat", "hi"]).await["fee"].take()).unwrap();
    eventually("the fee is settled", async || {
        zerog.run(&["show"]).await["total"] == json!(coins("8") - fee)
    })
    .await;
    assert_eq!(node.signed_by(key(1).address()).len(), 2, "one deposit and one top-up");
    assert!(node.shown().is_superset(&["ambiguous", "lag", "limited"].into()));
}
