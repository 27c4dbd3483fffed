//! Real Lightning: two Electrum nodes with a channel on a regtest chain, and rust-nostr's relay.

use infertab_markets::lightning::{Msat, Wallet};
use serde_json::Value;

use crate::support::{namespace::offline, *};

#[tokio::test]
#[ignore = "opens a Lightning channel: run scripts/test --full"]
async fn every_market_is_paid_over_a_real_channel_and_a_held_payment_comes_back() {
    offline(trade()).await;
}

async fn trade() {
    let mut bazaar = Bazaar::idle(Setup { tools: true, ..Setup::default() }).await;
    let (script, folder) =
        (format!("{ROOT}/tests/peers/lightning/network.py"), bazaar.world.folder.path());
    let mut network = bazaar.cli.program("python3", &[&script, folder.to_str().unwrap()]);
    network.env("PYTHONPATH", format!("{ROOT}/.tools/lightning/node"));
    let (_network, line) = resident(network).await;
    let network: Value = serde_json::from_str(&line).unwrap();
    let [relay, payer, payee] = ["relay", "payer", "payee"].map(|it| network[it].as_str().unwrap());
    bazaar.relay = None;
    bazaar.world.toml =
        bazaar.world.toml.replace(&bazaar.cli.environment["INFERTAB_RELAYS"], relay);
    bazaar.world.environment[0].1 = payee.into();
    bazaar.cli = bazaar.cli.with("INFERTAB_RELAYS", relay).with("INFERTAB_NWC", payer);
    bazaar.start().await;

    let wallets = [payer, payee].map(|uri| Wallet::new(uri.parse().unwrap()));
    let sides = async || (wallets[0].balance().await.unwrap(), wallets[1].balance().await.unwrap());
    let ((purse, till), seller) = (sides().await, bazaar.seller.to_hex());
    let has_moved = async |amount| {
        let what = format!("{amount} moved over the channel");
        eventually(&what, async || sides().await == (purse - amount, till + amount)).await;
    };
    let mut paid = Msat::ZERO;
    for market in ["nip105", "nip174", "d4"] {
        let turn = bazaar.chat(market, "hi").await.json();
        assert!(turn["content"] == ANSWER && msat(&turn["fee"]) > Msat::ZERO, "{market}: {turn}");
        paid = paid + msat(&turn["fee"]);
        has_moved(paid).await;
    }
    let sum = bazaar.cli.run(&["nostr", "tool", &seller, "get-sum", r#"{"a": 2, "b": 3}"#]).await;
    sum.says(&["is 5"]);
    let total = msat(&bazaar.cli.json(&["usage"]).await["totals"]["sat"]);
    assert!(total > paid, "the tool was paid for from the deposit alone");
    has_moved(total).await;

    for market in ["nip105", "nip174"] {
        bazaar.chat(market, "crash").await.fails_with("The payment is sent back");
    }
    assert_eq!(bazaar.cli.json(&["nostr", "wallet"]).await["openPayments"], serde_json::json!([]));
    has_moved(total).await;

    let turn = bazaar.cli.json(&["chat", "--market", "d4", "--max-tokens", "2000", "hi"]).await;
    let back = bazaar.cli.json(&["nostr", "withdraw", &seller]).await["withdrawnMsat"].as_u64();
    assert!(back >= Some(20_000), "{back:?}");
    has_moved(total + msat(&turn["fee"]) - Msat(back.unwrap())).await;
}
