//! What billing costs a gateway in throughput and in latency.

use std::{process::Stdio, time::Instant};

use sqlx::{AssertSqlSafe, Connection, Executor, SqliteConnection};
use tokio::process::{Child, Command};

use crate::{
    report::{Row, Target, median, row},
    shop::{self, Shop, cpu_seconds},
    support::*,
    wire,
};

const CONNECTIONS: u8 = 64;
/// Each side runs this many times, in turn with the other, and the median counts.
const ROUNDS: usize = 5;
const EACH: usize = 300;

async fn fixed_world() -> World {
    shop::world(&format!("http://{}/v1", wire::fixed_engine().await)).await
}

async fn router(engine: &str) -> (Child, Vec<String>) {
    let port = free_port();
    let mut command = Command::new("python3");
    command.args([
        "-m",
        "vllm_router.launch_router",
        "--host",
        "127.0.0.1",
        "--prometheus-host",
        "127.0.0.1",
        "--log-level",
        "error",
    ]);
    command.args(["--policy", "round_robin", "--worker-urls", &format!("http://{engine}")]);
    command.args(["--port", &port.to_string(), "--prometheus-port", &free_port().to_string()]);
    let child = command
        .env("PYTHONPATH", format!("{ROOT}/.tools/bench"))
        .stdout(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    eventually("the router starts", async || {
        tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok()
    })
    .await;
    (child, vec![format!("127.0.0.1:{port}")])
}

fn unbilled(connections: usize, each: usize) -> Vec<Vec<Vec<u8>>> {
    vec![vec![wire::request("/v1/chat/completions", "", &wire::body()); each]; connections]
}

fn medians<const N: usize>(rounds: Vec<[f64; N]>) -> [f64; N] {
    std::array::from_fn(|column| median(rounds.iter().map(|round| round[column]).collect()))
}

pub(crate) async fn against_router() -> Vec<Row> {
    let engine = wire::fixed_engine().await;
    let (router, address) = router(&engine).await;
    let mut busy = Shop::open(fixed_world().await, CONNECTIONS).await;
    let (memory, mut unsynced) = (tempfile::tempdir_in("/dev/shm").unwrap(), fixed_world().await);
    unsynced.toml =
        unsynced.toml.replace("book.db", memory.path().join("book.db").to_str().unwrap());
    let (mut synced, mut unsynced) =
        (Shop::open(fixed_world().await, 1).await, Shop::open(unsynced, 1).await);
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let (ours, our_cpu) = busy.load(EACH).await;
        let before = cpu_seconds(&router);
        let theirs = wire::load(&address, unbilled(CONNECTIONS.into(), EACH)).await;
        let their_cpu = (cpu_seconds(&router) - before) * 1e6 / theirs.requests as f64;
        let direct = wire::load(std::slice::from_ref(&engine), unbilled(1, 1000)).await.median_ms;
        let routed = wire::load(&address, unbilled(1, 1000)).await.median_ms - direct;
        let (on_disk, in_memory) = (
            synced.load(1000).await.0.median_ms - direct,
            unsynced.load(1000).await.0.median_ms - direct,
        );
        rounds.push([
            ours.per_second,
            theirs.per_second,
            our_cpu,
            their_cpu,
            routed,
            on_disk,
            in_memory,
        ]);
    }
    let [ours, theirs, our_cpu, their_cpu, routed, on_disk, in_memory] = medians(rounds);
    vec![
        row("Throughput at 64 connections", ours, "requests/s")
            .against("vllm-router", theirs)
            .target(Target::RatioAtLeast(0.7)),
        row("CPU for each of them", our_cpu, "µs").against("vllm-router", their_cpu),
        row("Added latency at 1 connection, without the disk", in_memory, "ms")
            .against("vllm-router", routed)
            .target(Target::RatioAtMost(2.0)),
        row("What its two syncs to disk add", on_disk - in_memory, "ms"),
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
            rounds.push(shop.load(EACH / 2).await.0.per_second);
        }
        rows.push(row(work, median(rounds), "requests/s"));
    }
    rows
}

/// A gateway with so many services on chain, whose book has copies of real rows under other keys.
async fn grown(services: usize, users: usize, receipts: usize) -> Shop {
    let mut world = fixed_world().await;
    let service = world.toml[world.toml.find("[[service]]").unwrap()..].to_owned();
    world.toml.extend(
        (1..services).map(|number| service.replace("\"chat\"", &format!("\"chat-{number}\""))),
    );
    let shop = Shop::open(world, CONNECTIONS).await;
    let mut book = SqliteConnection::connect(&format!(
        "sqlite:{}",
        shop.world.folder.path().join("book.db").display()
    ))
    .await
    .unwrap();
    let hex = |bytes: u8| format!("lower(hex(randomblob({bytes})))");
    let (user, id) = (format!("'0x' || {}", hex(20)), hex(32));
    book.execute("PRAGMA cache_size = -500000").await.unwrap();
    for (table, count, key, sample) in [
        ("accounts", users, user.clone(), ""),
        ("grants", users, format!("'0x' || {id}"), ""),
        ("requests", receipts, format!("'chatcmpl-' || {id}"), "WHERE receipt <> ''"),
    ] {
        let columns: String = sqlx::query_scalar(
            "SELECT group_concat(CASE WHEN pk THEN $1 WHEN name = 'customer' THEN $2 ELSE name END)
             FROM pragma_table_info($3)",
        )
        .bind(key)
        .bind(&user)
        .bind(table)
        .fetch_one(&mut book)
        .await
        .unwrap();
        let numbers = format!(
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count})"
        );
        let copy = format!(
            "{numbers} INSERT INTO {table} SELECT {columns} FROM n, (SELECT * FROM {table} {sample} LIMIT 1)"
        );
        assert_eq!(book.execute(AssertSqlSafe(copy)).await.unwrap().rows_affected(), count as u64);
    }
    book.execute("PRAGMA wal_checkpoint(TRUNCATE)").await.unwrap();
    shop
}

pub(crate) async fn at_scale() -> Vec<Row> {
    let (mut small, mut large, mut rounds) =
        (grown(100, 10_000, 100_000).await, grown(1000, 100_000, 1_000_000).await, Vec::new());
    let size = std::fs::metadata(large.world.folder.path().join("book.db")).unwrap().len();
    for _ in 0..ROUNDS {
        let (small, large) = (small.load(EACH).await, large.load(EACH).await);
        rounds.push([1e6 / small.0.per_second, 1e6 / large.0.per_second, small.1, large.1]);
    }
    let [small_time, large_time, small_cpu, large_cpu] = medians(rounds);
    let node = Relay::start().await;
    node.point_at(&large.world.anvil.url);
    let chain = infertab_bindings::Chain::connect(&large.world.network(&node.url)).await.unwrap();
    let (calls, began) = (node.calls(), Instant::now());
    assert_eq!(chain.services(None).await.unwrap().len(), 1000);
    vec![
        row(
            "Time for each request with 100,000 users, 1,000 services and 1,000,000 receipts",
            large_time,
            "µs",
        )
        .against("a tenth of each", small_time)
        .target(Target::RatioAtMost(1.2)),
        row("CPU for each of them", large_cpu, "µs")
            .against("a tenth of each", small_cpu)
            .target(Target::RatioAtMost(1.2)),
        row("That book on disk", size as f64 / 1e6, "MB"),
        row("Listing those services", began.elapsed().as_secs_f64(), "s"),
        row("Pages in that listing", (node.calls() - calls) as f64, "calls"),
    ]
}
