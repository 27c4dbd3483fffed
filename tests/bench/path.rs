//! An app's whole path: proxy, gateway and engine, beside two chained routers.

use std::time::Instant;

use infertab_broker::{Broker, Budget, Route, journal::Journal};
use rusqlite::Connection;

use crate::{
    app::{App, rich},
    client::{figure, measure},
    report::{Row, median, medians, row},
    router::Router,
    rows,
    shop::{self, ROUNDS, fixed_world},
    support::*,
    wire,
};

const CONNECTIONS: usize = shop::CONNECTIONS as usize;
const EACH: usize = 150;
const PEER: &str = "two routers";

/// A Rust program with the journal's store.
async fn rust_client(world: &World) -> Broker {
    rich(world, 2).await;
    let (journal, mut budget) =
        (Journal::open(world.path("rust.db")).await.unwrap(), Budget::default());
    (budget.per_provider, budget.top_up) = (coins("4000"), coins("500"));
    let builder = world.builder(2).budget(budget).store(journal.store(world.path("rust")));
    builder.journal(journal).connect().await.unwrap()
}

async fn requests_per_second(world: &World, broker: &Broker) -> f64 {
    let (provider, began) = (world.provider, Instant::now());
    let tasks = (0..CONNECTIONS).map(|_| broker.inference()).map(|inference| {
        tokio::spawn(async move {
            let body = wire::body();
            for _ in 0..EACH {
                inference.send(provider, "chat", Route::Chat, body.as_bytes()).await.unwrap();
            }
        })
    });
    futures::future::try_join_all(tasks).await.unwrap();
    (CONNECTIONS * EACH) as f64 / began.elapsed().as_secs_f64()
}

pub(crate) async fn against_routers() -> Vec<Row> {
    let inner = Router::before(&wire::fixed_engine().await).await;
    let (outer, memory) =
        (Router::before(&inner.address).await, tempfile::tempdir_in("/dev/shm").unwrap());
    let app = App::start(fixed_world().await, None).await;
    let unsynced = App::start(fixed_world().await, Some(memory.path())).await;
    let (small, large, rust) =
        (wire::body(), wire::body_of(200_000), rust_client(&app.world).await);
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let (ours, [proxy_cpu, gateway_cpu]) = app.load(CONNECTIONS, EACH, &small).await;
        rounds.push([
            ours.per_second,
            outer.load(CONNECTIONS, EACH * 2, &small).await.per_second,
            proxy_cpu,
            gateway_cpu,
            app.load(CONNECTIONS, 25, &large).await.0.per_second,
            outer.load(CONNECTIONS, 25, &large).await.per_second,
            unsynced.load(1, 500, &small).await.0.median_ms,
            app.load(1, 500, &small).await.0.median_ms,
            outer.load(1, 500, &small).await.median_ms,
            requests_per_second(&app.world, &rust).await,
        ]);
    }
    let [
        ours,
        theirs,
        proxy_cpu,
        gateway_cpu,
        large,
        their_large,
        in_memory,
        on_disk,
        their_ms,
        rust,
    ] = medians(&rounds);
    let rates = || rounds.iter().map(|round| round[0]);
    let (journal, book) = (app.journal(), Connection::open(app.world.path("book.db")).unwrap());
    vec![
        row("Proxy and gateway, 1 KB requests on 64 connections", ours, "requests/s")
            .against(PEER, theirs),
        row("The slowest of its five rounds", rates().fold(f64::MAX, f64::min), "requests/s")
            .against("the fastest", rates().fold(0.0, f64::max)),
        row("The proxy's CPU for each of them", proxy_cpu, "µs"),
        row("The gateway's", gateway_cpu, "µs"),
        row("200 KB requests on 64 connections", large, "requests/s").against(PEER, their_large),
        row("Latency at 1 connection, without the disk", in_memory, "ms").against(PEER, their_ms),
        row("What its four syncs to disk add", on_disk - in_memory, "ms"),
        row("The Rust client, 64 at once", rust, "requests/s").against("the proxy", ours),
        row(
            "The journal's disk for each request",
            rows::bytes(&journal) / rows::count(&journal, "purchases"),
            "bytes",
        ),
        row("The book's", rows::bytes(&book) / rows::count(&book, "requests"), "bytes"),
    ]
}

pub(crate) async fn npm() -> Vec<Row> {
    let app = App::start(fixed_world().await, None).await;
    let report = measure(&rich(&app.world, 2).await, &["client", &wire::body()]).await;
    vec![row("The npm package in Node, 64 at once", figure(&report, "perSecond"), "requests/s")]
}

/// A proxy with so many services to choose from, whose journal has a month of copies of a real row.
async fn grown(services: usize, purchases: usize) -> App {
    let app = App::start(shop::with_services(fixed_world().await, services), None).await;
    let (journal, request) = (app.journal(), format!("'chatcmpl-' || {}", rows::hex(32)));
    let at = format!("at - 86400 * 31 + i * 86400 * 30 / {purchases}");
    let changed = [("id", "NULL"), ("at", &at), ("request", &request)];
    rows::copy(&journal, "purchases", "state = 'paid'", purchases, &changed);
    journal.execute("INSERT INTO unsummed SELECT id FROM purchases WHERE id > 1", ()).unwrap();
    app
}

pub(crate) async fn at_scale() -> Vec<Row> {
    let (small, large) = (grown(1, 1).await, grown(1000, 1_000_000).await);
    let usage = async || {
        let began = Instant::now();
        large.cli.json(&["usage"]).await;
        began.elapsed().as_secs_f64()
    };
    let (first, mut rounds, mut reports) = (usage().await, Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let body = wire::body();
        let (small, [small_cpu, _]) = small.load(CONNECTIONS, EACH, &body).await;
        let (large, [large_cpu, _]) = large.load(CONNECTIONS, EACH, &body).await;
        rounds.push([1e6 / small.per_second, 1e6 / large.per_second, small_cpu, large_cpu]);
        reports.push(usage().await);
    }
    let ([small_time, large_time, small_cpu, large_cpu], new) =
        (medians(&rounds), "a new journal and 1 service");
    vec![
        row(
            "Time for each request with a journal of 1,000,000 and 1,000 services",
            large_time,
            "µs",
        )
        .against(new, small_time),
        row("The proxy's CPU for each of them", large_cpu, "µs").against(new, small_cpu),
        row("`infertab usage` on that journal", median(reports), "s"),
        row("The same when none of it is summed yet, as after an upgrade", first, "s"),
    ]
}
