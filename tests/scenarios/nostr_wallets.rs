//! Lightning wallets that behave as real ones do. Their words are evidence, and no more.

use std::{process::Stdio, sync::atomic::Ordering, time::Duration};

use axum::http::StatusCode;
use futures::future::join_all;
use infertab_markets::{
    Keys, check_wallet,
    config::Config,
    dev::{RelayProduct, WalletProduct},
    event::Draft,
    lightning::{Invoice, Msat, Paid},
};
use infertab_protocol::B256;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    time::sleep,
};

use crate::support::*;

fn like(wallet: WalletProduct) -> Setup {
    Setup { wallet: Some(wallet), holds: wallet.holds(), ..Setup::default() }
}

async fn deposit_invoice(bazaar: &Bazaar, sats: u64) -> Invoice {
    let zap = Draft::new(9734, "").tag("p", bazaar.seller).sign(&Keys::generate());
    let mut url: reqwest::Url =
        format!("{}/.well-known/lnurlp/_?amount={sats}000", bazaar.world.front.url)
            .parse()
            .unwrap();
    url.query_pairs_mut().append_pair("nostr", &json!(zap).to_string());
    Response::of(bazaar.world.http.get(url)).await.json()["pr"].as_str().unwrap().parse().unwrap()
}

/// Until an invoice of a hurried seller is past its expiry.
async fn outlast_invoices() {
    sleep(Duration::from_secs(11)).await;
}

#[tokio::test]
async fn each_wallet_sells_in_each_market_at_prices_that_are_no_whole_satoshis() {
    let sell = async |(wallet, relay)| {
        let bazaar = Bazaar::new(Setup { relay: Some(relay), ..like(wallet) }).await;
        let mut paid = Msat::ZERO;
        for market in ["nip105", "nip174", "d4"] {
            let turn = bazaar.chat(market, "hi").await.json();
            assert_eq!(turn["content"], ANSWER, "{wallet:?} in {market}");
            paid = paid + msat(&turn["fee"]);
        }
        // Coinos has called each of these payments failed.
        bazaar.has_moved(paid).await;
        assert!(paid > Msat::ZERO && paid == paid.rounded_up(), "{wallet:?}");
    };
    let products = [
        (WalletProduct::Lnbits, RelayProduct::Auth),
        (WalletProduct::AlbyHub, RelayProduct::Khatru),
        (WalletProduct::Coinos, RelayProduct::Strfry),
        (WalletProduct::Primal, RelayProduct::RustNostr),
    ];
    join_all(products.map(sell)).await;
}

#[tokio::test]
async fn of_two_invoices_that_lnbits_calls_settled_only_the_paid_one_is_credited() {
    let mut bazaar = Bazaar::new(Setup { hurried: true, ..like(WalletProduct::Lnbits) }).await;
    deposit_invoice(&bazaar, 100_000).await;
    let (paid, (_, unpaid_job)) = (deposit_invoice(&bazaar, 7).await, bazaar.quote("hi").await);
    bazaar.kill().await;
    let outcome = bazaar.purse.pay(&paid, Duration::from_secs(5)).await;
    assert!(matches!(outcome, Paid::Settled(Some(_), _)), "{outcome:?}");
    outlast_invoices().await;
    bazaar.start().await;
    let status = async || Response::of(bazaar.world.http.get(&unpaid_job)).await.status;
    eventually("the job expires", async || status().await == 404).await;
    eventually("the deposit counts", async || bazaar.credit().await > Msat::ZERO).await;
    assert_eq!((bazaar.credit().await, bazaar.world.engine.calls()), (Msat::from_sats(7), 0));
}

#[tokio::test]
async fn a_held_payment_that_alby_hub_calls_expired_is_taken_or_sent_back() {
    let setup = Setup { hurried: true, ..like(WalletProduct::AlbyHub) };
    let outlasting_job = async {
        let bazaar = Bazaar::new(setup).await;
        bazaar.world.engine.delay_ms.store(16_000, Ordering::SeqCst);
        let turn = bazaar.chat("nip105", "hi").await.json();
        assert!(turn["content"] == ANSWER && msat(&turn["fee"]) > Msat::ZERO, "{turn}");
        bazaar.has_moved(msat(&turn["fee"])).await;
    };
    let unseen_payment = async {
        let mut bazaar = Bazaar::new(setup).await;
        let ((invoice, _), purse) = (bazaar.quote("hi").await, bazaar.purse.clone());
        bazaar.kill().await;
        let payment =
            tokio::spawn(async move { purse.pay(&invoice, Duration::from_secs(90)).await });
        outlast_invoices().await;
        assert!(!payment.is_finished());
        bazaar.start().await;
        assert!(matches!(payment.await.unwrap(), Paid::Failed(_)));
        bazaar.has_moved(Msat::ZERO).await;
    };
    tokio::join!(outlasting_job, unseen_payment);
}

#[tokio::test]
async fn a_wallets_refusal_is_shown_in_its_words_and_blames_no_seller() {
    let refuse = async |(wallet, words)| {
        let bazaar = Bazaar::idle(Setup { holds: true, ..like(wallet) }).await;
        let dead = invoice(&bazaar.till, 5, 600, None).await;
        let other = bazaar.wallets.open(Msat::from_sats(5), false).await.unwrap();
        let other = infertab_markets::lightning::Wallet::new(other.parse().unwrap());
        other.pay(&dead, Duration::from_secs(5)).await;
        let unpaid = (StatusCode::PAYMENT_REQUIRED, json!({}));
        let seller = bazaar.stranger(vec![dead; 2], unpaid).await;
        for _ in 0..2 {
            bazaar.cli.run(&["nostr", "post", &seller, "api", "{}"]).await.fails_with(words);
        }
        assert_eq!(bazaar.cli.json(&["usage"]).await["rows"], json!([]));
        bazaar.cli.run(&["proxy", "readmit", &seller]).await.fails_with("not dropped");
    };
    let products = [
        (
            WalletProduct::AlbyHub,
            "nothing was paid: the invoice is unknown, used or expired (INTERNAL)",
        ),
        (
            WalletProduct::Lnbits,
            "nothing was paid: the invoice is unknown, used or expired (PAYMENT_FAILED)",
        ),
    ];
    join_all(products.map(refuse)).await;
}

/// A stranger holds two payments of 5 sats past the buyer's patience, and takes one later.
async fn unknown_payments_are_resolved(killed: bool) {
    let bazaar = Bazaar::idle(Setup { holds: true, ..like(WalletProduct::Lnbits) }).await;
    let secrets = [1, 2].map(B256::repeat_byte);
    let held = join_all(secrets.map(|secret| invoice(&bazaar.till, 5, 600, Some(secret)))).await;
    let seller = bazaar.stranger(held.clone(), (StatusCode::ACCEPTED, json!({}))).await;
    let cli = bazaar.cli.with("INFERTAB_TIMEOUT", 1).with("INFERTAB_DAILY_LIMIT", "0.012");
    let (post, start) = (["nostr", "post", &seller, "api", "{}"], bazaar.balances()[0]);
    if killed {
        let posts = [(); 2].map(|()| cli.command(&post).spawn().unwrap());
        eventually("both are sent", async || bazaar.balances()[0] == start - Msat(10_000)).await;
        drop(posts);
        sleep(Duration::from_secs(42)).await;
    } else {
        for run in join_all([cli.run(&post), cli.run(&post)]).await {
            run.fails_with("The fate of 5 sats is not known yet");
        }
    }
    let open = async || cli.json(&["nostr", "wallet"]).await["openPayments"].take();
    assert_eq!(open().await.as_array().unwrap().len(), 2);
    assert_eq!(cli.json(&["usage"]).await["rows"], json!([]));
    if !killed {
        cli.run(&post).await.fails_with("--daily-limit");
    }

    bazaar.till.settle(secrets[0]).await.unwrap();
    bazaar.till.cancel(&held[1]).await.unwrap();
    assert_eq!(msat(&cli.json(&["usage"]).await["totals"]["sat"]), Msat::from_sats(5));
    assert_eq!(open().await, json!([]));
    let export = cli.run(&["usage", "export"]).await.out;
    assert!(export.contains(&secrets[0].to_string()) && !export.contains("unresolved"), "{export}");
    // The budget has room again, so the request gets as far as the stranger's lack of invoices.
    cli.run(&post).await.fails_with("not BOLT11");
}

#[tokio::test]
async fn a_payment_of_unknown_fate_holds_its_budget_until_a_later_command_finds_its_end() {
    unknown_payments_are_resolved(false).await;
}

#[tokio::test]
#[ignore = "waits for a purchase's time to pass: run scripts/test --full"]
async fn the_payments_of_a_buyer_that_was_killed_are_looked_up_too() {
    unknown_payments_are_resolved(true).await;
}

#[tokio::test]
async fn unpaid_quotes_take_few_of_a_wallets_calls_and_a_notification_starts_the_job() {
    let bazaar = Bazaar::new(like(WalletProduct::Coinos)).await;
    let calls = || bazaar.wallets.calls(&bazaar.accounts[1]);
    let (before, began) = (calls(), std::time::Instant::now());
    let quotes = join_all([(); 12].map(|()| bazaar.quote("hi"))).await;
    eventually("each is looked up once", async || calls() >= before + 24).await;
    // Its next routine lookup is behind those of the others, 2 seconds apart.
    for (invoice, _) in &quotes[..6] {
        let (purse, invoice) = (bazaar.purse.clone(), invoice.clone());
        tokio::spawn(async move { purse.pay(&invoice, Duration::from_secs(9)).await });
    }
    eventually("the jobs run", async || bazaar.world.engine.calls() == 6).await;
    let (routine, seconds) = (calls() - before - 24 - 6, began.elapsed().as_secs() as usize);
    assert!(routine <= seconds / 2 + 1 && seconds < 12, "{routine} in {seconds} s");
}

#[tokio::test]
#[ignore = "waits for a wallet's minute to pass: run scripts/test --full"]
async fn a_seller_at_its_wallets_rate_says_so_and_serves_what_is_paid() {
    let bazaar = Bazaar::new(like(WalletProduct::Coinos)).await;
    let (invoice, result) = bazaar.quote("hi").await;
    let ask = async || {
        let request = bazaar.world.http.post(format!("{}/nostr/chat", bazaar.world.front.url));
        Response::of(request.json(&chat_request("hi"))).await.text
    };
    join_all([(); 60].map(|()| ask())).await;
    assert!(ask().await.contains("the seller's wallet is at its limit of calls"));
    bazaar.purse.pay(&invoice, Duration::from_secs(30)).await;
    sleep(Duration::from_secs(45)).await;
    let result = async || Response::of(bazaar.world.http.get(&result)).await.text;
    eventually("the result", async || result().await.contains(ANSWER)).await;
}

#[tokio::test]
async fn a_seller_is_told_at_start_what_its_wallet_cannot_do() {
    let mut bazaar = Bazaar::new(like(WalletProduct::Primal)).await;
    let body = r#"{"messages": [{"role": "user", "content": "hi"}]}"#;
    let zap =
        bazaar.cli.run(&["nostr", "post", &bazaar.seller.to_hex(), "chat", body, "--zap"]).await;
    zap.fails_with("cannot make a zap's invoice");
    bazaar.kill().await;

    let file = bazaar.world.folder.path().join("provider.toml");
    let config = Config::of(&infertab_provider::Config::load(&file).unwrap()).unwrap().unwrap();
    for (product, warnings) in [(WalletProduct::Lnbits, 1), (WalletProduct::AlbyHub, 0)] {
        let uri = bazaar.wallets.open_like(product, Msat::ZERO).await.unwrap();
        let said = check_wallet(&config, uri.parse().unwrap()).await;
        assert_eq!(said.len(), warnings, "{said:?}");
        assert!(said.iter().all(|it| it.message.contains("can pause all sales")), "{said:?}");
    }
    let gone = format!("relay=ws://127.0.0.1:{}&secret={}", free_port(), "11".repeat(32));
    let gone = format!("nostr+walletconnect://{}?{gone}", bazaar.seller);
    for (wallet, expected) in [
        (&bazaar.world.environment[0].1, json!([[["nip105"], false], [["d4"], false]])),
        (&gone, json!([[["nip105", "nip174", "d4"], true]])),
    ] {
        let cli = Cli::of_seller(&bazaar.world).with("INFERTAB_PROVIDER_NWC", wallet);
        let mut serving = cli.command(&["provider", "serve", "--json"]);
        let mut serving = serving.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let (mut out, mut text) = (BufReader::new(serving.stdout.take().unwrap()), String::new());
        while !text.ends_with("\n}\n") {
            assert!(out.read_line(&mut text).await.unwrap() > 0, "it did not start");
        }
        let started: Value = serde_json::from_str(&text).unwrap();
        let said = started["lightningWallet"].as_array().unwrap().iter();
        let said: Vec<_> = said.map(|it| json!([it["markets"], it["stopsSales"]])).collect();
        assert_eq!(json!(said), expected);
    }
    let doctor = Cli::of_seller(&bazaar.world).with("INFERTAB_PROVIDER_NWC", gone);
    let findings = doctor.run(&["doctor", "--seller"]).await.out;
    assert!(findings.contains("cannot serve nip105, nip174, d4"), "{findings}");
}
