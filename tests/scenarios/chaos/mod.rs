//! Twenty users keep buying while gateways are killed, the engine dies mid-stream, connections are
//! cut or freeze, customers hang up and the RPC nodes misbehave. Nobody settles by hand. The seed
//! fixes what each party does, though not how they interleave.

mod audit;
mod customer;

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use futures::future::join_all;
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::json;
use tokio::time::{sleep, timeout};

use self::{
    audit::{Record, audit},
    customer::{Customer, LONG},
};
use crate::{flow::hear, support::*};

const SEED: u64 = 7;
const USERS: u8 = 20;
const CREDIT: &str = "0.002";

struct Plan {
    /// That reach the engine. More are sent.
    requests: usize,
    kills: usize,
    /// How many of a customer's actions come to one long answer.
    one_long_in: u32,
    /// Several share a PostgreSQL book.
    gateways: usize,
    /// Whether the provider's and the customers' nodes have every bad habit.
    hostile: bool,
    /// Whether the ledger holds USDC, and the customers have no gas.
    usdc: bool,
}

const USUAL: Plan =
    Plan { requests: 2100, kills: 12, one_long_in: 20, gateways: 1, hostile: true, usdc: false };

async fn wreak(
    world: &World,
    plan: &Plan,
    node: &PublicNode,
    gateways: &mut [Gateway],
    calm: &AtomicBool,
) {
    let mut random = StdRng::seed_from_u64(SEED);
    let spacing = plan.requests / (plan.kills + 2);
    for kill in 1..=plan.kills {
        let due = kill * spacing + random.random_range(0..spacing / 2);
        while world.engine.calls() < due {
            sleep(Duration::from_millis(5)).await;
        }
        if kill % 3 == 0 {
            world.provider_rpc.point_at_each(&[]);
            sleep(Duration::from_millis(random.random_range(300..1500))).await;
            world.provider_rpc.point_at(&node.url);
        }
        let victim = &mut gateways[random.random_range(0..gateways.len())];
        victim.child.kill().await.unwrap();
        *victim = Gateway::start(world).await;
        world
            .front
            .point_at_each(&gateways.iter().map(|gateway| gateway.url.clone()).collect::<Vec<_>>());
    }
    calm.store(true, SeqCst);
}

async fn survive(plan: Plan) {
    let mut world = match plan.usdc {
        true => World::idle_in_usdc("base-sepolia", CREDIT).await,
        false => World::idle(CREDIT).await,
    };
    let _postgres = if plan.gateways > 1 { Some(Postgres::start(&mut world).await) } else { None };
    for number in 1..=USERS {
        match plan.usdc {
            true => drop(world.holder(number).await),
            false => drop(world.anvil.funded(number).await),
        }
    }
    world.anvil.mine(1).await;
    let habits = if plan.hostile { Habits::ALL } else { Habits::NONE };
    let providers_node = PublicNode::before(&world.anvil.url, SEED, habits).await;
    let users_node = PublicNode::before(&world.anvil.url, SEED + 1, habits).await;
    world.provider_rpc.point_at(&providers_node.url);
    // These nodes have a least priority fee, so a gateway takes the one that they suggest.
    world.environment = vec![("INFERTAB_LOG".into(), "info".into())];
    let (wire, mut random) = (Wire::before(&mut world).await, StdRng::seed_from_u64(SEED));
    // Only long answers get as far as most of these.
    wire.plan(move || {
        let after = random.random_range(5_000..400_000);
        match random.random_range(0..100) {
            0 => Some(Break::Cut(1)),
            1..15 => Some(Break::Cut(after)),
            15..30 => Some(Break::Vanish(after)),
            30..45 => Some(Break::Freeze(after)),
            _ => None,
        }
    });
    let settings = "stale_seconds = 1\n[claims]\ninterval_seconds = 1\ngas_multiple = 0\ncoin_price = 1\nresend_seconds = 2\n[[service]]";
    world.toml =
        world.toml.replace("[[service]]", settings).replace("poll_ms = 50", "poll_ms = 200");
    let mut gateways = Vec::new();
    for _ in 0..plan.gateways {
        gateways.push(Gateway::start(&world).await);
    }
    world
        .front
        .point_at_each(&gateways.iter().map(|gateway| gateway.url.clone()).collect::<Vec<_>>());
    let customers = (1..=USERS).map(|number| Customer::new(&world, &users_node, &plan, number));
    let (mut customers, calm) = (join_all(customers).await, AtomicBool::new(false));
    let shopping = join_all(customers.iter_mut().map(|customer| customer.shop(&calm)));
    let wreaking = wreak(&world, &plan, &providers_node, &mut gateways, &calm);
    let patience = Duration::from_secs(900 + plan.requests as u64 / 10);
    timeout(patience, async { tokio::join!(shopping, wreaking) }).await.expect("they are stuck");
    wire.plan(|| None);
    // By then, a response that a customer's own client has not verified counts as lost.
    world.pass_on_clocks_only(700);
    let long = speech(json!({"messages": [{"content": "talk"}], "want": LONG}));
    join_all(customers.iter_mut().map(async |Customer { broker, receipts, .. }| {
        let client = world.client(broker).await;
        receipts.push(client.chat(chat_request("hi")).await.expect("it can still buy").receipt);
        let receipt = hear(&world, broker, &long).await.expect("it can still buy").receipt;
        assert_eq!(receipt.usage.output_tokens, LONG);
        receipts.push(receipt);
    }))
    .await;
    let records: Vec<_> = customers.into_iter().map(Record::from).collect();
    for gateway in &mut gateways {
        assert_eq!(Cli::terminate(&mut gateway.child).await, 0);
    }
    let log = Gateway::log(&world);
    assert!(log.contains("released an abandoned request") && !log.contains("panicked"));
    let shown = &providers_node.shown() | &users_node.shown();
    for fault in ["ambiguous", "down", "lag", "limited", "lost", "no logs", "swallowed"] {
        assert_eq!(shown.contains(fault), plan.hostile, "{fault}");
    }

    world.reconfigure("interval_seconds = 1\n", "").await;
    eventually("no reservation is left", async || world.status().await.reserved.is_zero()).await;
    audit(&world, &records).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_gateway_on_sqlite_loses_nothing_behind_hostile_nodes() {
    survive(USUAL).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes minutes"]
async fn nothing_is_lost_on_the_token_ledger_where_every_top_up_is_relayed() {
    survive(Plan { usdc: true, ..USUAL }).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes minutes"]
async fn two_replicas_on_postgresql_lose_nothing() {
    for hostile in [false, true] {
        survive(Plan { gateways: 2, hostile, ..USUAL }).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes over half an hour"]
async fn nothing_is_lost_in_a_hundred_thousand_requests_and_a_hundred_kills() {
    survive(Plan { requests: 100_000, kills: 100, one_long_in: 400, ..USUAL }).await;
}
