//! What must be signed, and what is said of an answer that has less.

use futures::TryStreamExt;
use infertab_broker::{
    Route,
    journal::Coverage,
    routing::{Delivery, Router},
};
use serde_json::{Value, json};

use super::network::{Network, asking};
use crate::support::*;

pub(super) async fn a_rewritten_request_is_marked_wherever_it_is_shown(network: &Network) {
    let customer = network.customer().await;
    let cli = &customer.cli;
    // With no model named, a provider of several is asked for the one on chain.
    let run = cli.run(&["chat", "--provider", network.provider("centralized"), "hi"]).await;
    run.says(&[ANSWER, "signed, but not bound to the request, paid"]);
    assert!(!run.err.contains("verified"), "{run:?}");
    for (model, signed) in [("small", "answer"), ("separated", "request")] {
        let turn = cli.json(&["chat", "-m", model, "sign late"]).await;
        assert_eq!((&turn["content"], &turn["signed"]), (&json!(ANSWER), &json!(signed)));
        assert_eq!(turn["verified"], signed == "request");
    }
    let proxy = Proxy::start(cli, &[]).await;
    let whole = Response::of(proxy.request(&asking("small", "hi", false))).await;
    assert_eq!(whole.headers["x-infertab-signed"], "answer");
    let stream = Response::of(proxy.request(&asking("small", "hi", true))).await.text;
    assert!(stream.ends_with(": x-infertab-signed: answer\n\ndata: [DONE]\n\n"), "{stream}");
    let mut message = asking("small", "hi", true);
    message["max_tokens"] = json!(16);
    let translated = proxy.http.post(format!("{}/messages", proxy.url)).json(&message);
    let stream = Response::of(translated).await.text;
    assert!(stream.contains(": x-infertab-signed: answer\n") && stream.contains("message_stop"));

    let exported = cli.run(&["usage", "export"]).await.out;
    assert_eq!(exported.matches(r#""signed":"answer""#).count(), 5);
    let file = customer.write("receipts", &exported);
    let checked = cli.json(&["usage", "verify", &file]).await;
    assert_eq!((&checked["valid"], &checked["notBound"]), (&json!(6), &json!([1, 2, 4, 5, 6])));
    cli.run(&["usage", "verify", &file]).await.says(&["Not bound to the request: 5"]);

    cli.json(&["config", "set", "zerog.require_signed", "request"]).await;
    cli.run(&["chat", "-m", "small", "hi"]).await.fails_with("not bound to the request");
    cli.run(&["chat", "-m", "separated", "hi"]).await.says(&["✓ verified"]);
    cli.run(&["chat", "-m", "small", "--require-signed", "answer", "hi"]).await.says(&[ANSWER]);
    let billed = customer.billed_by("centralized").await + customer.billed_by("separated").await;
    assert_eq!(customer.recorded().await, billed);
}

pub(super) async fn a_service_that_never_signs_gets_no_money_unasked(network: &Network) {
    let customer = network.customer().await;
    let (cli, (buyer, router)) = (&customer.cli, customer.buyer(Coverage::Answer).await);
    cli.run(&["chat", "-m", "standard", "hi"]).await.fails_with("--require-signed nothing");
    let body = asking("standard", "hi", false);
    assert!(buy(&router, &body).await.unwrap_err().1.contains("never signs"));
    let listings = router.listings().await.unwrap();
    let (listing, _) = listings.iter().find(|(it, _)| it.offer.model == "standard").unwrap();
    let sent = router.send_to(listing, Route::Chat, body.to_string().as_bytes(), None).await;
    assert_eq!(sent.err().unwrap().code(), "unproven");
    assert!(buyer.statement().await.unwrap().accounts.is_empty());

    let willing = cli.with("INFERTAB_REQUIRE_SIGNED", "nothing");
    willing.run(&["chat", "-m", "standard", "hi"]).await.says(&[ANSWER, "not signed, paid"]);
    assert_eq!(customer.recorded().await, customer.billed_by("standard").await);
    assert_eq!(cli.json(&["usage", "export"]).await, json!([]));
}

/// What was signed, or the error's code and message.
pub(super) async fn buy(
    router: &Router,
    body: &Value,
) -> Result<Option<Coverage>, (&'static str, String)> {
    let routed = router.send(Route::Chat, body.to_string().as_bytes(), None).await;
    let routed = routed.map_err(|error| (error.code(), error.to_string()))?;
    if let Delivery::Stream(chunks) = routed.delivery {
        let read = chunks.try_collect::<Vec<_>>().await;
        read.map_err(|error| (error.code(), error.to_string()))?;
    }
    Ok(routed.billing.coverage())
}

pub(super) async fn what_lacks_a_signature_fails_and_only_a_false_one_drops(network: &Network) {
    let customer = network.customer().await;
    let (_, router) = customer.buyer(Coverage::Answer).await;
    let fails = async |model, prompt, stream, code, words: &str| {
        let (given, message) = buy(&router, &asking(model, prompt, stream)).await.unwrap_err();
        assert!(given == code && message.contains(words), "{prompt}: {given}: {message}");
    };
    let dropped = async || router.journal().dropped().await.unwrap().len();

    fails("small", "no tls", false, "unproven", "gave no signature").await;
    assert_eq!(buy(&router, &asking("small", "hi", true)).await, Ok(Some(Coverage::Answer)));
    fails("small", "stop short", true, "provider_unreachable", "broke off").await;
    for stream in [true, false, true] {
        fails("small", "no tls", stream, "unproven", "gave no signature").await;
    }
    fails("small", "hi", false, "no_provider", "its last 3 answers were billed").await;
    let used = router.journal().used_today().await.unwrap();
    assert_eq!(used, customer.billed_by("centralized").await);

    fails("combined", "break", true, "provider_unreachable", "broke off").await;
    assert_eq!(dropped().await, 0);
    fails("combined", "forge", true, "verification_failed", "over other text").await;
    fails("separated", "overbill", false, "verification_failed", "50000 of output").await;
    assert_eq!(dropped().await, 2);

    let (_, willing) = customer.buyer(Coverage::Nothing).await;
    assert_eq!(buy(&willing, &asking("small", "no tls", false)).await, Ok(Some(Coverage::Nothing)));
}
