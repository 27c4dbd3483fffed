//! Watching a gateway, stopping it, and keeping its book small.

use futures::{TryStreamExt, future::join_all};
use infertab_broker::Error;
use infertab_protocol::{BILLING_HEADER, BillingHeader, FaultCode::*};
use serde_json::{Value, json};

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn metrics_count_sales_and_show_that_commits_are_shared() {
    let world = World::with_credit("1").await;
    let user = world.customer(1).await;
    let headers = join_all((0..100).map(|_| world.header(&user))).await;
    // A commit that takes long, as on a slow disk, lets the changes behind it gather.
    let other_writer = rusqlite::Connection::open(world.path("book.db")).unwrap();
    other_writer.execute_batch("BEGIN IMMEDIATE").unwrap();
    let release = async {
        eventually("all are sent", async || world.front.billing_headers().len() == 100).await;
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        other_writer.execute_batch("COMMIT").unwrap();
    };
    tokio::join!(join_all(headers.iter().map(|header| world.send(header, "hi"))), release);
    world.send(&headers[0], "hi").await;
    for (name, value) in [
        (r#"sales_total{service="chat",outcome="completed"}"#, 100.0),
        (r#"tokens_total{service="chat",kind="output"}"#, 400.0),
        (r#"refusals_total{code="header_used"}"#, 1.0),
        ("sale_seconds_count", 100.0),
    ] {
        assert_eq!(world.metric(name).await, value, "{name}");
    }
    assert!(
        (world.metric("billed_coins_total").await - 0.0026).abs() < 1e-9
            && world.metric("wallet_coins").await > 99.0
    );
    assert!(
        world.metric("book_transactions_total").await + 100.0
            < world.metric("book_changes_total").await
    );
}

#[tokio::test]
async fn metrics_can_have_an_address_of_their_own_and_readiness_needs_an_engine() {
    let (mut world, port) = (World::idle("1").await, free_port());
    world.set(&format!("metrics_listen = \"127.0.0.1:{port}\""));
    world
        .reconfigure(&world.engine.url.clone(), &format!("http://127.0.0.1:{}/v1", free_port()))
        .await;
    let get = async |url: String| Response::of(world.http.get(url)).await;
    assert_eq!(get(world.direct("/metrics")).await.status, 404);
    assert!(
        get(format!("http://127.0.0.1:{port}/metrics"))
            .await
            .text
            .contains("infertab_engines_up{service=\"chat\"} 0")
    );
    let ready = get(world.direct("/ready")).await;
    assert_eq!(
        (ready.status, ready.json()),
        (
            503,
            json!({"ready": false, "accepting": true, "chain": true, "book": true, "engine": false})
        )
    );
    assert_eq!(get(world.direct("/health")).await.status, 200);
}

#[tokio::test]
async fn sigterm_lets_answers_end_and_be_paid_and_logs_hold_no_prompt() {
    let mut world = World::idle("0.002").await;
    world.set("drain_seconds = 3");
    let mut gateway = Gateway::start(&world).await;
    world.front.point_at(&gateway.url);
    let user = world.customer(1).await;
    let client = world.client(&user).await;
    for prompt in ["my secret prompt", "refuse"] {
        client.chat(chat_request(prompt)).await.ok();
    }
    let endless = client.chat_stream(chat_request("stall")).await.unwrap();
    let stop = async {
        eventually("the request runs", async || world.engine.calls() == 4).await;
        Cli::terminate(&mut gateway.child).await
    };
    let latecomer = async {
        eventually("it is not ready", async || {
            Response::of(world.http.get(format!("{}/ready", gateway.url))).await.status == 503
        })
        .await;
        world.ask(&user, "hi").await.refusal()
    };
    let (answer, cut_off, status, refusal) = tokio::join!(
        client.chat(chat_request("a second")),
        endless.try_collect::<Vec<_>>(),
        stop,
        latecomer
    );
    assert_eq!((answer.unwrap().receipt.fee, status, refusal), (FEE, 0, (503, Unavailable)));
    assert!(matches!(cut_off, Err(Error::Refused(fault)) if fault.code == Unavailable));

    let log = Gateway::log(&world);
    let events: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        events
            .iter()
            .filter(|event| event["message"] == "sale" && event["fee"] == "0.000026")
            .count(),
        2
    );
    for secret in ["secret prompt", "four", "too long", &key(PROVIDER).to_bytes().to_string()[2..]]
    {
        assert!(!log.contains(secret), "{secret}");
    }
    world.restart().await;
    let status = world.status().await;
    assert_eq!(
        (status.billed, status.claimable, status.reserved.is_zero()),
        (FEE * 2, FEE * 2, true)
    );
}

#[tokio::test]
async fn old_receipts_are_pruned_and_their_headers_stay_dead() {
    let mut world = World::idle("0.002").await;
    world.set("retention_days = 2");
    world.restart().await;
    let user = world.customer(1).await;
    let old = world.header(&user).await;
    let old_id = world.send(&old, "hi").await.id();
    assert!(world.process(&user, &old_id).await);
    world.pass(24 * 3600).await;
    world.buy(&user).await;
    world.pass(24 * 3600 + 60).await;
    world.restart().await;
    eventually("the older is pruned", async || world.status().await.requests == 1).await;
    assert_eq!(
        Response::of(world.http.get(world.url(&format!("signature/{old_id}")))).await.refusal(),
        (404, ReceiptNotFound)
    );
    assert_eq!(world.send(&old, "hi").await.refusal(), (401, HeaderExpired));
    assert_eq!(world.claim().await, FEE * 2);
}

#[tokio::test]
async fn a_book_from_a_later_version_or_a_file_that_is_none_is_left_alone() {
    let mut world = World::new().await;
    world.stop().await;
    let path = world.folder.path().join("book.db");
    let later = "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time) VALUES (99, '', 1, x'00', 0)";
    rusqlite::Connection::open(&path).unwrap().execute(later, ()).unwrap();
    assert!(
        world
            .start_as(PROVIDER)
            .await
            .err()
            .unwrap()
            .to_string()
            .contains("format 99, which needs a later infertab")
    );

    let notes = "my notes\n".repeat(100);
    std::fs::write(&path, &notes).unwrap();
    assert!(world.start_as(PROVIDER).await.err().unwrap().to_string().contains("not a database"));
    assert_eq!(std::fs::read_to_string(path).unwrap(), notes);
}

#[tokio::test]
async fn the_check_names_the_line_at_fault_and_passes_the_sample_file() {
    let folder = tempfile::tempdir().unwrap();
    let (cli, sample) = (Cli::in_folder(folder.path()), format!("{ROOT}/deploy/provider.toml"));
    assert_eq!(
        cli.json(&["provider", "check", "--config", &sample]).await["services"],
        json!(["chat"])
    );
    let text = std::fs::read_to_string(sample).unwrap();
    std::fs::write(
        folder.path().join("bad.toml"),
        text.replace("\"chat\"", "\"my chat\"").replace('\n', "\r\n"),
    )
    .unwrap();
    let line = text.lines().position(|line| line.starts_with("name")).unwrap() + 1;
    cli.run(&["provider", "check", "--config", "bad.toml"])
        .await
        .fails_with(&format!("bad.toml: line {line}: `name` must"));
}

#[tokio::test]
async fn the_openapi_description_is_valid_and_matches_every_route() {
    let world = World::in_usdc().await;
    let user = world.holder(1).await;
    let header = world.header(&user).await;
    world.holder(2).await;
    let read = BillingHeader::decode(&header).unwrap();
    let service = |path: &str| format!("/services/chat/v1/{path}");
    let mut exchanges = Vec::new();
    for (path, request, status) in [
        (service("chat/completions"), json!(chat_request("hi")), 200),
        (service("completions"), json!({"prompt": "hi"}), 409),
        (service("embeddings"), json!({"input": "hi"}), 409),
        (service("settle"), json!(read.payment), 200),
        (
            service(&format!("flow/{}", read.chat_id())),
            json!({"payment": read.payment, "output": 9}),
            401,
        ),
        (service("models"), Value::Null, 200),
        (service("ready"), Value::Null, 200),
        (service(&format!("signature/{}", read.chat_id())), Value::Null, 200),
        (service("quote"), Value::Null, 200),
        (service("relay"), Value::Null, 200),
        (service("relay"), json!(world.signed(2, world.deposit(2).await).await), 200),
        ("/health".into(), Value::Null, 200),
        ("/ready".into(), Value::Null, 200),
        ("/metrics".into(), Value::Null, 200),
        ("/openapi.json".into(), Value::Null, 200),
    ] {
        let (method, call) = match &request {
            Value::Null => ("get", world.http.get(world.direct(&path))),
            body => (
                "post",
                world.http.post(world.direct(&path)).header(BILLING_HEADER, &header).json(body),
            ),
        };
        let reply = Response::of(call).await;
        assert_eq!(reply.status, status, "{path}");
        let response = serde_json::from_str(&reply.text).unwrap_or(Value::String(reply.text));
        exchanges.push(json!({"method": method, "path": path, "status": status, "request": request, "response": response}));
    }
    let input =
        json!({"description": exchanges.last().unwrap()["response"], "exchanges": exchanges});
    let validator = Cli::in_folder(world.folder.path())
        .program("node", &[&format!("{ROOT}/tests/peers/openapi.js")]);
    assert_eq!(Run::of(validator, &input.to_string()).await.json(), json!([]));
}
