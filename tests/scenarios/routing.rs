//! Choosing among providers, and what happens when one fails or cheats.

use std::{
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::{Duration, Instant},
};

use futures::StreamExt;
use infertab_broker::{
    Broker, Reach, Route,
    journal::Journal,
    routing::{Preference, RouteError, Router, Rules},
};
use infertab_protocol::{Amount, B256, SigningKey};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::json;

use crate::{forgery::forge, support::*};

async fn router(broker: &Broker, edit: impl FnOnce(&mut Rules)) -> Router {
    let mut rules = Rules::default();
    edit(&mut rules);
    Router::builder(Journal::in_memory().await.unwrap(), rules).market(broker.inference()).build()
}

async fn seller(router: &Router) -> Result<String, RouteError> {
    let routed =
        router.send(Route::Chat, json!(chat_request("hi")).to_string().as_bytes(), None).await?;
    Ok(routed.listing.seller.clone())
}

/// The world's provider, as a process that customers reach with nothing in between.
async fn bare_gateway(world: &mut World) -> Gateway {
    world.toml = world.toml.replace(" public_url", " # public_url");
    Gateway::start(world).await
}

#[tokio::test]
async fn the_cheapest_provider_that_the_rules_allow_is_used() {
    let world = World::new().await;
    let (dear, middling) = (world.rival(3).await, world.rival(2).await);
    let (user, cheapest) = (world.customer(1).await, world.provider.to_string());

    assert_eq!(seller(&router(&user, |_| {}).await).await.unwrap(), cheapest);
    assert_eq!(user.ledger().statement().await.unwrap().sub_accounts.len(), 1);
    let denying = router(&user, |rules| rules.deny = vec![cheapest.to_lowercase()]).await;
    assert_eq!(seller(&denying).await.unwrap(), middling.address);
    let allowing = router(&user, |rules| rules.allow = vec![dear.address.clone()]).await;
    assert_eq!(seller(&allowing).await.unwrap(), dear.address);

    world.front.point_at_each(&[]);
    let capped = router(&user, |rules| {
        (rules.max_input_price, rules.max_output_price) = (Some(micro(2)), Some(micro(7)))
    })
    .await;
    let refusal = seller(&capped).await.unwrap_err().to_string();
    assert_eq!(refusal.matches("above the ceiling").count(), 2, "{refusal}");
    assert!(
        refusal.contains(&format!("{cheapest}: the provider refused: HTTP status 502")),
        "{refusal}"
    );
    assert_eq!((world.engine.calls(), middling.engine.calls(), dear.engine.calls()), (1, 1, 1));
}

#[tokio::test]
async fn the_fastest_provider_is_found_by_measuring_each_once() {
    let world = World::new().await;
    let (slow, quick) = (world.rival(2).await, world.rival(3).await);
    world.engine.delay_ms.store(2500, SeqCst);
    slow.engine.delay_ms.store(2500, SeqCst);
    let router = router(&world.customer(1).await, |rules| rules.prefer = Preference::Fastest).await;
    for _ in 0..6 {
        seller(&router).await.unwrap();
    }
    assert_eq!((world.engine.calls(), slow.engine.calls(), quick.engine.calls()), (1, 1, 4));
}

#[tokio::test]
async fn required_attestation_passes_over_a_cheaper_provider_that_only_signs() {
    let mut world = World::idle("0.002").await;
    let tee = Tee::start(&mut world).await;
    world.reconfigure("\"0.000004\"", "\"0.00004\"").await;
    let cheaper = world.rival(1).await;
    world.customer(1).await;
    let user = world.builder(1).require_attestation(tee.policy()).connect().await.unwrap();
    assert_eq!(seller(&router(&user, |_| {}).await).await.unwrap(), world.provider.to_string());
    assert_eq!(cheaper.front.calls(), 0);
}

#[tokio::test]
async fn a_provider_that_is_down_gets_no_money_and_is_used_again_when_it_is_back() {
    let mut world = World::new().await;
    let (rival, user) = (world.rival(2).await, world.customer(1).await);
    let router = router(&user, |_| {}).await;
    world.stop().await;
    assert_eq!(seller(&router).await.unwrap(), rival.address);
    assert_eq!(user.ledger().statement().await.unwrap().sub_accounts.len(), 1);

    // It comes back cheaper than the router's listing says, and that is the price paid.
    world.reconfigure("\"0.000004\"", "\"0.000003\"").await;
    let back = async || seller(&router).await.unwrap() == world.provider.to_string();
    eventually("the cheapest is used again", back).await;
    assert_eq!(world.claim().await, micro(22));
}

#[tokio::test]
async fn an_answer_that_is_lost_on_its_way_is_paid_only_when_its_provider_is_used_again() {
    let world = World::with_credit("0.00045").await;
    let (rival, user) = (world.rival(2).await, world.customer(1).await);
    let router = router(&user, |_| {}).await;
    world.front.alter(|relayed| relayed.lost = relayed.path.ends_with("completions"));
    assert_eq!(seller(&router).await.unwrap(), rival.address);
    world.front.behave();

    let accepted = async || {
        let grants = user.inference().grants().await.unwrap();
        grants.iter().find(|one| one.grant.provider == world.provider).unwrap().accepted
    };
    assert_eq!(accepted().await, Amount::ZERO);

    let back = async || seller(&router).await.unwrap() == world.provider.to_string();
    eventually("it is used again", back).await;
    assert_eq!((accepted().await, world.claim().await), (FEE * 2, FEE * 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kill_during_500_requests_fails_only_the_streams_under_way() {
    let mut world = World::idle("0.01").await;
    let mut gateway = bare_gateway(&mut world).await;
    let (middling, dear) = (world.rival(2).await, world.rival(3).await);
    let cli = Cli::of(&world).await;
    cli.json(&["ledger", "add", "1"]).await;
    let (proxy, done) = (Proxy::start(&cli, &[]).await, AtomicUsize::new(0));

    let request = async |number: usize| {
        let stream = number.is_multiple_of(2);
        let response = if stream { proxy.stream("linger").await } else { proxy.ask("slow").await };
        done.fetch_add(1, SeqCst);
        (stream, response)
    };
    let killing = async {
        while done.load(SeqCst) < 150 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        let under_way = proxy.chat("stall", true).send().await.unwrap();
        gateway.child.kill().await.unwrap();
        under_way.text().await.unwrap()
    };
    let load = futures::stream::iter(0..500).map(request).buffer_unordered(16).collect::<Vec<_>>();
    let (responses, under_way) = tokio::join!(load, killing);
    assert!(
        under_way.contains("stream_interrupted") && !under_way.contains("[DONE]"),
        "{under_way}"
    );

    let (first, mut served) = (world.provider.to_string(), [0u64; 2]);
    for (stream, response) in &responses {
        if response.error().is_null() {
            assert!(response.text.contains(if *stream { "[DONE]" } else { ANSWER }));
            served[usize::from(response.seller() != first)] += 1;
        } else {
            assert!(
                *stream
                    && response.seller() == first
                    && response.text.starts_with("data: {\"choices"),
                "{}",
                response.text
            );
            response.refuses(200, "stream_interrupted", "broke off and is incomplete");
        }
    }
    assert!(served[0] >= 150 && served[1] > 0 && served[0] + served[1] >= 500 - 16, "{served:?}");
    assert_eq!(dear.front.billing_headers().len(), 0);
    assert_eq!(middling.claim_when_paid(&world.chain).await, FEE * 2 * served[1]);
    let accepted = cli.json(&["ledger", "grants"]).await;
    let accepted = accepted
        .as_array()
        .unwrap()
        .iter()
        .map(|grant| serde_json::from_value::<Amount>(grant["accepted"].clone()).unwrap());
    let total = FEE * (served[0] + 2 * served[1]);
    assert_eq!(accepted.sum::<Amount>(), total);
    assert_eq!(cli.json(&["usage"]).await["totals"]["eip155:31337"], json!(total));
}

#[tokio::test]
async fn a_provider_that_freezes_is_left_long_before_the_time_limit() {
    let mut world = World::idle("0.01").await;
    let gateway = bare_gateway(&mut world).await;
    let rival = world.rival(2).await;
    let router = router(&world.customer(1).await, |_| {}).await;
    assert_eq!(seller(&router).await.unwrap(), world.provider.to_string());
    kill(Pid::from_raw(gateway.child.id().unwrap() as i32), Signal::SIGSTOP).unwrap();
    let began = Instant::now();
    assert_eq!(seller(&router).await.unwrap(), rival.address);
    assert!(began.elapsed() < Duration::from_secs(60));
}

#[tokio::test]
async fn a_receipt_that_the_provider_has_not_signed_is_no_proof_against_it() {
    let world = World::new().await;
    let (rival, user) = (world.rival(2).await, world.customer(1).await);
    let router = router(&user, |_| {}).await;
    forge(&world, SigningKey::derive(B256::ZERO, b"someone on the way"), |_| {});
    assert_eq!(seller(&router).await.unwrap(), rival.address);
    assert_eq!(router.journal().dropped().await.unwrap().len(), 0);
    world.front.behave();
    let back = async || seller(&router).await.unwrap() == world.provider.to_string();
    eventually("it is used again", back).await;
    assert_eq!(world.claim().await, FEE * 2);
}

#[tokio::test]
async fn a_forger_is_dropped_unpaid_until_it_is_readmitted() {
    let world = World::with_credit("0.01").await;
    let (rival, cli) = (world.rival(2).await, Cli::of(&world).await);
    let forger = world.provider.to_string();
    cli.json(&["ledger", "add", "1"]).await;
    forge(&world, world.signer.clone(), |receipt| receipt.fee = receipt.fee * 2);
    assert_eq!(Proxy::start(&cli, &[]).await.ask("hi").await.seller(), rival.address);

    let proxy = Proxy::start(&cli, &[]).await;
    assert_eq!(proxy.ask("hi").await.seller(), rival.address);
    assert_eq!(world.engine.calls(), 1);
    assert!(cli.run(&["doctor"]).await.out.contains("dropped because the receipt asks"));

    // A stream has reached the app by the time that its receipt fails.
    cli.json(&["proxy", "readmit", &forger.to_lowercase()]).await;
    let stream = proxy.stream("hi").await;
    stream.refuses(200, "verification_failed", "was not paid for");
    assert!(stream.seller() == forger && !stream.text.contains("[DONE]"));
    assert_eq!(proxy.stream("hi").await.seller(), rival.address);
    let grants = cli.json(&["ledger", "grants"]).await;
    assert_eq!(
        (&grants[0]["provider"], &grants[0]["accepted"]),
        (&json!(world.provider), &json!("0"))
    );

    // It can still take the advance, and that shows.
    let advance = world.claim().await;
    assert!(json!(advance) == grants[0]["signed"] && advance < FEE);
    let reconciled = cli.run(&["usage", "reconcile"]).await;
    assert!(
        reconciled.status == 1
            && reconciled.err.contains(&format!("{forger} has claimed {advance} coins more")),
        "{reconciled:?}"
    );
    assert_eq!(cli.json(&["usage"]).await["overclaimed"][0]["excess"], json!(advance));
    cli.run(&["proxy", "readmit", &rival.address]).await.fails_with("is not dropped");
}

#[tokio::test]
async fn a_wrong_request_is_shown_to_two_providers_at_most_and_held_against_neither() {
    let world = World::new().await;
    let (second, third, cli) = (world.rival(2).await, world.rival(3).await, Cli::of(&world).await);
    cli.json(&["ledger", "add", "1"]).await;
    let proxy = Proxy::start(&cli, &[]).await;
    proxy.ask("refuse").await.refuses(400, "invalid_request", "the prompt is too long");
    assert_eq!((second.engine.calls(), third.engine.calls()), (1, 0));
    assert_eq!(proxy.ask("hi").await.seller(), world.provider.to_string());
}

#[tokio::test]
async fn off_a_dev_chain_a_url_may_not_lead_to_this_machine() {
    let mut world = World::idle("0.002").await;
    world.anvil.call("anvil_setChainId", json!([4242])).await;
    world.restart().await;
    let user = world.customer(1).await;
    for host in ["127.0.0.1", "localhost"] {
        world
            .reconfigure(
                "public_url = \"http://127.0.0.1",
                &format!("public_url = \"http://{host}"),
            )
            .await;
        let refusal = seller(&router(&user, |_| {}).await).await.unwrap_err().to_string();
        assert!(refusal.contains("is a loopback or private address"), "{refusal}");
    }
    assert!(user.ledger().statement().await.unwrap().sub_accounts.is_empty());
    let direct = world.client(&user).await.chat(chat_request("hi")).await.unwrap_err();
    assert!(direct.to_string().contains("private address") && world.front.calls() == 0, "{direct}");

    let own = world.builder(1).reach(Reach::Anywhere).connect().await.unwrap();
    seller(&router(&own, |_| {}).await).await.unwrap();
    let cli = Cli::of(&world).await;
    cli.run(&["chat", "hi"]).await.fails_with("allow private addresses");
    cli.json(&["chat", "hi", "--allow-private-addresses"]).await;
}

#[tokio::test]
async fn a_redirect_is_not_followed() {
    let (world, elsewhere) = (World::new().await, Relay::start().await);
    let target = elsewhere.url.clone();
    world.front.alter(move |relayed| {
        if relayed.path.ends_with("completions") {
            relayed.status = reqwest::StatusCode::TEMPORARY_REDIRECT;
            relayed.headers.insert("location", target.parse().unwrap());
        }
    });
    let refusal = seller(&router(&world.customer(1).await, |_| {}).await).await.unwrap_err();
    assert!(refusal.to_string().contains("HTTP status 307") && elsewhere.calls() == 0, "{refusal}");
}
