//! No money moves to a provider that does not answer, and all that moves is announced.

use std::sync::{Arc, Mutex};

use axum::Router;
use infertab_broker::{Broker, Builder, TopUp};
use infertab_protocol::Amount;
use serde_json::json;

use crate::support::*;

async fn listening(builder: Builder) -> (Broker, Arc<Mutex<Vec<TopUp>>>) {
    let heard = Arc::<Mutex<Vec<TopUp>>>::default();
    let log = heard.clone();
    let builder = builder.on_top_up(move |top_up| log.lock().unwrap().push(*top_up));
    (builder.connect().await.unwrap(), heard)
}

async fn set_aside(user: &Broker) -> Amount {
    let ledger = user.ledger().statement().await.unwrap();
    ledger.total - ledger.available
}

#[tokio::test]
async fn the_sdk_moves_nothing_while_a_gateway_or_its_engine_is_down() {
    let mut world = World::new().await;
    world.customer(1).await;
    let (user, heard) = listening(world.builder(1)).await;
    let (inference, provider) = (user.inference(), world.provider);
    let refuses = async || {
        assert!(inference.probe(provider, "chat").await.is_err());
        assert!(inference.request_headers(provider, "chat", "hi").await.is_err());
        assert_eq!(set_aside(&user).await, Amount::ZERO);
    };
    world.stop().await;
    refuses().await;
    // Its URL has passed to another provider, or to anything that serves JSON.
    let heir = world.rival(2).await;
    let parked = serve(Router::new().fallback(async || "{}")).await;
    for url in [&heir.front.url, &parked] {
        world.front.point_at(url);
        refuses().await;
    }
    let (engine, closed) = (world.engine.url.clone(), format!("http://127.0.0.1:{}", free_port()));
    world.reconfigure(&engine, &closed).await;
    refuses().await;

    world.reconfigure(&closed, &engine).await;
    world.buy(&user).await;
    world.buy(&user).await;
    let heard: Vec<_> = heard.lock().unwrap().iter().map(|it| (it.provider, it.amount)).collect();
    assert_eq!(heard, [(provider, set_aside(&user).await)]);
}

#[tokio::test]
async fn a_top_up_in_the_middle_of_an_answer_is_announced_too() {
    let world = World::talker("0", "").await;
    world.customer(1).await;
    let mut budget = infertab_broker::Budget::local();
    budget.top_up = coins("0.005");
    let (user, heard) = listening(world.builder(1).budget(budget)).await;
    let request = speech(json!({"want": 3000})).to_string();
    let route = infertab_broker::Route::Chat;
    user.inference().send(world.provider, "chat", route, request.as_bytes()).await.unwrap();
    let heard = heard.lock().unwrap().clone();
    assert!(heard.len() > 1, "{heard:?}");
    assert_eq!(heard.iter().map(|it| it.amount).sum::<Amount>(), set_aside(&user).await);
}

#[tokio::test]
async fn in_usdc_nothing_is_relayed_for_a_provider_that_cannot_serve() {
    let world = World::in_usdc().await;
    world.holder(1).await;
    let (user, heard) = listening(world.builder(1)).await;
    world.front.refuse(Some("/ready"));
    assert!(user.inference().request_headers(world.provider, "chat", "hi").await.is_err());
    assert_eq!(world.wallet(1).await, WEALTH);

    world.front.refuse(None);
    world.buy(&user).await;
    let [TopUp { amount, fee, .. }] = heard.lock().unwrap()[..] else { panic!("{heard:?}") };
    assert_eq!((amount, world.wallet(1).await), (coins("1"), WEALTH - amount - fee));
}

#[tokio::test]
async fn no_command_funds_a_provider_that_is_down_unless_forced() {
    let mut world = World::new().await;
    let (user, cli) = (world.customer(1).await, Cli::of(&world).await);
    let (provider, proxy) = (world.provider.to_string(), Proxy::start(&cli, &[]).await);
    world.stop().await;
    let transfer = ["ledger", "transfer", &provider, "0.001"];
    for command in [&["chat", "hi"][..], &["headers", &provider, "chat", "hi"], &transfer] {
        assert_eq!(cli.run(command).await.status, 2);
    }
    assert!(proxy.ask("hi").await.status >= 500);
    assert_eq!(set_aside(&user).await, Amount::ZERO);
    cli.json(&[&transfer[..], &["--force"]].concat()).await;

    world.restart().await;
    let announced = format!("Moved 0.1 coins to your sub-account with {provider}");
    let first = cli.run(&["chat", "hi", "--json"]).await;
    assert!(first.json()["verified"] == true && first.err.contains(&announced), "{first:?}");
    assert!(!cli.run(&["chat", "hi"]).await.err.contains("Moved"));
}

#[tokio::test]
async fn a_jobs_fee_is_not_set_aside_for_a_provider_that_has_gone_since_its_quote() {
    let mut world = World::workshop("").await;
    world.customer(1).await;
    let (user, heard) = listening(world.builder(1)).await;
    let (seller, order) = (world.seller(&user).await, world.order(&user, "wait a").await);
    world.stop().await;
    assert!(seller.place(&order).await.is_err());
    assert_eq!(set_aside(&user).await, Amount::ZERO);

    world.restart().await;
    seller.place(&order).await.unwrap();
    assert_eq!(heard.lock().unwrap().iter().map(|it| it.amount).collect::<Vec<_>>(), [JOB_FEE]);
}

#[tokio::test]
async fn on_0g_too_a_provider_must_answer_first() {
    let zerog = Zerog::new().await;
    zerog.run(&["deposit", "10"]).await;
    let transfer = ["zerog", "transfer", &zerog.provider, "1"];
    // Nothing, a closed tunnel's 404, and a web server's default page.
    let closed = format!("http://127.0.0.1:{}", free_port());
    let page = serve(Router::new().fallback(async || "<h1>It works</h1>")).await;
    for url in [closed, serve(Router::new()).await, page] {
        zerog.world.front.point_at(&url);
        zerog.cli.run(&transfer).await.fails_with("nothing was moved");
        assert_eq!(zerog.cli.run(&["chat", "hi"]).await.status, 2);
    }
    assert_eq!(zerog.run(&["show"]).await["available"], json!(coins("10")));

    zerog.world.front.point_at(&zerog.gateway.as_ref().unwrap().url);
    zerog.cli.run(&["chat", "hi"]).await.says(&["0G to your sub-account", ANSWER]);
}
