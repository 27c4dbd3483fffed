//! The proxy's door, its budgets and its limits.

use std::time::Duration;

use futures::future::join_all;
use infertab_protocol::Amount;
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

async fn customer(world: &World) -> Cli {
    let cli = Cli::of(world).await;
    cli.json(&["ledger", "add", "1"]).await;
    cli
}

async fn key(cli: &Cli, arguments: &[&str]) -> String {
    cli.json(&[&["proxy", "key", "add"], arguments].concat()).await["key"].as_str().unwrap().into()
}

/// A field of each grant, added up.
async fn on_grants(cli: &Cli, field: &str) -> Amount {
    let grants = cli.json(&["ledger", "grants"]).await;
    let amounts = grants.as_array().unwrap().iter().map(|grant| grant[field].clone());
    amounts.map(|amount| serde_json::from_value::<Amount>(amount).unwrap()).sum()
}

/// How many were served. All others must have been refused for `budget`.
fn served(responses: &[Response], budget: &str) -> u64 {
    let refused = responses.iter().filter(|response| response.status != 200);
    let refused = refused.inspect(|response| response.refuses(402, "over_budget", budget)).count();
    (responses.len() - refused) as u64
}

#[tokio::test]
async fn pages_and_names_that_are_not_the_users_are_refused() {
    let world = World::new().await;
    let allowed = ["--allow-origin", "http://localhost:3000/", "--allow-host", "ai.lan"];
    let proxy = Proxy::start(&customer(&world).await, &allowed).await;
    let with = async |name: &str, value: &str| {
        Response::of(proxy.chat("hi", false).header(name, value)).await
    };
    for origin in [
        "https://evil.example",
        "null",
        "http://localhost:3001",
        "http://localhost:3000.evil.example",
    ] {
        let response = with("origin", origin).await;
        response.refuses(403, "foreign_origin", "--allow-origin");
        assert!(!response.headers.contains_key("access-control-allow-origin"));
    }
    with("sec-fetch-site", "cross-site").await.refuses(403, "foreign_origin", "web pages");
    for host in [
        "evil.example",
        "localhost.evil.example:80",
        "127.0.0.1.evil.example",
        "10.0.0.1",
        "evil.example@localhost",
    ] {
        with("host", host).await.refuses(403, "foreign_host", "--allow-host");
    }
    assert_eq!(world.engine.calls(), 0);

    for host in ["LOCALHOST:1", "[::1]:8402", "ai.lan:8402"] {
        assert_eq!(with("host", host).await.status, 200, "{host}");
    }
    let own = with("origin", "http://localhost:3000").await;
    assert_eq!(own.headers["access-control-allow-origin"], "http://localhost:3000");
    assert_eq!(own.headers["x-infertab-fee"], FEE.units().to_string());
}

#[tokio::test]
async fn once_there_is_a_key_every_caller_needs_one_and_no_provider_sees_it() {
    let world = World::new().await;
    let cli = customer(&world).await;
    cli.run(&["proxy", "--listen", "0.0.0.0:0"]).await.fails_with("needs an API key");
    cli.with("INFERTAB_PROXY_KEY", "short").run(&["proxy"]).await.fails_with("can be guessed");
    let proxy = Proxy::start(&cli, &["--allow-origin", "http://localhost:3000"]).await;
    let with = async |key: &str| Response::of(proxy.chat("hi", false).bearer_auth(key)).await;
    assert_eq!(with("anything").await.status, 200);

    let secret = key(&cli, &["editor"]).await;
    cli.run(&["proxy", "key", "add", "editor"]).await.fails_with("already is a key");
    proxy.ask("hi").await.refuses(401, "invalid_api_key", "proxy key add");
    with("anything").await.refuses(401, "invalid_api_key", "wrong");
    assert_eq!(with(&secret).await.status, 200);
    let preflight = proxy.http.request(Method::OPTIONS, format!("{}/models", proxy.url));
    assert_eq!(Response::of(preflight.header("origin", "http://localhost:3000")).await.status, 200);
    for file in ["journal.db", "journal.db-wal"] {
        let stored = std::fs::read(world.folder.path().join("home").join(file)).unwrap();
        assert!(!String::from_utf8_lossy(&stored).contains(&secret[12..]));
    }
    assert!(!world.front.header_names().contains("authorization"));

    cli.json(&["proxy", "key", "revoke", "editor"]).await;
    with(&secret).await.refuses(401, "invalid_api_key", "revoked");
    proxy.ask("hi").await.refuses(401, "invalid_api_key", "missing");
    let given = Proxy::start(&cli.with("INFERTAB_PROXY_KEY", "a-long-enough-secret"), &[]).await;
    assert_eq!(
        Response::of(given.chat("hi", false).bearer_auth("a-long-enough-secret")).await.status,
        200
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hundred_requests_at_once_through_two_proxies_never_pass_the_daily_limit() {
    // Without credit, each request is signed for in full before it is served.
    let world = World::with_credit("0").await;
    let cli = customer(&world).await.with("INFERTAB_DAILY_LIMIT", "0.002");
    let proxies = [Proxy::start(&cli, &[]).await, Proxy::start(&cli, &[]).await];
    // A top-up is as large as the room that its request found, so one goes first and finds all.
    assert_eq!(proxies[0].ask("hi").await.status, 200);
    let requests =
        (0..100).map(|number| Response::of(proxies[number % 2].chat("slow", number % 3 == 0)));
    let count = 1 + served(&join_all(requests).await, "the daily limit, which is 0.002");

    // 0.002 pays for 76, and the last must leave room for the most that it could cost.
    assert!((20..=76).contains(&count), "{count}");
    assert_eq!(world.claim_when_paid().await, FEE * count);
    assert!(on_grants(&cli, "signed").await <= coins("0.002"));
    assert_eq!(cli.json(&["ledger", "show"]).await["available"], json!(coins("0.998")));

    drop(proxies);
    let request = json!({"model": "test", "messages": [], "max_tokens": 400});
    Response::of(Proxy::start(&cli, &[]).await.request(&request)).await.refuses(
        402,
        "over_budget",
        "daily limit",
    );
    cli.run(&["chat", "hi", "--max-tokens", "400"]).await.fails_with("--daily-limit");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hundred_requests_at_once_never_pass_their_keys_budgets() {
    let world = World::with_credit("0.01").await;
    let cli = customer(&world).await;
    let keys = [
        key(&cli, &["a", "--total", "0.001"]).await,
        key(&cli, &["b", "--per-day", "0.0008"]).await,
    ];
    let proxy = Proxy::start(&cli, &["--request-limit", "0.001"]).await;
    let burst = |key: &String| {
        join_all((0..50).map(|_| Response::of(proxy.chat("slow", false).bearer_auth(key))))
    };
    let (a, b) = tokio::join!(burst(&keys[0]), burst(&keys[1]));
    let (a, b) =
        (served(&a, "the budget of the key `a`"), served(&b, "the daily limit of the key `b`"));
    assert!(b > 5 && a > b && FEE * a <= coins("0.001") && FEE * b <= coins("0.0008"), "{a} {b}");
    assert_eq!(world.claim_when_paid().await, FEE * (a + b));
    let by_key = cli.json(&["usage", "--by", "key"]).await;
    assert_eq!(
        (&by_key["rows"][0]["requests"], &by_key["rows"][1]["fee"]),
        (&json!(a), &json!(FEE * b))
    );

    cli.json(&["proxy", "key", "limit", "a", "--total", "1"]).await;
    assert_eq!(Response::of(proxy.chat("hi", false).bearer_auth(&keys[0])).await.status, 200);
    let dear = proxy.request(&json!({"model": "test", "messages": [], "max_tokens": 1000}));
    Response::of(dear.bearer_auth(&keys[0])).await.refuses(
        402,
        "over_budget",
        "the limit for one request is 0.001",
    );
}

#[tokio::test]
async fn advances_to_providers_that_never_answer_count_against_the_daily_limit() {
    let world = World::with_credit("0").await;
    let mut rivals = Vec::new();
    for times in 1..=3 {
        rivals.push(world.rival_with(times, "model = 'test'\ncredit = '0'").await);
    }
    let cli = customer(&world).await;
    let proxy = Proxy::start(&cli, &["--daily-limit", "0.002"]).await;
    for _ in 0..3 {
        proxy.ask("busy").await.refuses(402, "over_budget", "daily limit");
    }
    assert!((coins("0.0008")..=coins("0.002")).contains(&on_grants(&cli, "signed").await));
    assert_eq!((on_grants(&cli, "accepted").await, rivals[2].engine.calls()), (Amount::ZERO, 0));
}

#[tokio::test]
async fn an_answer_is_bounded_in_size_and_in_time() {
    let world = World::with_credit("0.01").await;
    let cli = customer(&world).await;
    let proxy = Proxy::start(&cli, &["--max-response-mib", "1", "--chunk-timeout", "2"]).await;
    proxy.stream("flood").await.refuses(200, "stream_interrupted", "longer than 1048576 bytes");
    proxy.stream("stall").await.refuses(200, "stream_interrupted", "no chunk came for 2 seconds");
    world.front.alter(|relayed| relayed.body += &" ".repeat(1 << 20));
    proxy.ask("hi").await.refuses(503, "no_provider", "longer than 1048576 bytes");
    world.front.behave();

    let hasty = Proxy::start(&cli, &["--timeout", "2"]).await;
    hasty.stream("stall").await.refuses(200, "stream_interrupted", "past the time limit");
    world.engine.delay_ms.store(60_000, std::sync::atomic::Ordering::SeqCst);
    hasty.ask("hi").await.refuses(503, "no_provider", "no answer began in 2 seconds");
}

#[tokio::test]
async fn bad_requests_get_errors_in_openais_shape_and_cost_nothing() {
    let world = World::new().await;
    let _other = world.rival_with(2, "model = 'org/embed'\ntype = 'embedding'\ncredit = '0'").await;
    let cli = Cli::of(&world).await;
    let proxy = Proxy::start(&cli, &[]).await;
    proxy.ask("hi").await.refuses(402, "no_ledger", "infertab ledger deposit");
    cli.json(&["ledger", "add", "1"]).await;

    let get =
        async |path: &str| Response::of(proxy.http.get(format!("{}/{path}", proxy.url))).await;
    let listed = get("models").await.json();
    let names: Vec<&Value> =
        listed["data"].as_array().unwrap().iter().map(|model| &model["id"]).collect();
    assert_eq!(names, ["org/embed", "test"]);
    assert_eq!(get("models/org/embed").await.json()["id"], "org/embed");
    get("responses").await.refuses(404, "not_found", "/v1/chat/completions");

    let post = async |body: Vec<u8>| {
        Response::of(proxy.http.post(format!("{}/chat/completions", proxy.url)).body(body)).await
    };
    post("{".into()).await.refuses(400, "invalid_request", "not valid JSON");
    post("{}".into()).await.refuses(400, "invalid_request", "needs a `model`");
    post(r#"{"model": "test", "max_tokens": "lots"}"#.into()).await.refuses(
        400,
        "invalid_request",
        "max_tokens",
    );
    post(r#"{"model": "org/embed"}"#.into()).await.refuses(404, "model_not_found", "org/embed");
    assert_eq!(world.front.billing_headers().len(), 0);
    assert_eq!(post(format!("\u{feff}{}", json!(chat_request("hi"))).into()).await.status, 200);
}

#[tokio::test]
async fn a_stream_that_the_app_drops_is_paid_as_far_as_it_got_before_the_proxy_exits() {
    let world = World::new().await;
    let cli = customer(&world).await;
    let mut proxy = Proxy::start(&cli, &[]).await;
    let mut stream = proxy.chat("stall", true).send().await.unwrap();
    let mut text = String::new();
    while !text.contains("four.") {
        text += str::from_utf8(&stream.chunk().await.unwrap().unwrap()).unwrap();
    }
    drop(stream);
    let stopped = tokio::time::timeout(Duration::from_secs(25), Cli::terminate(&mut proxy.child));
    assert_eq!(stopped.await.unwrap(), 0);
    let paid = cli.json(&["usage"]).await["rows"][0].take();
    assert_eq!((&paid["outputTokens"], &paid["fee"]), (&json!(4), &json!(world.claim().await)));
}

#[tokio::test]
async fn one_command_brings_idle_funds_home() {
    let world = World::new().await;
    let (idle, cli) = (world.rival(2).await, customer(&world).await);
    cli.json(&["ledger", "transfer", &idle.address, "0.3"]).await;
    cli.json(&["ledger", "retrieve", &idle.address, "0.1"]).await;
    cli.json(&["chat", "hi", "--provider", &world.provider.to_string()]).await;
    world.claim().await;

    // Each request's block is followed by one that is a lock time later.
    world.anvil.call("anvil_setBlockTimestampInterval", json!([LOCK_TIME + 1])).await;
    let sweep = async |arguments: &[&str]| {
        let mine = async {
            loop {
                tokio::time::sleep(Duration::from_millis(50)).await;
                world.anvil.call("evm_mine", json!([])).await;
            }
        };
        let arguments = [&["ledger", "sweep"], arguments].concat();
        tokio::select! { done = cli.json(&arguments) => done, () = mine => unreachable!() }
    };
    let first = sweep(&["--idle-for", "24"]).await;
    assert_eq!(
        (&first["retrieved"], &first["left"]),
        (&json!(coins("0.3")), &json!(coins("0.1") - FEE))
    );
    let second = sweep(&["--to-wallet"]).await;
    assert_eq!((&second["refunded"], &second["left"]), (&json!(coins("1") - FEE), &json!("0")));
}
