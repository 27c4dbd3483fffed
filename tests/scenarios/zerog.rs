//! Buying and selling on 0G's real bytecode, beside its unmodified SDK.

use alloy::{
    hex,
    signers::{SignerSync, local::PrivateKeySigner},
};
use axum::{Json, routing};
use infertab_protocol::{Address, Amount, SigningKey};
use infertab_zerog::Network;
use serde_json::{Value, json};

use crate::support::*;

/// The stand-in engine's answer, at the prices on 0G.
const FEE: Amount = micro(260);

async fn total_becomes(zerog: &Zerog, total: Amount) {
    eventually(&format!("a total of {total}"), async || {
        zerog.run(&["show"]).await["total"] == json!(total)
    })
    .await;
}

async fn post(zerog: &Zerog, token: &Value, body: Value) -> Response {
    let url = format!("{}/zerog/v1/proxy/chat/completions", zerog.world.front.url);
    Response::of(zerog.world.http.post(url).bearer_auth(token.as_str().unwrap()).json(&body)).await
}

fn hi() -> Value {
    json!(chat_request("hi"))
}

#[tokio::test]
async fn the_sdk_buys_a_real_models_answer_and_exactly_that_is_settled() {
    let (mut zerog, dev) = tokio::join!(Zerog::idle(), Dev::start(&[]));
    zerog.world.toml = zerog.world.toml.replace(&zerog.world.engine.url, &dev.engine_url());
    Tee::start(&mut zerog.world).await;
    zerog.open().await;
    let report = zerog.sdk(&["buy"]).await;
    assert!(report["answer"].as_str().unwrap().contains('4'), "{report}");
    assert_eq!(
        (&report["verified"], &report["revoked"]),
        (&json!([true, true]), &json!([401, "the token is revoked"]))
    );
    let fee = |usage: &Value| {
        micro(10) * usage["prompt_tokens"].as_u64().unwrap()
            + micro(40) * usage["completion_tokens"].as_u64().unwrap()
    };
    let fees: Amount = report["usages"].as_array().unwrap().iter().map(fee).sum();
    total_becomes(&zerog, coins("3") - fees).await;
    eventually("all is settled", async || {
        zerog.operate("status").await.json()["zerog"]["unsettled"] == "0"
    })
    .await;
}

#[tokio::test]
async fn embeddings_are_sold_and_the_quote_comes_in_both_layouts() {
    let mut zerog = Zerog::idle().await;
    let embeddings = json!({"data": [{"index": 0, "embedding": [0.5, 0.25]}], "usage": {"prompt_tokens": 7, "total_tokens": 7}});
    let engine = axum::Router::new()
        .route("/v1/models", routing::get(async || Json(json!({"data": [{"id": "test"}]}))))
        .route("/v1/embeddings", routing::post(async move || Json(embeddings)));
    let engine = format!("{}/v1\"\ntype = \"embedding", serve(engine).await);
    zerog.world.toml = zerog.world.toml.replace(&zerog.world.engine.url, &engine);
    let tee = Tee::start(&mut zerog.world).await;
    std::fs::write(zerog.world.folder.path().join("root.der"), &tee.root).unwrap();
    zerog.open().await;
    let (cli, provider) = (&zerog.cli, zerog.provider.as_str());
    let sdk = async |arguments: &[&str]| {
        Run::of(peer(cli, "zerog_survey.js", arguments), "").await.json()
    };
    let requests = json!([[provider, {"input": "hi"}]]).to_string();
    let (surveying, inspecting) = (["survey", &requests], ["inspect", provider]);
    let (bought, inspected) = tokio::join!(sdk(&surveying), sdk(&inspecting));
    assert_eq!(bought["answers"], json!([{"status": 200, "hasUsage": true, "verified": true}]));
    assert_eq!(inspected, json!({"signer": true, "compose": true}));
    let proxy = Proxy::start(cli, &["--attestation-root", "root.der"]).await;
    let body = json!({"model": "test", "input": "hi"});
    let ours = Response::of(proxy.http.post(format!("{}/embeddings", proxy.url)).json(&body)).await;
    assert_eq!(ours.json()["data"][0]["embedding"], json!([0.5, 0.25]), "{}", ours.text);
    assert_eq!(ours.headers["x-infertab-signed"], "request");
    total_becomes(&zerog, coins("30") - micro(70) * 2).await;

    let signer: Address =
        serde_json::from_value(cli.json(&["services"]).await[0]["signer"].take()).unwrap();
    let quoted = async |query: &str| {
        let url = format!("{}/zerog/v1/quote{query}", zerog.world.front.url);
        let report = Response::of(zerog.world.http.get(url)).await.json();
        assert_eq!(report["vm_config"], Tee::VM_CONFIG);
        // This is where a TDX quote holds its report data.
        (hex::decode(report["quote"].as_str().unwrap()).unwrap()[568..632].to_vec(), report)
    };
    for query in ["", "?legacy=true"] {
        assert_eq!(quoted(query).await.0, format!("{:\0<64}", signer.to_string()).as_bytes());
    }
    let (data, newer) = quoted("?legacy=false").await;
    assert_eq!(data[32..], [&signer[..], &[0, 0, 0, 1], &[0; 8]].concat());
    assert_ne!(data[..32], [0; 32]);
    // A provider may come to give only the newer one.
    zerog.world.front.alter(move |reply| {
        if reply.path.ends_with("/quote") {
            reply.body = newer.to_string();
        }
    });
    zerog.run(&["attest", "--attestation-root", "root.der", provider]).await;
}

#[tokio::test]
async fn our_ledger_flow_leaves_the_balances_that_the_sdk_reads() {
    let zerog = Zerog::new().await;
    let (cli, provider) = (&zerog.cli, zerog.provider.as_str());
    let listed = cli.without("INFERTAB_PRIVATE_KEY").json(&["services"]).await;
    assert_eq!([&listed[0]["market"], &listed[0]["provider"]], ["0g", provider]);
    let first = cli.run(&["chat", "hi"]).await;
    first.fails_with("infertab zerog deposit 3");
    let second = cli.run(&["zerog", "deposit", "2"]).await;
    second.fails_with("at least 3");
    assert!(first.err.contains("can take all") && !second.err.contains("can take all"));
    cli.run(&["ledger", "add", "3"]).await.fails_with("infertab zerog --help");

    zerog.run(&["deposit", "8"]).await;
    cli.run(&["chat", "--budget", "1", "hi"]).await.fails_with("the budget is 1");
    let turn = cli.json(&["chat", "hi"]).await;
    assert_eq!(
        (&turn["content"], &turn["verified"], &turn["fee"]),
        (&json!(ANSWER), &json!(true), &json!(FEE))
    );
    let proxy = Proxy::start(cli, &[]).await;
    let answers = futures::future::join_all((0..8).map(|_| proxy.ask("hi"))).await;
    assert!(answers.iter().all(|answer| answer.seller() == provider));
    assert!(!proxy.stream("hi").await.text.contains("usage"));
    assert_eq!(cli.json(&["usage"]).await["totals"]["eip155:31337"], json!(FEE * 10));
    std::fs::write(
        zerog.world.folder.path().join("receipts"),
        cli.run(&["usage", "export"]).await.out,
    )
    .unwrap();
    assert_eq!(cli.json(&["usage", "verify", "receipts"]).await["valid"], 10);
    total_becomes(&zerog, coins("8") - FEE * 10).await;

    let same = async |ours: Value| {
        let account = &ours["accounts"][0];
        let expected = json!({"total": ours["total"], "available": ours["available"], "balance": account["balance"], "pendingRefund": account["pendingRefund"]});
        assert_eq!(zerog.sdk(&["balances", provider]).await, expected);
        expected
    };
    same(zerog.run(&["transfer", provider, "0.5"]).await).await;
    let asked = same(zerog.run(&["retrieve"]).await).await;
    assert!(asked["pendingRefund"] == asked["balance"] && asked["balance"] != "0");
    zerog.anvil.pass(3601).await;
    assert_eq!(same(zerog.run(&["retrieve", provider]).await).await["balance"], "0");
    cli.run(&["zerog", "refund", "6"]).await.fails_with("0G's contract refused");
    assert_eq!(zerog.run(&["refund", &(coins("8") - FEE * 10).to_string()]).await["total"], "0");
}

#[tokio::test]
async fn api_keys_have_distinct_ids_and_end_one_by_one_or_together() {
    let zerog = Zerog::new().await;
    let provider = zerog.provider.as_str();
    zerog.run(&["deposit", "3"]).await;
    zerog.run(&["transfer", provider, "1"]).await;
    let keys =
        futures::future::join_all((0..3).map(async |_| zerog.run(&["key", "add", provider]).await))
            .await;
    let session = zerog.run(&["token", provider]).await;
    let statuses = async || {
        let tokens =
            [&keys[0]["secret"], &keys[1]["secret"], &keys[2]["secret"], &session["token"]];
        futures::future::join_all(tokens.map(async |token| post(&zerog, token, hi()).await.status))
            .await
    };
    assert_eq!(statuses().await, [200; 4]);
    let sent = zerog.world.engine.bodies.lock().unwrap().clone();
    assert!(sent[0].contains("cache_salt") && sent.iter().all(|body| *body == sent[0]), "{sent:?}");
    let mut adapted = hi();
    adapted["lora_path"] = json!("another's");
    assert_eq!(post(&zerog, &session["token"], adapted).await.status, 400);
    zerog.run(&["key", "revoke", provider, &keys[1]["id"].to_string()]).await;
    assert_eq!(statuses().await, [200, 401, 200, 200]);
    assert_eq!(zerog.run(&["key", "list", provider]).await.as_array().unwrap().len(), 2);
    let mut sealed = hi();
    sealed["_e2ee"] = json!({"ciphertext": ""});
    assert_eq!(post(&zerog, &session["token"], sealed).await.status, 400);
    let mut dear = hi();
    dear["max_tokens"] = json!(30_000);
    assert_eq!(post(&zerog, &session["token"], dear).await.status, 402);
    assert_eq!(post(&zerog, &session["token"], json!(chat_request("crash"))).await.status, 502);
    zerog.run(&["key", "revoke", provider, "--all"]).await;
    assert_eq!(statuses().await, [401; 4]);
    total_becomes(&zerog, coins("3") - FEE * 7).await;
}

#[tokio::test]
async fn a_valid_signature_over_other_text_is_refused() {
    let zerog = Zerog::new().await;
    zerog.run(&["deposit", "3"]).await;
    let own = SigningKey::derive(key(PROVIDER).to_bytes(), b"infertab receipt signer 0");
    let signer = PrivateKeySigner::from_bytes(&own.secret_for(b"0G signer")).unwrap();
    assert_eq!(zerog.cli.json(&["services"]).await[0]["signer"], json!(signer.address()));
    let unrelated = json!({"text": "hello", "signature": signer.sign_message_sync(b"hello").unwrap().to_string()});
    let refused = async |words: &str| {
        let run = zerog.cli.run(&["chat", "hi"]).await;
        assert!(run.status == 1 && run.err.contains(words), "{run:?}");
        zerog.cli.json(&["proxy", "readmit", &zerog.provider]).await;
    };
    zerog.world.front.alter(move |reply| {
        if reply.path.contains("/signature/") {
            reply.body = unrelated.to_string();
        }
    });
    refused("over other text").await;
    zerog.world.front.alter(|reply| reply.body = reply.body.replace("four", "five"));
    refused("over other text").await;
    zerog.world.front.alter(|reply| reply.body = reply.body.replace(r#""text":""#, r#""text":"0"#));
    refused("not signed by").await;
}

#[tokio::test]
async fn no_money_moves_to_a_provider_whose_quote_fails() {
    let mut zerog = Zerog::idle().await;
    let tee = Tee::start(&mut zerog.world).await;
    zerog.open().await;
    zerog.run(&["deposit", "3"]).await;
    std::fs::write(zerog.world.folder.path().join("root.der"), &tee.root).unwrap();
    let refused = async |arguments: &[&str], words: &str| {
        let run = zerog.cli.run(arguments).await;
        assert!(run.status == 1 && run.err.contains(words), "{run:?}");
    };
    refused(&["chat", "hi"], "its quote is not valid").await;
    let trusting = ["chat", "--attestation-root", "root.der", "hi"];
    tee.twist(|data| data[5] ^= 1);
    refused(&trusting, "for another signer").await;
    assert_eq!(zerog.run(&["show"]).await["accounts"], json!([]));

    tee.twist(|_| {});
    // 0G's own providers give no collateral.
    zerog.world.front.alter(|reply| reply.body = reply.body.replace("\"collateral\"", "\"other\""));
    let pccs = zerog.world.toml.split("pccs = \"").nth(1).unwrap().split('"').next().unwrap();
    assert_eq!(zerog.cli.with("INFERTAB_PCCS", pccs).json(&trusting).await["content"], ANSWER);
}

#[tokio::test]
async fn a_sub_account_that_is_drained_is_not_refilled() {
    let zerog = Zerog::new().await;
    zerog.run(&["deposit", "9"]).await;
    let cli = zerog.cli.with("INFERTAB_BUDGET", 9);
    cli.json(&["chat", "hi"]).await;
    // To this device, spending with a token looks the same as a provider that helps itself.
    zerog.world.front.alter(|reply| {
        if reply.path.ends_with("unsettledfee") {
            reply.body = json!({"unsettledFee": coins("5")}).to_string();
        }
    });
    let token = zerog.run(&["token", &zerog.provider]).await;
    let mut long = json!(chat_request("tool"));
    long["max_tokens"] = json!(200);
    for _ in 0..25 {
        assert_eq!(post(&zerog, &token["token"], long.clone()).await.status, 200);
    }
    total_becomes(&zerog, coins("9") - FEE - micro(4500) * 25).await;
    let available = zerog.run(&["show"]).await["available"].clone();
    cli.run(&["chat", "hi"]).await.fails_with("it is not refilled");
    assert_eq!(zerog.run(&["show"]).await["available"], available);
    zerog.run(&["transfer", &zerog.provider, "0.2"]).await;
    assert_eq!(cli.json(&["chat", "hi"]).await["content"], ANSWER);
}

#[tokio::test]
async fn fees_survive_a_crash_and_are_settled_once() {
    let mut zerog = Zerog::idle().await;
    zerog.world.toml = zerog.world.toml.replace("settle_seconds = 1", "settle_seconds = 600");
    zerog.start().await;
    assert_eq!(zerog.cli.json(&["services"]).await, json!([]));
    zerog.run(&["deposit", "3"]).await;
    zerog.run(&["transfer", &zerog.provider, "1"]).await;
    let token = zerog.run(&["token", &zerog.provider]).await;
    assert_eq!(post(&zerog, &token["token"], hi()).await.status, 503);
    zerog.sdk(&["acknowledge", &zerog.provider]).await;
    for round in 1..=2 {
        assert_eq!(post(&zerog, &token["token"], hi()).await.status, 200);
        zerog.gateway.take().unwrap().child.kill().await.unwrap();
        zerog.operate("leave-zerog").await.fails_with("unsettled");
        zerog.start().await;
        total_becomes(&zerog, coins("3") - FEE * round).await;
    }
    assert_eq!(post(&zerog, &token["token"], hi()).await.status, 200);
    Cli::terminate(&mut zerog.gateway.take().unwrap().child).await;
    total_becomes(&zerog, coins("3") - FEE * 3).await;
    zerog.operate("leave-zerog").await.json();
    assert!(zerog.anvil.rpc.balance(zerog.world.provider).await.unwrap() > coins("999"));
}

#[tokio::test]
async fn fees_below_their_gas_are_settled_once_before_a_refund_and_not_again() {
    let mut zerog = Zerog::idle().await;
    zerog.world.toml = zerog.world.toml.replace("gas_multiple = 0", "gas_multiple = 20");
    zerog.open().await;
    zerog.run(&["deposit", "3"]).await;
    zerog.run(&["transfer", &zerog.provider, "1"]).await;
    let token = zerog.run(&["token", &zerog.provider]).await;
    let talk = |want: u64| {
        speech(json!({"messages": [{"content": "talk"}], "want": want, "max_tokens": want}))
    };
    let buy = async |want| assert_eq!(post(&zerog, &token["token"], talk(want)).await.status, 200);
    let meter = GasMeter::start(&zerog.anvil).await;
    let sent = async || meter.read(&zerog.anvil).await.transactions;
    let after_a_round = async || {
        tokio::time::sleep(std::time::Duration::from_millis(1300)).await;
        sent().await
    };
    buy(1).await;
    zerog.run(&["retrieve"]).await;
    zerog.anvil.pass(1000).await;
    assert_eq!(after_a_round().await, 0);
    zerog.anvil.pass(900).await;
    eventually("the last chance is taken", async || sent().await == 1).await;
    let burnt = meter.read(&zerog.anvil).await;
    assert!(burnt.gas <= 200_000, "{burnt:?}");

    // A transfer takes back that much of the refund, and the rest is still about to unlock.
    zerog.run(&["transfer", &zerog.provider, "0.5"]).await;
    buy(1).await;
    zerog.anvil.pass(500).await;
    assert_eq!(after_a_round().await, 1);
    buy(100).await;
    eventually("what is worth its gas is settled", async || sent().await == 2).await;

    // A stop is a last chance too, and what is left after that keeps nobody from leaving.
    for _ in 0..2 {
        assert_eq!(post(&zerog, &token["token"], talk(1)).await.status, 200);
        Cli::terminate(&mut zerog.gateway.take().unwrap().child).await;
        zerog.start().await;
    }
    assert_eq!(meter.read(&zerog.anvil).await.transactions, 3);
    zerog.operate("leave-zerog").await.json();
}

#[tokio::test]
async fn a_model_is_acknowledged_only_with_the_right_hash_and_decrypts_as_in_the_sdk() {
    let zerog = Zerog::idle().await;
    let (_tuner, provider) = resident(peer(&zerog.cli, "zerog_tuner.js", &[])).await;
    let (provider, path) = (provider.as_str(), |name: &str| zerog.world.folder.path().join(name));
    assert_eq!(zerog.run(&["finetune", "providers"]).await[0]["models"], json!(["tiny"]));
    std::fs::write(path("data"), "\u{feff}{\"text\": \"é\"}\r\n\r\n{\"text\": \"b\"}").unwrap();
    std::fs::write(path("parameters"), r#"{"num_train_epochs": 1}"#).unwrap();
    let create = [
        "zerog",
        "finetune",
        "create",
        provider,
        "data",
        "--model",
        "tiny",
        "--parameters",
        "parameters",
    ];
    // Its quote is "00", which 0G's SDK accepts. Any request to this PCCS would stay on loopback.
    let checking = zerog.cli.with("INFERTAB_PCCS", format!("http://127.0.0.1:{}", free_port()));
    zerog.run(&["deposit", "3"]).await;
    checking.run(&create).await.fails_with("--fine-tuning");
    zerog.run(&["transfer", provider, "1", "--fine-tuning"]).await;
    checking.with("INFERTAB_JOB_LIMIT", "0.5").run(&create).await.fails_with("--job-limit");
    assert!(checking.run(&create).await.status == 1 && !path("dataset.received").exists());

    let cli = zerog.cli.with("INFERTAB_SKIP_QUOTES", true);
    let [task, other] = [cli.json(&create).await, cli.json(&create).await]
        .map(|task| task["id"].as_str().unwrap().to_owned());
    assert_eq!(
        std::fs::read_to_string(path("dataset.received")).unwrap(),
        "{\"text\": \"é\"}\n{\"text\": \"b\"}\n"
    );
    zerog.run(&["finetune", "cancel", provider, &other]).await;
    assert_eq!(zerog.run(&["finetune", "list", provider]).await[1]["progress"], "Failed");
    assert_eq!(zerog.run(&["finetune", "log", provider, &task]).await["log"], "step 1");
    cli.run(&["zerog", "finetune", "log", provider, "../../x"]).await.fails_with("UUID");

    let fetch = ["zerog", "finetune", "fetch", provider, &task, "--out", "ours.zip"];
    let cut = cli.run(&fetch).await;
    assert!(cut.status == 1 && cut.err.contains("not acknowledged"), "{cut:?}");
    assert_eq!(zerog.run(&["finetune", "status", provider, &task]).await["progress"], "Delivered");
    cli.json(&fetch).await;
    zerog.sdk(&["decrypt", provider, &task, "ours.zip.encrypted", "theirs.zip"]).await;
    let [plain, ours, theirs] =
        ["model.plain", "ours.zip", "theirs.zip"].map(|name| std::fs::read(path(name)).unwrap());
    assert!(plain.len() > 64 << 20 && ours == plain && theirs == plain);
    assert_eq!(zerog.run(&["show"]).await["total"], json!(coins("2.9")));
}

#[tokio::test]
async fn an_exported_receipt_that_does_not_say_what_is_signed_is_bound() {
    let folder = tempfile::tempdir().unwrap();
    let sample = format!("{ROOT}/cli/formats/receipts-1-0g.jsonl");
    let checked = Cli::in_folder(folder.path()).json(&["usage", "verify", &sample]).await;
    assert_eq!((&checked["valid"], &checked["notBound"]), (&json!(2), &json!([2])));
}

#[tokio::test]
async fn the_presets_are_the_sdks() {
    let folder = tempfile::tempdir().unwrap();
    let cli = Cli::in_folder(folder.path()).with("INFERTAB_NETWORK_RPC_URL", "http://127.0.0.1");
    let shown = |name: &str| {
        let Network { ledger, inference, fine_tuning, chain_id, .. } = name.parse().unwrap();
        json!({"ledger": ledger.to_string(), "inference": inference.to_string(), "fineTuning": fine_tuning.to_string(), "id": chain_id.unwrap().to_string()})
    };
    let presets = Run::of(peer(&cli, "zerog.js", &["presets"]), "").await.json();
    assert_eq!(presets, json!({"mainnet": shown("0g-mainnet"), "testnet": shown("0g-testnet")}));
}
