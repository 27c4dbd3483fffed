//! What billing costs a gateway in throughput and in latency.

use std::time::{Duration, Instant};

use rusqlite::Connection;

use crate::{
    report::{Row, median, medians, row},
    router::Router,
    rows::{self, hex},
    shop::{self, CONNECTIONS, ROUNDS, Shop, cpu_seconds, fixed_world},
    support::*,
    wire,
};

const EACH: usize = 300;
/// How long a proxy's payment waits for later ones.
const GATHERING: Duration = Duration::from_millis(20);

pub(crate) async fn against_router() -> Vec<Row> {
    let router = Router::before(&wire::fixed_engine().await).await;
    let (mut shop, mut rounds) = (Shop::open(fixed_world().await, CONNECTIONS).await, Vec::new());
    for _ in 0..ROUNDS {
        let (ours, our_cpu) = shop.load(EACH, GATHERING).await;
        let (eager, _) = shop.load(EACH / 2, Duration::ZERO).await;
        let before = cpu_seconds(&router.child);
        let theirs = router.load(CONNECTIONS.into(), EACH, &wire::body()).await;
        let their_cpu = (cpu_seconds(&router.child) - before) * 1e6 / theirs.requests as f64;
        rounds.push([ours.per_second, eager.per_second, theirs.per_second, our_cpu, their_cpu]);
    }
    let ([ours, eager, theirs, our_cpu, their_cpu], peer) = (medians(&rounds), "one router");
    vec![
        row("The gateway alone, with 64 customers who pay as a proxy does", ours, "requests/s")
            .against(peer, theirs),
        row("CPU for each of them", our_cpu, "µs").against(peer, their_cpu),
        row("The same with a payment after every answer", eager, "requests/s")
            .against(peer, theirs),
    ]
}

pub(crate) async fn on_postgres() -> Vec<Row> {
    let mut world = fixed_world().await;
    let _postgres = Postgres::start(&mut world).await;
    let (mut shop, mut rows) = (Shop::open(world, CONNECTIONS).await, Vec::new());
    for work in ["Throughput on PostgreSQL, 1 replica", "Throughput on PostgreSQL, 2 replicas"] {
        if !rows.is_empty() {
            shop.gateways.push(Gateway::start(&shop.world).await);
        }
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            rounds.push(shop.load(EACH / 2, GATHERING).await.0.per_second);
        }
        rows.push(row(work, median(rounds), "requests/s"));
    }
    rows
}

/// A gateway with so many services on chain, whose book has copies of real rows under other keys.
async fn grown(services: usize, users: usize, receipts: usize) -> Shop {
    let shop = Shop::open(shop::with_services(fixed_world().await, services), CONNECTIONS).await;
    let book = Connection::open(shop.world.path("book.db")).unwrap();
    let (user, grant) = (format!("'0x' || {}", hex(20)), format!("'0x' || {}", hex(32)));
    let request = format!("'chatcmpl-' || {}", hex(32));
    rows::copy(&book, "accounts", "true", users, &[("customer", &user)]);
    rows::copy(&book, "grants", "true", users, &[("customer", &user), ("id", &grant)]);
    let changed = [("customer", &*user), ("id", &request)];
    rows::copy(&book, "requests", "packed_receipt <> x''", receipts, &changed);
    shop
}

pub(crate) async fn at_scale() -> Vec<Row> {
    let (mut small, mut large, mut rounds) =
        (grown(100, 10_000, 100_000).await, grown(1000, 100_000, 1_000_000).await, Vec::new());
    let size = std::fs::metadata(large.world.folder.path().join("book.db")).unwrap().len();
    for _ in 0..ROUNDS {
        let (small, large) = (small.load(EACH, GATHERING).await, large.load(EACH, GATHERING).await);
        rounds.push([1e6 / small.0.per_second, 1e6 / large.0.per_second, small.1, large.1]);
    }
    let [small_time, large_time, small_cpu, large_cpu] = medians(&rounds);
    let node = Relay::start().await;
    node.point_at(&large.world.anvil.url);
    let chain = infertab_bindings::Chain::connect(&large.world.network(&node.url)).await.unwrap();
    let (calls, began) = (node.calls(), Instant::now());
    assert_eq!(chain.services(None).await.unwrap().len(), 1000);
    vec![
        row(
            "The gateway's time for each request with 100,000 users, 1,000 services and 1,000,000 receipts",
            large_time,
            "µs",
        )
        .against("a tenth of each", small_time),
        row("CPU for each of them", large_cpu, "µs")
            .against("a tenth of each", small_cpu),
        row("That book on disk", size as f64 / 1e6, "MB"),
        row("Listing those services", began.elapsed().as_secs_f64(), "s"),
        row("Pages in that listing", (node.calls() - calls) as f64, "calls"),
    ]
}
