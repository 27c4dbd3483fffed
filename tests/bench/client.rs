//! What a customer spends in time and in gas, beside 0G's SDK and contracts.

use std::time::Instant;

use infertab_protocol::storage::Content;
use serde_json::{Value, json};

use crate::{
    report::{Row, median, row},
    support::*,
};

const CALLS: usize = 200;

pub(crate) async fn measure(cli: &Cli, arguments: &[&str]) -> Value {
    Run::of(peer(cli, "bench.js", arguments), "").await.json()
}

pub(crate) fn figure(report: &Value, name: &str) -> f64 {
    report[name].as_f64().unwrap()
}

pub(crate) async fn headers() -> Vec<Row> {
    let mut zerog = Zerog::idle().await;
    zerog.world.toml = zerog.world.toml.replace("settle_seconds = 1", "");
    zerog.world.environment.push(("INFERTAB_LOG".into(), "warn".into()));
    Tee::start(&mut zerog.world).await;
    zerog.open().await;
    let (theirs, world) = (measure(&zerog.cli, &["zerog"]).await, &zerog.world);
    let wasm = measure(&Cli::of(world).await, &["wasm"]).await;

    let node = Relay::start().await;
    node.point_at(&world.anvil.url);
    let broker = infertab_broker::Broker::builder(world.network(&node.url))
        .signer(world.anvil.funded(2).await)
        .connect()
        .await
        .unwrap();
    broker.ledger().add(coins("1")).await.unwrap();
    world.buy(&broker).await;
    let (calls, mut seconds) = (node.calls(), 0.0);
    for _ in 0..CALLS {
        let began = Instant::now();
        let header = world.header(&broker).await;
        seconds += began.elapsed().as_secs_f64();
        assert!(world.process(&broker, &world.send(&header, "hi").await.id()).await);
    }
    let (header, sdk) = (figure(&theirs, "header"), "0G's SDK");
    vec![
        row("A warm header, native", seconds * 1000.0 / CALLS as f64, "ms").against(sdk, header),
        row("RPC calls in 200 of them", (node.calls() - calls) as f64, "calls"),
        row("A warm header, WASM", figure(&wasm, "header"), "ms of CPU").against(sdk, header),
        row(
            "A receipt's check and its payment, WASM, with replies from memory",
            figure(&wasm, "local"),
            "ms of CPU",
        )
        .against("0G's signature check", figure(&theirs, "local")),
        row("The same with HTTP", figure(&wasm, "check"), "ms of CPU")
            .against("0G's", figure(&theirs, "check")),
    ]
}

pub(crate) async fn gas() -> Vec<Row> {
    let (ours, theirs) = (Gas::measure().await, measure(&Zerog::idle().await.cli, &["gas"]).await);
    vec![
        row("Gas from no ledger to the first request", ours.start as f64, "gas")
            .against("0G", figure(&theirs, "start")),
        row("A claim for each returning customer, in a batch of 50", ours.returning as f64, "gas")
            .against("0G", figure(&theirs, "returning")),
        row("The same, for 20 requests each", ours.busy as f64, "gas")
            .against("1 request", ours.returning as f64),
        row("A grant's first claim", ours.first as f64, "gas"),
    ]
}

pub(crate) async fn storage() -> Vec<Row> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("file");
    std::fs::write(
        &path,
        (0..64u32 << 20)
            .map(|index| (index.wrapping_mul(2_654_435_761) >> 24) as u8)
            .collect::<Vec<_>>(),
    )
    .unwrap();
    let theirs = measure(
        &Cli::in_folder(folder.path()).with("INFERTAB_NETWORK_RPC_URL", "http://127.0.0.1"),
        &["root", "file"],
    )
    .await;
    let seconds = (0..5).map(|_| {
        let began = Instant::now();
        assert_eq!(
            json!(Content::read(std::fs::File::open(&path).unwrap()).unwrap().unwrap().root),
            theirs["root"]
        );
        began.elapsed().as_secs_f64()
    });
    let ours = row("The storage root of 64 MiB", median(seconds.collect()), "s");
    vec![ours.against("0G's storage SDK", figure(&theirs, "seconds"))]
}
