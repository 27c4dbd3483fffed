//! A provider's rate limits, and its refusals.

use futures::future::join_all;
use infertab_broker::{
    Route,
    journal::Coverage,
    routing::{RouteError, Router},
};
use infertab_zerog::Kind;
use serde_json::json;

use super::network::{Network, asking};
use crate::support::*;

async fn ask_at_once(router: &Router, model: &str, prompt: &str, count: usize) {
    let body = asking(model, prompt, false).to_string();
    for sent in join_all((0..count).map(|_| router.send(Route::Chat, body.as_bytes(), None))).await
    {
        sent.map(drop).unwrap_or_else(|error: RouteError| panic!("{error}"));
    }
}

pub(super) async fn requests_keep_to_the_stated_rate(network: &Network) {
    let customer = network.customer().await;
    let (_, router) = customer.buyer(Coverage::Answer).await;
    ask_at_once(&router, "limited", "hi", 7).await;
    // Two are past the burst. On a busy machine, one can arrive early by more than the margin.
    let account = customer.account_at("limited").await;
    assert!(account["answers"] == 7 && account["tooFast"].as_u64().unwrap() < 2, "{account}");
    ask_at_once(&router, "separated", "slow", 8).await;
    let account = customer.account_at("separated").await;
    assert_eq!((&account["answers"], &account["tooFast"]), (&json!(8), &json!(0)));
}

pub(super) async fn a_rate_that_another_process_has_used_is_waited_for(network: &Network) {
    let customer = network.customer().await;
    let (buyer, first) = customer.buyer(Coverage::Answer).await;
    let (_, second) = customer.buyer(Coverage::Answer).await;
    let provider = network.provider("limited").parse().unwrap();
    buyer.transfer(provider, Kind::Inference, coins("2")).await.unwrap();
    tokio::join!(ask_at_once(&first, "limited", "hi", 4), ask_at_once(&second, "limited", "hi", 3));
    let account = customer.account_at("limited").await;
    assert!(account["answers"] == 7 && account["tooFast"] != 0, "{account}");
    let used = async |router: &Router| router.journal().used_today().await.unwrap();
    assert_eq!(used(&first).await + used(&second).await, customer.billed_by("limited").await);
}

pub(super) async fn refusals_are_read_by_their_words_and_cost_nothing(network: &Network) {
    let customer = network.customer().await;
    let proxy = Proxy::start(&customer.cli, &[]).await;
    let ask = async |prompt| Response::of(proxy.request(&asking("combined", prompt, false))).await;
    assert_eq!(ask("stale").await.seller(), network.provider("combined"));
    ask("overload").await.refuses(429, "rate_limit_exceeded", "too many requests");
    ask("wrong clock").await.refuses(503, "no_provider", "Check this device's clock");
    assert_eq!(ask("hi").await.seller(), network.provider("combined"));
    assert_eq!(customer.account_at("combined").await["answers"], 2);
    assert_eq!(customer.recorded().await, customer.billed_by("combined").await);
    let forged = Response::of(proxy.request(&asking("combined", "forge", true))).await;
    forged.refuses(200, "verification_failed", "Do not rely on it");
}
