//! Relays with the limits of real ones, and a seller that is at its own.

use std::time::{Duration, Instant};

use futures::future::join_all;
use infertab_markets::{
    Keys,
    dev::RelayProduct,
    event::{Draft, kinds, seal},
};
use serde_json::json;

use crate::support::*;

fn on(relay: RelayProduct) -> Setup {
    Setup { relay: Some(relay), ..Setup::default() }
}

/// Text that gzip cannot shorten much.
fn noise(bytes: usize) -> String {
    let words = (0u32..).map(|n| format!("{:x}", infertab_protocol::keccak256(n.to_be_bytes())));
    words.take(bytes / 64).collect()
}

#[tokio::test]
async fn prompts_and_answers_of_any_size_pass_strfry_and_an_oversized_call_says_why_not() {
    let bazaar = Bazaar::new(Setup { tools: true, ..on(RelayProduct::Strfry) }).await;
    let cli = bazaar.cli.with("INFERTAB_COINS_PER_SAT", "0.000001");
    let proxy = Proxy::start(&cli, &["--market", "nip174"]).await;
    for (prompt, tokens) in [(38_000, 3_600), (44_000, 4_400), (200_000, 20_000)] {
        let messages =
            [noise(prompt), "talk".into()].map(|it| json!({"role": "user", "content": it}));
        let body =
            json!({"model": "test", "messages": messages, "want": tokens, "max_tokens": tokens});
        let request = bazaar.world.http.post(format!("{}/chat/completions", proxy.url));
        let answer = Response::of(request.json(&body)).await.json();
        assert_eq!(answer["choices"][0]["message"]["content"], TOKEN.repeat(tokens), "{prompt}");
    }
    assert_eq!(bazaar.relay.as_ref().unwrap().refusals(), 0);

    let call = ["nostr", "tool", &bazaar.seller.to_hex(), "echo", "-"];
    let message = json!({"message": noise(150_000)}).to_string();
    cli.feed(&call, &message).await.fails_with("the relay's limit is 131072");
}

#[tokio::test]
async fn an_expert_without_streams_is_sent_a_prompt_of_48_kib_and_no_more() {
    let (bazaar, keys) = (Bazaar::idle(Setup::default()).await, Keys::generate());
    let profile = Draft::new(10174, "").tag("relay", bazaar.relay.as_ref().unwrap().url());
    let profile = profile.tag("f", "text").tag("m", "lightning");
    bazaar.relays.publish(&profile.sign(&keys)).await.unwrap();
    let mut prompts = bazaar.relays.subscribe([kinds([20177])]).await;
    let decline = async {
        loop {
            let prompt = prompts.next().await;
            let quote = seal(&keys, &prompt.pubkey, json!({"error": "not today"})).unwrap();
            let quote = Draft::new(20178, quote).answering(&prompt);
            bazaar.relays.publish(&quote.sign(&keys)).await.unwrap();
        }
    };
    let ask = async {
        // As JSON it has two quotation marks more.
        let longest = "a".repeat((48 << 10) - 2);
        bazaar.chat("nip174", &longest).await.fails_with("not today");
        bazaar.chat("nip174", &(longest + "a")).await.fails_with("no prompt above 48 KiB");
    };
    tokio::select! { () = ask => {}, () = decline => {} }
}

#[tokio::test]
async fn a_quote_that_the_relay_puts_off_is_served_and_not_taken_for_a_crash() {
    let bazaar = Bazaar::new(Setup::default()).await;
    let (relay, proxy) =
        (bazaar.relay.as_ref().unwrap(), Proxy::start(&bazaar.cli, &["--market", "nip174"]).await);
    // The router then has no need to probe, which takes a quote too.
    proxy.ask("hi").await.json();
    relay.put_off(Some(20178));
    let late = async {
        eventually("three refusals", async || relay.refusals() == 3).await;
        relay.put_off(None);
    };
    let (answer, ()) = tokio::join!(proxy.ask("hi"), late);
    assert_eq!(answer.json()["choices"][0]["message"]["content"], ANSWER, "{}", answer.text);
}

#[tokio::test]
async fn a_busy_seller_says_so_in_each_market() {
    let mut bazaar = Bazaar::idle(Setup { tools: true, ..Setup::default() }).await;
    bazaar.world.toml = bazaar.world.toml.replace("[nostr]", "[nostr]\nrequests_per_minute = 1");
    bazaar.start().await;
    let (busy, seller) =
        ("the seller is busy: past the limit of 1 requests", bazaar.seller.to_hex());
    // The list of tools is the one request that it takes.
    for words in ["the call failed", "does not list its tools"] {
        let call = bazaar.cli.run(&["nostr", "tool", &seller, "get-env"]).await;
        call.fails_with(&format!("{words}: {busy}"));
    }
    for market in ["nip105", "nip174", "d4"] {
        bazaar.chat(market, "hi").await.fails_with(busy);
    }
    bazaar.cli.run(&["nostr", "credit", &seller]).await.fails_with(busy);
}

#[tokio::test]
async fn a_tool_without_a_price_is_free_where_its_seller_states_prices() {
    let bazaar = Bazaar::idle(Setup::default()).await;
    let tools = json!({"tools": [{"name": "echo"}]});
    let announce = |name| {
        let draft = Draft::new(31990, &tools).tag("d", name).tag("k", 5910).tag("t", "mcp");
        draft.tag("capabilities", "mcp-1.0").tag("t", "echo")
    };
    let mut requests = bazaar.relays.subscribe([kinds([5910])]).await;
    for (announcement, price) in [
        (announce("dvm-announcement-bridge"), "free"),
        (announce("any").row("t", ["sum", "3", "sats"]), "free"),
        (announce("any"), "50 sats"),
    ] {
        let keys = Keys::generate();
        bazaar.relays.publish(&announcement.sign(&keys)).await.unwrap();
        let list = async {
            loop {
                let response = Draft::new(6910, &tools).answering(&requests.next().await);
                bazaar.relays.publish(&response.sign(&keys)).await.unwrap();
            }
        };
        let table = tokio::select! { run = bazaar.cli.run(&["nostr", "tools"]) => run.out, () = list => unreachable!() };
        assert!(table.lines().nth(1).unwrap().contains(price), "{table}");
        let gone = Draft::new(31990, "").tag("d", "any").at(u32::MAX.into());
        for name in
            [gone, Draft::new(31990, "").tag("d", "dvm-announcement-bridge").at(u32::MAX.into())]
        {
            bazaar.relays.publish(&name.sign(&keys)).await.unwrap();
        }
    }
}

#[tokio::test]
#[ignore = "streams for half a minute: run scripts/test --full"]
async fn long_streams_share_a_relay_that_takes_sixty_events_a_minute() {
    let mut bazaar = Bazaar::idle(on(RelayProduct::RustNostr)).await;
    // The relay holds events back for longer than the gateway waits for a slow reader.
    bazaar.world.toml = bazaar.world.toml.replace("[nostr]", "[limits]\nslow_seconds = 2\n[nostr]");
    bazaar.start().await;
    let (proxy, began) = (Proxy::start(&bazaar.cli, &["--market", "nip174"]).await, Instant::now());
    let stream = async |()| {
        let body = speech(
            json!({"messages": [{"role": "user", "content": "talk"}], "stream": true, "want": 600, "max_tokens": 600, "gap_ms": 50}),
        );
        let request = bazaar.world.http.post(format!("{}/chat/completions", proxy.url));
        Response::of(request.json(&body)).await.text
    };
    for text in join_all([(); 5].map(stream)).await {
        assert!(text.matches(TOKEN).count() == 600 && text.ends_with("[DONE]\n\n"), "{text}");
    }
    assert!(began.elapsed() < Duration::from_secs(60), "{:?}", began.elapsed());
    assert!(bazaar.relay.as_ref().unwrap().refusals() > 0);
}
