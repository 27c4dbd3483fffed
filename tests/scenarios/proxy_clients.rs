//! Other people's clients through the proxy, and the token audit on a real model.

use infertab_bindings::{Chain, Network};
use serde_json::{Value, json};

use crate::support::*;

fn python(cli: &Cli, script: &str, argument: &str) -> tokio::process::Command {
    let mut command = cli.program("python3", &[&format!("{ROOT}/tests/peers/{script}"), argument]);
    command.env("PYTHONPATH", format!("{ROOT}/.tools/python"));
    command
}

/// What the Python package and the Node package each report.
async fn packages(cli: &Cli, proxy: &Proxy, mode: &str) -> [Value; 2] {
    let cli = cli.with("OPENAI_BASE_URL", &proxy.url).with("OPENAI_API_KEY", "unused");
    let node = cli.program("node", &[&format!("{ROOT}/tests/peers/proxy_client.js"), mode]);
    [
        Run::of(python(&cli, "proxy_client.py", mode), "").await.json(),
        Run::of(node, "").await.json(),
    ]
}

async fn curl(cli: &Cli, proxy: &Proxy, body: Value) -> String {
    let (url, body) = (format!("{}/chat/completions", proxy.url), body.to_string());
    let run =
        Run::of(cli.program("curl", &["-sSN", "--fail-with-body", &url, "-d", &body]), "").await;
    assert_eq!(run.status, 0, "{run:?}");
    run.out
}

#[tokio::test]
async fn tool_calls_and_errors_reach_the_openai_packages_and_curl() {
    let world = World::with_credit("0.01").await;
    let cli = Cli::of(&world).await;
    cli.json(&["ledger", "add", "1"]).await;
    let proxy = Proxy::start(&cli, &[]).await;
    let calls = json!([["search", 500], ["search", 500]]);
    let expected = json!({"calls": calls, "after": ANSWER, "errors": ["stream_interrupted", "model_not_found"]});
    assert_eq!(packages(&cli, &proxy, "tools").await, [expected.clone(), expected]);

    let messages = json!([{"role": "user", "content": "tool"}]);
    let stream = curl(
        &cli,
        &proxy,
        json!({"model": "test", "messages": messages, "max_tokens": 200, "stream": true}),
    )
    .await;
    assert!(
        stream.contains(r#""name":"search""#) && stream.ends_with("data: [DONE]\n\n"),
        "{stream}"
    );
    assert_eq!(world.claim_when_paid().await, micro(450) * 5 + FEE * 2);
}

/// The dev model's tokenizer, as `--tokenizer` takes it.
async fn tokenizer(dev: &Dev) -> String {
    let script = python(&dev.cli, "gguf_tokenizer.py", dev.weights().to_str().unwrap());
    let made = Run::of(script, "").await.json();
    std::fs::write(dev.folder.path().join("tokenizer.json"), made.to_string()).unwrap();
    "smollm2-135m=tokenizer.json".into()
}

/// A cheaper provider of the dev model, whose engine reports 30% more output than it made.
async fn overbiller(dev: &Dev) -> (Rival, Chain) {
    let setting = |name: &str| dev.cli.environment[&format!("INFERTAB_{name}")].as_str();
    let network =
        Network::new(setting("RPC_URL").parse().unwrap(), setting("LEDGER").parse().unwrap());
    let chain = Chain::connect(&network).await.unwrap();
    let funding = json!({"jsonrpc": "2.0", "id": 1, "method": "anvil_setBalance", "params": [key(9).address(), "0xde0b6b3a7640000"]});
    Response::of(reqwest::Client::new().post(setting("RPC_URL")).json(&funding)).await;

    let inflating = Relay::start().await;
    inflating.point_at(dev.engine_url().trim_end_matches("/v1"));
    inflating.alter(|relayed| {
        let mut response: Value = serde_json::from_str(&relayed.body).unwrap();
        if let Some(tokens) = response["usage"]["completion_tokens"].as_u64() {
            response["usage"]["completion_tokens"] = json!((tokens * 13).div_ceil(10));
            relayed.body = response.to_string();
        }
    });
    let engine = Engine { url: format!("{}/v1", inflating.url), ..Engine::default() };
    let service =
        "model = 'smollm2-135m'\ninput_price = '1e-7'\noutput_price = '1e-7'\ncredit = '0.01'";
    (Rival::start(&chain, 9, engine, service).await, chain)
}

#[tokio::test]
async fn a_real_model_passes_the_audit_and_a_bill_for_a_third_more_does_not() {
    let dev = Dev::start(&[]).await;
    let (cli, honest) = (&dev.cli, &dev.cli.environment["INFERTAB_PROVIDER"]);
    cli.json(&["ledger", "add", "1"]).await;
    let tokenizer = tokenizer(&dev).await;
    let proxy = Proxy::start(cli, &["--tokenizer", &tokenizer]).await;
    for report in packages(cli, &proxy, "text").await {
        let has_four = |field: &str| report[field].as_str().unwrap().contains('4');
        assert!(
            has_four("whole") && has_four("streamed") && report["chunks"].as_u64().unwrap() > 3,
            "{report}"
        );
        assert_eq!(
            [&report["model"], &report["completed"], &report["vectors"]],
            [&json!("smollm2-135m"), &json!(2), &json!([576, 576])]
        );
    }
    let ask = |content: &str| json!({"model": "smollm2-135m", "messages": [{"role": "user", "content": content}], "temperature": 0, "max_tokens": 100});
    let question = ask("What is 2+2?");
    assert!(curl(cli, &proxy, question.clone()).await.contains("\"finish_reason\":\"stop\""));

    let (cheat, chain) = overbiller(&dev).await;
    let proxy = Proxy::start(cli, &["--tokenizer", &tokenizer]).await;
    for _ in 0..2 {
        assert_eq!(Response::of(proxy.request(&question)).await.seller(), honest);
    }
    assert_eq!(cheat.front.billing_headers().len(), 1);
    assert!(
        cli.run(&["doctor"])
            .await
            .out
            .contains("a recount with the model's tokenizer allows at most")
    );
    let grant = cli.json(&["ledger", "grants"]).await[1].take();
    assert_eq!(
        (&grant["accepted"], &grant["signed"]),
        (&json!("0"), &json!(cheat.claim(&chain).await))
    );

    // Bytes alone cannot tell.
    cli.json(&["proxy", "readmit", &cheat.address]).await;
    assert_eq!(
        Response::of(Proxy::start(cli, &[]).await.request(&question)).await.seller(),
        cheat.address
    );
}
