//! Lies, lost relays and crashes around a Lightning payment. None may lose money.

use std::{sync::atomic::Ordering, time::Duration};

use axum::{Json, Router, http::StatusCode, routing::any};
use futures::future::join_all;
use infertab_markets::{
    Keys,
    dev::Relay,
    event::{Draft, kinds, open, seal},
    lightning::{Invoice, Msat, Paid},
    relay::Subscription,
};
use nostr::event::Event;
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::support::*;

/// A NIP-174 client that says what the test tells it to.
struct Hand<'a> {
    bazaar: &'a Bazaar,
    keys: Keys,
    prompt: Event,
    events: Subscription,
    invoice: Invoice,
}

impl<'a> Hand<'a> {
    async fn prompt(bazaar: &'a Bazaar) -> Self {
        let (keys, seller) = (Keys::generate(), bazaar.seller);
        let content = seal(&keys, &seller, json!({"format": "text", "payload": "hi"})).unwrap();
        let prompt = Draft::new(20177, content).tag("p", seller).sign(&keys);
        let mut events = bazaar.relays.subscribe([kinds([20178, 20180]).event(prompt.id)]).await;
        bazaar.relays.publish(&prompt).await.unwrap();
        let quote: Value = open(
            &keys,
            &seller,
            &timeout(Duration::from_secs(30), events.next()).await.unwrap().content,
        )
        .unwrap();
        let invoice = quote["invoices"][0]["invoice"].as_str().unwrap().parse().unwrap();
        Self { bazaar, keys, prompt, events, invoice }
    }

    async fn pay(&self) -> String {
        let Paid::Settled(Some(preimage), _) =
            self.bazaar.purse.pay(&self.invoice, Duration::from_secs(30)).await
        else {
            panic!("unpaid")
        };
        format!("{preimage:x}")
    }

    async fn prove(&self, preimage: &str) -> Event {
        let content = seal(
            &self.keys,
            &self.bazaar.seller,
            json!({"method": "lightning", "preimage": preimage}),
        )
        .unwrap();
        let proof = Draft::new(20179, content)
            .tag("p", self.bazaar.seller)
            .tag("e", self.prompt.id)
            .sign(&self.keys);
        self.bazaar.relays.publish(&proof).await.unwrap();
        proof
    }

    async fn reply(&mut self) -> Value {
        let reply = timeout(Duration::from_secs(30), self.events.next()).await.unwrap();
        open(&self.keys, &self.bazaar.seller, &reply.content).unwrap()
    }
}

#[tokio::test]
async fn a_wrong_preimage_buys_nothing_and_forfeits_nothing() {
    let bazaar = Bazaar::new(Setup::default()).await;
    let (mut hand, wrong) = (Hand::prompt(&bazaar).await, "11".repeat(32));
    hand.prove(&wrong).await;
    assert_eq!(hand.reply().await["error"], "the preimage is wrong, and the invoice is not paid");
    assert_eq!(bazaar.world.engine.calls(), 0);
    hand.pay().await;
    hand.prove(&wrong).await;
    assert_eq!(hand.reply().await["content"], ANSWER);
    bazaar.has_moved(hand.invoice.amount).await;
}

#[tokio::test]
async fn a_replayed_proof_buys_no_second_job_even_after_a_restart() {
    let mut bazaar = Bazaar::new(Setup { replays: true, ..Setup::default() }).await;
    let mut hand = Hand::prompt(&bazaar).await;
    let preimage = hand.pay().await;
    let proof = hand.prove(&preimage).await;
    assert_eq!(hand.reply().await["content"], ANSWER);
    hand.prove(&preimage).await;
    let mut other = Hand::prompt(&bazaar).await;
    other.prove(&preimage).await;
    assert!(other.reply().await["error"].is_string());

    let (prompt, price) = (hand.prompt.clone(), hand.invoice.amount);
    bazaar.kill().await;
    bazaar.start().await;
    for event in [&prompt, &proof] {
        bazaar.relays.publish(event).await.unwrap();
    }
    let turn = bazaar.chat("nip174", "hi").await.json();
    assert_eq!((bazaar.world.engine.calls(), bazaar.credit().await), (2, Msat::ZERO));
    assert_eq!(bazaar.relays.fetch(kinds([20178]).event(prompt.id)).await.unwrap().len(), 1);
    bazaar.has_moved(price + msat(&turn["fee"])).await;
}

#[tokio::test]
async fn an_invoice_above_the_quote_or_out_of_time_is_not_paid() {
    let (bazaar, keys) = (Bazaar::idle(Setup::default()).await, Keys::generate());
    let (seller, url) = (keys.public_key().to_hex(), bazaar.relay.as_ref().unwrap().url());
    for (sats, seconds, words) in
        [(6, 600, "it asks 6 sats, and the most agreed is 5 sats"), (5, 1, "it has expired")]
    {
        let quote = json!({"pr": invoice(&bazaar.till, sats, seconds, None).await, "successAction": {"url": "http://127.0.0.1/"}});
        let endpoint = serve(
            Router::new().fallback(any(async || (StatusCode::PAYMENT_REQUIRED, Json(quote)))),
        )
        .await;
        let offer = Draft::new(31402, json!({"endpoint": endpoint, "status": "UP", "cost": 5000}))
            .tag("d", sats);
        bazaar.relays.publish(&offer.sign(&keys)).await.unwrap();
        bazaar
            .cli
            .run(&["nostr", "post", &seller, &sats.to_string(), "{}"])
            .await
            .fails_with(words);
    }

    let profile = Draft::new(10174, "").tag("relay", url).tag("f", "text").tag("m", "lightning");
    bazaar.relays.publish(&profile.sign(&keys)).await.unwrap();
    let mut requests =
        bazaar.relays.subscribe([kinds([20177, 5910]).pubkey(keys.public_key())]).await;
    let lie = async {
        loop {
            let (request, invoice) =
                (requests.next().await, invoice(&bazaar.till, 6, 600, None).await);
            let quote = json!({"invoices": [{"method": "lightning", "unit": "sat", "amount": 5, "invoice": invoice}]});
            let answer = match (request.kind.as_u16(), request.content.as_str()) {
                (20177, _) => Draft::new(20178, seal(&keys, &request.pubkey, quote).unwrap()),
                (_, "") => Draft::new(6910, json!({"tools": [{"name": "sum", "inputSchema": {}}]})),
                _ => Draft::new(7000, "")
                    .tag("status", "payment-required")
                    .row("amount", ["5", &invoice.text]),
            };
            bazaar.relays.publish(&answer.answering(&request).sign(&keys)).await.unwrap();
        }
    };
    let refuse = async {
        bazaar.chat("nip174", "hi").await.fails_with("it asks 6 sats");
        bazaar.cli.run(&["nostr", "tool", &seller, "sum"]).await.fails_with("it asks 6 sats");
    };
    tokio::select! { () = refuse => {}, () = lie => {} }
    bazaar.has_moved(Msat::ZERO).await;
    assert_eq!(bazaar.cli.json(&["usage"]).await["rows"], json!([]));
}

#[tokio::test]
async fn a_failed_job_is_refunded_where_the_wallet_holds_invoices() {
    let bazaar = Bazaar::new(Setup { holds: true, ..Setup::default() }).await;
    for (market, prompt) in [("nip105", "crash"), ("nip174", "crash"), ("nip174", "die")] {
        bazaar.chat(market, prompt).await.fails_with("The payment is sent back");
    }
    bazaar.has_moved(Msat::ZERO).await;
    assert_eq!(bazaar.cli.json(&["usage"]).await["rows"], json!([]));
}

#[tokio::test]
async fn a_failed_job_is_credited_to_the_next_where_it_does_not() {
    let bazaar = Bazaar::new(Setup::default()).await;
    for market in ["nip105", "nip174", "d4"] {
        bazaar.chat(market, "crash").await.fails_with("are credited to you");
        let (earned, owed) = (bazaar.balances()[1], bazaar.credit().await);
        let turn = bazaar.chat(market, "hello").await.json();
        assert_eq!([&turn["content"], &turn["fee"]], [ANSWER, "0"], "{market}");
        bazaar.has_moved(earned).await;
        assert!(bazaar.credit().await < owed);
    }
}

#[tokio::test]
async fn a_relay_that_is_lost_in_mid_job_delays_the_answer_and_no_more() {
    let mut bazaar = Bazaar::new(Setup { holds: true, ..Setup::default() }).await;
    let (engine, mut paid) = (bazaar.world.engine.clone(), Msat::ZERO);
    engine.delay_ms.store(500, Ordering::SeqCst);
    for (calls, market) in [(1, "nip174"), (2, "d4")] {
        let cli = bazaar.cli.clone();
        let chat = tokio::spawn(async move { cli.json(&["chat", "--market", market, "hi"]).await });
        eventually("the job runs", async || engine.calls() == calls).await;
        let (port, offers) = (
            bazaar.relay.as_ref().unwrap().url().port().unwrap(),
            bazaar.relays.fetch(kinds([0, 31990])).await.unwrap(),
        );
        bazaar.relay = None;
        tokio::time::sleep(Duration::from_millis(1500)).await;
        bazaar.relay = Some(Relay::with_habits(port, bazaar.habits).await.unwrap());
        for offer in &offers {
            bazaar.relays.publish(offer).await.unwrap();
        }
        let turn = chat.await.unwrap();
        assert_eq!((&turn["content"], engine.calls()), (&json!(ANSWER), calls));
        paid = paid + msat(&turn["fee"]);
    }
    bazaar.has_moved(paid).await;
}

#[tokio::test]
#[ignore = "waits a minute for a relay: run scripts/test --full"]
async fn a_stream_that_has_begun_is_not_refunded_when_the_relay_takes_no_more() {
    let mut bazaar = Bazaar::new(Setup { holds: true, ..Setup::default() }).await;
    let cli = bazaar.cli.clone();
    let _chat =
        tokio::spawn(async move { cli.run(&["chat", "--market", "nip174", "stall"]).await });
    eventually("the job runs", async || bazaar.world.engine.calls() == 1).await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    bazaar.relay = None;
    tokio::time::sleep(Duration::from_secs(45)).await;
    eventually("it is paid", async || bazaar.balances()[1] > Msat::ZERO).await;
}

#[tokio::test]
async fn a_provider_that_is_killed_after_the_payment_refunds_or_credits_it() {
    for holds in [true, false] {
        let mut bazaar = Bazaar::new(Setup { holds, ..Setup::default() }).await;
        let engine = bazaar.world.engine.clone();
        engine.delay_ms.store(60_000, Ordering::SeqCst);
        let chats = ["nip105", "nip174", "d4"].map(|market| {
            let cli = bazaar.cli.clone();
            tokio::spawn(async move { cli.run(&["chat", "--market", market, "hi"]).await })
        });
        eventually("all three run", async || engine.calls() == 3).await;
        bazaar.kill().await;
        bazaar.start().await;
        for chat in chats {
            chat.await.unwrap().fails_with("the seller stopped during the job");
        }
        let owed = bazaar.credit().await;
        bazaar.has_moved(owed).await;
        // D4's deposit is never held.
        assert_eq!((owed == Msat(1000), engine.calls()), (holds, 3));
    }
}

#[tokio::test]
async fn a_payment_that_arrives_while_the_provider_is_down_is_served_once_it_is_back() {
    let mut bazaar = Bazaar::new(Setup::default()).await;
    let http = bazaar.world.http.clone();
    let (invoice, url) = bazaar.quote("hi").await;
    bazaar.kill().await;
    bazaar.purse.pay(&invoice, Duration::from_secs(30)).await;
    let result = async || Response::of(http.get(&url)).await.text;
    for _ in 0..2 {
        bazaar.start().await;
        eventually("the result", async || result().await.contains(ANSWER)).await;
        bazaar.kill().await;
    }
    assert_eq!(bazaar.world.engine.calls(), 1);
    bazaar.has_moved(invoice.amount).await;
}

#[tokio::test]
async fn a_seller_that_keeps_two_payments_for_nothing_is_dropped() {
    let bazaar = Bazaar::idle(Setup::default()).await;
    let invoices = join_all([(); 3].map(|()| invoice(&bazaar.till, 5, 600, None))).await;
    let seller = bazaar.stranger(invoices, (StatusCode::OK, json!({"error": "gone"}))).await;
    let post = async || bazaar.cli.run(&["nostr", "post", &seller, "api", "{}"]).await;
    post().await.fails_with("5 sats were paid for it");
    assert_eq!(post().await.status, 1);
    post().await.fails_with("it was dropped");
    bazaar.has_moved(Msat::from_sats(10)).await;
}

#[tokio::test]
async fn a_prompt_that_cannot_be_served_gets_an_error_and_no_invoice() {
    let (bazaar, keys) = (Bazaar::new(Setup::default()).await, Keys::generate());
    let mut quotes = bazaar.relays.subscribe([kinds([20178]).pubkey(keys.public_key())]).await;
    let chat = |field: &str, value: Value| json!({"format": "openai", "payload": {"messages": [], field: value}});
    for (payload, words) in [
        (json!({"format": "morse", "payload": "..."}), "the formats are"),
        (json!({"format": "text"}), "no payload"),
        (json!({"format": "openai", "payload": [1]}), "no `messages`"),
        (json!([]), "no payload"),
        (json!(7), "wrong shape"),
        (chat("model", json!("other")), "has the models test"),
        (chat("stream", json!(true)), "`s` tag"),
        (chat("max_tokens", json!(-2)), "`max_tokens` must be"),
    ] {
        let prompt = Draft::new(20177, seal(&keys, &bazaar.seller, payload).unwrap())
            .tag("p", bazaar.seller);
        bazaar.relays.publish(&prompt.sign(&keys)).await.unwrap();
        let quote = timeout(Duration::from_secs(30), quotes.next()).await.unwrap();
        let quote: Value = open(&keys, &bazaar.seller, &quote.content).unwrap();
        assert!(
            quote["invoices"].is_null() && quote["error"].as_str().unwrap().contains(words),
            "{quote}"
        );
    }
}

#[tokio::test]
#[ignore = "runs the tests of this file five times: run scripts/test --full"]
async fn the_faults_lose_nothing_with_any_wallet_or_relay() {
    for products in [
        "lnbits,strfry",
        "alby-hub,nostr-rs-relay",
        "coinos,khatru",
        "primal,rust-nostr",
        "coinos,auth",
    ] {
        let mut tests = tokio::process::Command::new(std::env::current_exe().unwrap());
        tests.args(["nostr_faults::", "--test-threads=4"]).env(PRODUCTS, products);
        let Run { status, out, err } = Run::of(tests, "").await;
        assert!(status == 0 && !out.contains(" 0 passed"), "{products}: {out}{err}");
    }
}
