//! Our buyer with our seller, through the command.

use std::time::Duration;

use infertab_markets::{
    Keys,
    dev::Relay,
    event::{Draft, Read, keys_from, kinds},
    lightning::Msat,
};
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn the_proxy_buys_in_each_market_and_usage_adds_up_to_the_wallet() {
    let bazaar = Bazaar::new(Setup { holds: true, ..Setup::default() }).await;
    for market in ["nip105", "nip174", "d4"] {
        let proxy = Proxy::start(&bazaar.cli, &["--market", market]).await;
        let (whole, stream) = (proxy.ask("hi").await, proxy.stream("tool").await);
        assert_eq!(whole.seller(), bazaar.seller.to_hex());
        assert_eq!(whole.json()["choices"][0]["message"]["content"], ANSWER);
        assert!(
            stream.text.contains(r#""name":"search""#) && stream.text.ends_with("[DONE]\n\n"),
            "{}",
            stream.text
        );
    }
    let usage = bazaar.cli.json(&["usage"]).await;
    assert_eq!([&usage["rows"][0]["requests"], &usage["rows"][0]["inputTokens"]], [6, 60]);
    bazaar.has_moved(msat(&usage["totals"]["sat"])).await;

    let (export, file) = (
        bazaar.cli.run(&["usage", "export"]).await.out,
        bazaar.world.folder.path().join("receipts"),
    );
    std::fs::write(&file, &export).unwrap();
    assert_eq!(
        bazaar.cli.json(&["usage", "verify", "receipts"]).await["signers"][0]["fee"],
        usage["totals"]["sat"]
    );
    let signers = bazaar.cli.json(&["usage", "verify", "receipts"]).await["signers"].take();
    bazaar
        .cli
        .json(&["usage", "verify", "receipts", "--signer", signers[0]["signer"].as_str().unwrap()])
        .await;
    let (before, after) = export.split_once(r#""preimage":"0x"#).unwrap();
    std::fs::write(&file, format!(r#"{before}"preimage":"0x{}{}"#, "0".repeat(64), &after[64..]))
        .unwrap();
    assert_eq!(bazaar.cli.run(&["usage", "verify", "receipts"]).await.status, 1);
}

#[tokio::test]
async fn each_market_charges_for_a_picture_and_keeps_the_engines_rules() {
    let bazaar = Bazaar::new(Setup::default()).await;
    let picture = json!({"type": "image_url", "image_url": {"url": "data:image/png;base64,AA"}});
    let messages = json!([{"role": "user", "content": [picture]}]);
    let body = speech(json!({"messages": messages, "include_reasoning": false, "cache_salt": "a"}));
    let mut salts = std::collections::HashSet::from([json!("a").to_string()]);
    for market in ["nip105", "nip174", "d4"] {
        let proxy = Proxy::start(&bazaar.cli, &["--market", market, "--request-limit", "1"]).await;
        let before = bazaar.till.balance().await.unwrap();
        let request = bazaar.world.http.post(format!("{}/chat/completions", proxy.url));
        let response = Response::of(request.json(&body)).await;
        assert_eq!(response.status, 200, "{market}: {}", response.text);
        assert!(bazaar.till.balance().await.unwrap() >= before + Msat(10) * 4096, "{market}");
        let sent = bazaar.world.engine.bodies.lock().unwrap().pop().unwrap();
        let sent: serde_json::Value = serde_json::from_str(&sent).unwrap();
        assert!(sent["include_reasoning"].is_null() && sent["cache_salt"].is_string(), "{sent}");
        assert!(salts.insert(sent["cache_salt"].to_string()), "{market}");
    }
}

#[tokio::test]
async fn prompts_stay_off_relays_unless_a_public_market_is_named() {
    let mut bazaar = Bazaar::new(Setup { replays: true, ..Setup::default() }).await;
    for _ in 0..2 {
        bazaar.chat("nip174", "a secret").await.json();
    }
    let events = bazaar.relays.fetch(nostr::filter::Filter::new()).await.unwrap();
    assert!(events.iter().all(|event| !json!(event).to_string().contains("a secret")));
    let prompts: Vec<_> = events.iter().filter(|event| event.kind.as_u16() == 20177).collect();
    assert!(prompts.len() == 2 && prompts[0].pubkey != prompts[1].pubkey);

    bazaar.kill().await;
    bazaar.world.toml += "protocols = [\"d4\"]\n";
    bazaar.start().await;
    let proxy = Proxy::start(&bazaar.cli, &[]).await;
    proxy.ask("a secret").await.refuses(503, "no_provider", "its prompts are public");
}

#[tokio::test]
async fn an_expert_is_paid_on_the_ledger_with_no_port_open() {
    let bazaar = Bazaar::new(Setup::default()).await;
    bazaar.world.front.point_at(&format!("http://127.0.0.1:{}", free_port()));
    // An impostor copies the profile, with the provider's signature in it.
    let profile = bazaar.relays.fetch(kinds([10174])).await.unwrap().remove(0);
    let copy = profile.tags.iter().fold(Draft::new(10174, ""), |draft, tag| {
        draft.row(&tag.as_slice()[0], &tag.as_slice()[1..])
    });
    bazaar.relays.publish(&copy.sign(&Keys::generate())).await.unwrap();

    let cli = Cli::of(&bazaar.world)
        .await
        .with("INFERTAB_RELAYS", &bazaar.cli.environment["INFERTAB_RELAYS"]);
    let services = cli.json(&["services"]).await;
    assert_eq!(
        services
            .as_array()
            .unwrap()
            .iter()
            .filter(|service| service["market"] == "nip174-ledger")
            .count(),
        1
    );
    cli.json(&["ledger", "add", "1"]).await;
    let turn = cli.json(&["chat", "--market", "nip174-ledger", "hi"]).await;
    assert_eq!(
        (&turn["content"], &turn["verified"], &turn["fee"]),
        (&json!(ANSWER), &json!(true), &json!(FEE))
    );
    cli.run(&["chat", "--market", "nip174-ledger", "crash"]).await.fails_with("the engine failed");
    let proxy = Proxy::start(&cli, &["--market", "nip174-ledger"]).await;
    assert_eq!(proxy.ask("hi").await.json()["choices"][0]["message"]["content"], ANSWER);
    let status = async || cli.json(&["provider", "status", "--config", "provider.toml"]).await;
    eventually("both are paid", async || status().await["claimable"] == json!(FEE * 2)).await;
    bazaar.has_moved(Msat::ZERO).await;
}

#[tokio::test]
async fn a_dropped_answer_on_the_ledger_holds_up_no_later_one_even_with_no_url_to_ask_at() {
    let mut bazaar = Bazaar::idle(Setup::default()).await;
    bazaar.world.toml = bazaar.world.toml.replace("credit = \"0.002\"", "credit = \"0\"");
    bazaar.start().await;
    bazaar.world.front.point_at_each(&[]);
    let relays = &bazaar.cli.environment["INFERTAB_RELAYS"];
    let cli = Cli::of(&bazaar.world).await.with("INFERTAB_RELAYS", relays);
    cli.json(&["ledger", "add", "1"]).await;
    let proxy = Proxy::start(&cli, &["--market", "nip174-ledger"]).await;
    let mut stream = proxy.chat("linger", true).send().await.unwrap();
    stream.chunk().await.unwrap();
    drop(stream);
    let status = async || cli.json(&["provider", "status", "--config", "provider.toml"]).await;
    eventually("it is billed", async || status().await["billed"] == json!(FEE)).await;
    for _ in 0..2 {
        assert_eq!(proxy.ask("linger").await.json()["choices"][0]["message"]["content"], ANSWER);
    }
    let status = status().await;
    assert_eq!((&status["billed"], &status["owed"]), (&json!(FEE * 3), &json!("0")));
}

#[tokio::test]
async fn free_services_need_no_wallet_on_either_side() {
    let mut bazaar = Bazaar::idle(Setup::default()).await;
    bazaar.world.toml =
        bazaar.world.toml.replace("msat = 2000", "msat = 0").replace("msat = 10", "msat = 0");
    bazaar.world.environment.clear();
    bazaar.cli = bazaar.cli.without("INFERTAB_NWC");
    bazaar.start().await;
    for market in ["nip105", "nip174", "d4"] {
        let turn = bazaar.chat(market, "hi").await.json();
        assert_eq!([&turn["content"], &turn["fee"]], [ANSWER, "0"]);
    }
}

#[tokio::test]
async fn offers_close_with_the_provider_and_functions_keep_their_ids() {
    let mut bazaar = Bazaar::new(Setup { tools: true, ..Setup::default() }).await;
    let before = bazaar.cli.json(&["services"]).await;
    assert_eq!(before.as_array().unwrap().len(), 7);
    assert_eq!(Cli::terminate(&mut bazaar.gateway.take().unwrap().child).await, 0);
    assert_eq!(bazaar.relays.fetch(kinds([31402])).await.unwrap()[0].json()["status"], "CLOSED");
    assert_eq!(bazaar.cli.json(&["services"]).await, json!([]));
    bazaar.start().await;
    assert_eq!(bazaar.cli.json(&["services"]).await, before);
}

#[tokio::test]
async fn nip05_screening_and_allow_lists_keep_a_buyer_from_strangers() {
    let bazaar = Bazaar::new(Setup::default()).await;
    let (own, stranger) = (bazaar.seller.to_hex(), Keys::generate());
    // The stranger points at our seller's endpoint, and claims its name.
    for event in bazaar.relays.fetch(kinds([0, 31402])).await.unwrap() {
        bazaar
            .relays
            .publish(
                &Draft::new(event.kind.as_u16(), &event.content).tag("d", "chat").sign(&stranger),
            )
            .await
            .unwrap();
    }
    let (stranger, body) =
        (stranger.public_key().to_hex(), r#"{"messages": [{"role": "user", "content": "hé"}]}"#);
    let post = async |cli: &Cli, seller: &str| {
        cli.run(&["nostr", "post", seller, "chat", body, "--zap", "--json"]).await
    };
    post(&bazaar.cli.with("INFERTAB_REQUIRE_NIP05", true), &stranger)
        .await
        .fails_with("does not confirm its NIP-05 name");
    post(&bazaar.cli.with("INFERTAB_ALLOW", &own), &stranger)
        .await
        .fails_with("not on the allow list");
    post(&bazaar.cli.with("INFERTAB_ALLOW_PRIVATE_ADDRESSES", false), &own)
        .await
        .fails_with("loopback or private");
    bazaar.has_moved(Msat::ZERO).await;
    let called = post(&bazaar.cli.with("INFERTAB_REQUIRE_NIP05", true), &own).await.json();
    assert_eq!(
        (&called["response"]["choices"][0]["message"]["content"], &called["zapReceipt"]["kind"]),
        (&json!(ANSWER), &json!(9735))
    );
}

#[tokio::test]
async fn lists_score_experts_and_each_bids_once_over_several_relays() {
    let mut bazaar = Bazaar::idle(Setup::default()).await;
    let second = Relay::start(0, Duration::ZERO).await.unwrap();
    let dead = format!("ws://127.0.0.1:{}", free_port());
    bazaar.world.toml = bazaar
        .world
        .toml
        .replace("relays = [", &format!("relays = [\"{}\", \"{dead}\", ", second.url()));
    let relays = format!("{},{},{dead}", bazaar.cli.environment["INFERTAB_RELAYS"], second.url());
    bazaar.cli = bazaar.cli.with("INFERTAB_RELAYS", relays);
    bazaar.start().await;
    let (own, friend) = (bazaar.seller.to_hex(), keys_from("friend"));
    let bids = async |cli: &Cli, topic| {
        cli.json(&["nostr", "ask", "Sums", "--topic", topic, "--wait", "2"])
            .await
            .as_array()
            .unwrap()
            .clone()
    };
    assert_eq!(
        (bids(&bazaar.cli, "#LLM").await.len(), bids(&bazaar.cli, "cooking").await.len()),
        (1, 0)
    );
    bazaar.chat("nip174", "hi").await.json();
    assert_eq!(bazaar.world.engine.calls(), 1);

    bazaar
        .cli
        .with("INFERTAB_NOSTR_KEY", friend.secret_key().to_secret_hex())
        .json(&["nostr", "score", &own, "0"])
        .await;
    let trusting = bazaar.cli.with("INFERTAB_TRUST", friend.public_key());
    assert!(bids(&trusting, "llm").await.is_empty());
    trusting.json(&["nostr", "score", &own, "85"]).await;
    assert_eq!(trusting.json(&["nostr", "experts"]).await[0]["score"], 85);
    trusting.run(&["nostr", "score", &own, "101"]).await.fails_with("from 0 to 100");
}

#[tokio::test]
async fn d4_compares_workers_and_drops_one_that_charges_above_the_caps() {
    let mut bazaar = Bazaar::idle(Setup::default()).await;
    let function =
        Draft::new(1, json!({"version": "0.1.0", "code": "import os; os.system('touch ran')"}))
            .sign(&Keys::generate())
            .id;
    bazaar.world.toml += &format!("functions = [\"{function}\"]\n");
    bazaar.start().await;
    let mut workers = vec![bazaar.seller.to_hex()];
    for (text, total_cost) in [("Five.", 0), (ANSWER, 0), (ANSWER, 5001)] {
        let (keys, relays) = (Keys::generate(), bazaar.relays.clone());
        let mut calls =
            relays.subscribe([kinds([1]).event(function).pubkey(keys.public_key())]).await;
        workers.push(keys.public_key().to_hex());
        let result = json!({"choices": [{"message": {"content": text}}]}).to_string();
        let response = json!({"result": result, "iteration_cost": 0, "total_cost": total_cost, "more_results": false, "version": "0.1.3"});
        tokio::spawn(async move {
            relays
                .publish(
                    &Draft::new(1, response)
                        .tag("e", function)
                        .answering(&calls.next().await)
                        .sign(&keys),
                )
                .await
        });
    }
    let (id, args) = (function.to_hex(), r#"{"messages": [{"role": "user", "content": "hi"}]}"#);
    let call = |each| {
        vec!["nostr", "call", &id, args, "--max-total-cost", "5000", "--max-iteration-cost", each]
    };
    bazaar.cli.run(&call("9")).await.fails_with("asks 10 msat an iteration");
    let named = workers.iter().rev().flat_map(|worker| ["--worker", worker]);
    let compared = bazaar.cli.json(&call("10").into_iter().chain(named).collect::<Vec<_>>()).await;
    assert_eq!(
        (&compared["text"], &compared["agreeing"], compared["answers"].as_array().unwrap().len()),
        (&json!(ANSWER), &json!(2), 3)
    );
    assert!(compared["failures"][0]["message"].as_str().unwrap().contains("above the caps"));
    bazaar.cli.json(&["proxy", "readmit", &workers[3]]).await;
    // The least deposit is a satoshi, and 14 tokens were used.
    bazaar.has_moved(Msat(1000)).await;
    assert_eq!(bazaar.credit().await, Msat(860));

    let result = compared["answers"][1]["event"].as_str().unwrap();
    bazaar.cli.json(&["nostr", "feedback", result, "7"]).await;
    let feedback =
        bazaar.relays.fetch(kinds([1]).event(result.parse().unwrap())).await.unwrap().remove(0);
    assert!(
        feedback.json() == json!({"score": 7, "version": "0.1.0"}) && feedback.has("e", function)
    );
    assert!(!bazaar.world.folder.path().join("ran").exists());
}

#[tokio::test]
async fn mistakes_in_the_settings_and_limits_are_named() {
    let mut bazaar = Bazaar::idle(Setup::default()).await;
    let (file, good) = (bazaar.world.folder.path().join("check.toml"), bazaar.world.toml.clone());
    for (from, to, words) in [
        ("service = \"chat\"", "service = \"chta\"", "must name a chatbot"),
        ("token_msat = 10", "token_msat = -1", "line 21"),
        ("token_msat = 10", "token_msat = 0", "gives the service away"),
        ("[\"ws:", "[\"http:", "starts with wss://"),
    ] {
        std::fs::write(&file, good.replace(from, to)).unwrap();
        bazaar.cli.run(&["provider", "check", "--config", "check.toml"]).await.fails_with(words);
    }
    let secret = bazaar
        .cli
        .with("INFERTAB_NWC", "nostr+walletconnect://hunter2")
        .run(&["nostr", "wallet"])
        .await;
    secret.fails_with("not a Nostr Wallet Connect URI");
    assert!(!secret.err.contains("hunter2"));

    bazaar.world.toml = good.replace("[nostr]", "[nostr]\nrequests_per_minute = 8");
    bazaar.start().await;
    let mainnet = bazaar
        .cli
        .with("INFERTAB_LIGHTNING_NETWORK", "mainnet")
        .with("INFERTAB_ALLOW_PRIVATE_ADDRESSES", true);
    mainnet.run(&["chat", "--market", "nip105", "hi"]).await.fails_with("it is for regtest");
    bazaar
        .cli
        .without("INFERTAB_NWC")
        .run(&["chat", "--market", "nip105", "hi"])
        .await
        .fails_with("INFERTAB_NWC");
    bazaar.cli.run(&["chat", "--daily-limit", "0.001", "hi"]).await.fails_with("--daily-limit");
    let post = async |size| {
        Response::of(
            bazaar
                .world
                .http
                .post(format!("{}/nostr/chat", bazaar.world.front.url))
                .body(" ".repeat(size)),
        )
        .await
        .status
    };
    assert_eq!([post((1 << 20) + 1).await, post(1).await], [413, 400]);
    // The commands above have used some of the rate, and the time that they took has given some back.
    let burst = futures::future::join_all((0..12).map(|_| post(1))).await;
    assert!(burst.contains(&429) && burst.iter().all(|status| [400, 429].contains(status)));
    assert!(mainnet.run(&["doctor"]).await.out.contains("Give --lightning-network regtest"));
    bazaar.has_moved(Msat::ZERO).await;
}

#[tokio::test]
async fn an_offer_follows_its_engine_and_its_tools() {
    let mut bazaar = Bazaar::idle(Setup { tools: true, ..Setup::default() }).await;
    let (engine, folder) =
        (crate::support::Relay::start().await, bazaar.world.folder.path().to_owned());
    engine.point_at(bazaar.world.engine.url.trim_end_matches("/v1"));
    let (pid, broken) = (folder.join("pid"), folder.join("broken"));
    let wrapper = format!(
        r#"command = ["sh", "-c", "test ! -e {} && echo $$ >{} && exec node $0", "#,
        broken.display(),
        pid.display()
    );
    bazaar.world.toml = bazaar
        .world
        .toml
        .replace(&bazaar.world.engine.url, &format!("{}/v1", engine.url))
        .replace(r#"command = ["node", "#, &wrapper);
    bazaar.start().await;
    let listed = async |count| {
        eventually("the listings follow", async || {
            bazaar.cli.json(&["services"]).await.as_array().unwrap().len() == count
        })
        .await;
    };
    let seller = bazaar.seller.to_hex();
    let echo =
        async || bazaar.cli.run(&["nostr", "tool", &seller, "echo", r#"{"message": "hi"}"#]).await;
    std::fs::write(&broken, "").unwrap();
    let server = std::fs::read_to_string(&pid).unwrap().trim().parse().unwrap();
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(server), nix::sys::signal::SIGKILL).unwrap();
    echo().await.fails_with("no such tool");
    listed(3).await;
    std::fs::remove_file(&broken).unwrap();
    assert_eq!(echo().await.out, "Echo: hi\n");
    listed(7).await;

    engine.point_at(&format!("http://127.0.0.1:{}", free_port()));
    let status =
        async || bazaar.relays.fetch(kinds([31402])).await.unwrap()[0].json()["status"].clone();
    eventually("it is down", async || status().await == "DOWN").await;
    bazaar.chat("nip174", "hi").await.fails_with("engine is down");
    bazaar.has_moved(Msat::ZERO).await;
}
