//! The paid flow on real vLLM, which the gateway launches. `scripts/test --full` runs it.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use infertab_broker::{
    Broker, Error, Receipt, Reply, Route,
    openai::types::{chat::ChatCompletionStreamOptions, completions::CreateCompletionRequestArgs},
};
use infertab_protocol::{Answer, BILLING_HEADER, Outcome};
use serde_json::{Value, json};

use crate::{flow::hear, support::*};

const QUESTION: &str = "What is 2+2?";

async fn engine_metric(port: u16, name: &str) -> f64 {
    let text = reqwest::get(format!("http://127.0.0.1:{port}/metrics"))
        .await
        .unwrap()
        .text()
        .await
        .unwrap();
    text.lines()
        .find(|line| line.starts_with(name))
        .unwrap()
        .rsplit(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

pub(crate) fn installation() -> String {
    std::env::var("INFERTAB_TEST_VLLM").expect("run scripts/test --full, which installs vLLM")
}

/// vLLM's options in the compose file.
fn deployed_options() -> Vec<String> {
    let compose = std::fs::read_to_string(format!("{ROOT}/deploy/compose.yaml")).unwrap();
    let options = compose.lines().filter_map(|line| line.trim().strip_prefix("- --"));
    options.map(|option| format!("--{option}")).collect()
}

/// Starts a gateway that launches vLLM, with `more` at the end of its file. The model's answer counts
/// as reasoning when a request sets `enable_thinking`.
pub(crate) async fn launch(world: &mut World, port: u16, more: &str) -> Gateway {
    let (folder, mut args) = (installation(), deployed_options());
    args.extend(
        ["--dtype=bfloat16", "--enforce-eager", "--reasoning-parser=qwen3"].map(String::from),
    );
    args.push(r#"--default-chat-template-kwargs={"enable_thinking":false}"#.into());
    let args = json!(args);
    world.toml = world.toml.replace(
        &format!("engine_url = \"{}\"", world.engine.url),
        "cached_input_price = \"0.0000005\"",
    );
    world.toml += &format!(
        r#"[[service.launch]]
        port = {port}
        command = ["{folder}/bin/python", "-m", "vllm.entrypoints.openai.api_server", "--model"]
        weights = "{folder}/model"
        max_model_len = 2048
        args = {args}
        [service.launch.env]
        VLLM_TARGET_DEVICE = "cpu"
        VLLM_CPU_KVCACHE_SPACE = "1"
        VLLM_CPU_OMP_THREADS_BIND = "nobind"
        VLLM_HOST_IP = "127.0.0.1"
        GLOO_SOCKET_IFNAME = "lo"
        VLLM_NO_USAGE_STATS = "1"
        HF_HUB_OFFLINE = "1"
        "#
    );
    world.toml += more;
    let gateway = Gateway::start(world).await;
    world.front.point_at(&gateway.url);
    for waited in 0.. {
        if Response::of(world.http.get(format!("{}/ready", gateway.url))).await.status == 200 {
            break;
        }
        assert!(
            waited < 600 && !Gateway::log(world).contains("the engine has exited"),
            "{}",
            Gateway::log(world)
        );
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    gateway
}

/// Each request hides its tokens when it goes straight to vLLM, and is billed for them all.
async fn buy_hidden_output(world: &World, user: &Broker, port: u16) -> Vec<Receipt> {
    let hides_all = async |route: Route, body: &Value| {
        let direct = world.http.post(format!("http://127.0.0.1:{port}/v1/{}", route.path()));
        let (direct, mut shown) = (Response::of(direct.json(body)).await.json(), Answer::default());
        shown.absorb(&direct["choices"]);
        assert!(shown.is_empty() && direct["usage"]["completion_tokens"] == 48, "{direct}");
    };
    let mut thinking = speech(json!({
        "include_reasoning": false, "chat_template_kwargs": {"enable_thinking": true},
        "min_tokens": 48, "max_tokens": 48,
    }));
    hides_all(Route::Chat, &thinking).await;
    let mut receipts = Vec::new();
    for stream in [false, true] {
        thinking["stream"] = json!(stream);
        receipts.push(hear(world, user, &thinking).await.unwrap().receipt);
    }

    let special = json!({"prompt": "Hi", "allowed_token_ids": [1], "max_tokens": 48});
    hides_all(Route::Completion, &special).await;
    let (inference, body) = (user.inference(), special.to_string());
    let reply = inference.send(world.provider, "chat", Route::Completion, body.as_bytes()).await;
    let Reply::Whole { receipt, .. } = reply.unwrap() else { panic!("it is a stream") };
    receipts.push(*receipt);
    assert!(receipts.iter().all(|receipt| receipt.usage.output_tokens == 48), "{receipts:?}");
    receipts
}

/// vLLM's own count of cache hits shows that it shares nothing between two wallets.
async fn buy_from_two_caches(world: &World, owner: &Broker, port: u16) -> Vec<Receipt> {
    let stranger = world.customer(2).await;
    let secret = json!([{"role": "user", "content": "My door code is 4071. ".repeat(40)}]);
    let mut body = speech(json!({"messages": secret, "max_tokens": 1}));
    let hits = async || engine_metric(port, "vllm:prefix_cache_hits_total").await as u64;
    let (before, mut receipts) = (hits().await, Vec::new());
    for user in [owner, &stranger, owner] {
        receipts.push(hear(world, user, &body).await.unwrap().receipt);
    }
    let cached: Vec<_> = receipts.iter().map(|receipt| receipt.usage.cached_tokens).collect();
    assert!(cached[..2] == [0, 0] && cached[2] > 256, "{cached:?}");
    eventually("vLLM has had only the owner's hit", async || hits().await == before + cached[2])
        .await;
    let unseen = json!([{"role": "user", "content": "Say it twice. ".repeat(100)}]);
    let twice = speech(json!({"messages": unseen, "max_tokens": 1, "n": 2}));
    let twice = hear(world, owner, &twice).await.unwrap().receipt;
    assert_eq!(twice.usage.cached_tokens, 0, "the second choice finds the first one's prompt");
    receipts.push(twice);

    (body["stream"], body["max_tokens"], body["min_tokens"]) =
        (json!(true), json!(900), json!(900));
    let dropped = world.drop_after(owner, Route::Chat, &body, 3).await;
    assert!(
        dropped.outcome == Outcome::Cancelled && dropped.usage.cached_tokens >= cached[2],
        "{dropped:?}"
    );
    receipts.push(dropped);
    receipts
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs 6 GB of packages: run scripts/test --full"]
async fn vllm_is_launched_and_its_answers_are_billed_as_it_counts_them() {
    let (mut world, port) = (World::idle("0.01").await, free_port());
    let mut gateway = launch(&mut world, port, "").await;
    let user = world.customer(1).await;
    let client = world.client(&user).await;
    let mut request = chat_request(QUESTION);
    request.temperature = Some(0.0);

    let whole = client.chat(request.clone()).await.unwrap();
    assert!(whole.response.choices[0].message.content.as_ref().unwrap().contains('4'));
    let mut receipts = vec![whole.receipt];

    let mut two = request.clone();
    (two.n, two.temperature) = (Some(2), Some(0.8));
    receipts.push(client.chat(two.clone()).await.unwrap().receipt);
    two.stream_options =
        Some(ChatCompletionStreamOptions { include_usage: Some(true), include_obfuscation: None });
    let mut stream = client.chat_stream(two).await.unwrap();
    let chunks: Vec<_> = (&mut stream).try_collect().await.unwrap();
    assert_eq!(chunks.iter().filter(|chunk| chunk.usage.is_some()).count(), 1);
    receipts.extend(stream.finish().await);

    let prompt = "Count on: one, two, three. ".repeat(60);
    let completion = CreateCompletionRequestArgs::default()
        .model("test")
        .prompt(prompt)
        .max_tokens(4u32)
        .build()
        .unwrap();
    for _ in 0..2 {
        receipts.push(client.completion(completion.clone()).await.unwrap().receipt);
    }
    assert!(
        receipts[4].usage.cached_tokens > 0 && receipts[4].fee < receipts[3].fee,
        "{receipts:?}"
    );
    let generated: u64 = receipts.iter().map(|receipt| receipt.usage.output_tokens).sum();
    eventually("vLLM's own count agrees", async || {
        engine_metric(port, "vllm:generation_tokens_total").await == generated as f64
    })
    .await;

    receipts.extend(buy_hidden_output(&world, &user, port).await);
    receipts.extend(buy_from_two_caches(&world, &user, port).await);
    let tools = json!([{"type": "function", "function": {"name": "weather"}}]);
    let with_tools = speech(json!({"tools": tools, "tool_choice": "auto", "max_tokens": 4}));
    receipts.push(hear(&world, &user, &with_tools).await.unwrap().receipt);

    // vLLM itself refuses a limit above its context.
    request.max_completion_tokens = Some(5000);
    receipts.push(client.chat(request).await.unwrap().receipt);
    let long = client.chat(chat_request(&"word ".repeat(5000))).await;
    assert!(
        matches!(long, Err(Error::Refused(fault)) if fault.status == 400 && fault.is_context_overflow())
    );

    let mut story = chat_request("Tell a very long story.");
    (story.max_completion_tokens, story.temperature) = (Some(1500), Some(0.0));
    let mut stream = client.chat_stream(story).await.unwrap();
    assert_eq!((&mut stream).take(6).count().await, 6);
    let dropped = stream.finish().await.unwrap();
    assert!(
        dropped.outcome == Outcome::Cancelled && (5..30).contains(&dropped.usage.output_tokens),
        "{dropped:?}"
    );
    eventually("vLLM stops", async || {
        engine_metric(port, "vllm:num_requests_running").await == 0.0
    })
    .await;
    receipts.push(dropped);

    let cli = Cli::of(&world)
        .await
        .with("INFERTAB_ENDPOINT", world.url(""))
        .with("INFERTAB_MODEL", "test");
    let (provider, script) = (world.provider.to_string(), format!("{ROOT}/tests/peers/openai.js"));
    let headers = json!({BILLING_HEADER: cli.json(&["headers", &provider, "chat", QUESTION]).await[BILLING_HEADER]}).to_string();
    let answer =
        Run::of(cli.program("node", &[&script, "stream", QUESTION, &headers]), "").await.json();
    let verdict = cli
        .json(&[
            "verify",
            &provider,
            "chat",
            answer["content"].as_str().unwrap(),
            answer["id"].as_str().unwrap(),
        ])
        .await;
    receipts.push(serde_json::from_value(verdict["receipt"].clone()).unwrap());

    assert_eq!(Cli::terminate(&mut gateway.child).await, 0);
    assert!(reqwest::get(format!("http://127.0.0.1:{port}/health")).await.is_err());
    assert!(!Gateway::log(&world).contains(QUESTION));
    world.toml = world.toml[..world.toml.find("[[service]]").unwrap()].into();
    world.restart().await;
    assert_eq!(world.claim().await, receipts.iter().map(|receipt| receipt.fee).sum());
}
