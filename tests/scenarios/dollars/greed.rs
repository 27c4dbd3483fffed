//! What a provider can get out of a wallet by relaying badly.

use infertab_broker::{Budget, Error};
use infertab_protocol::{Amount, Fault, FaultCode, relay::SignedAuthorization};
use serde_json::json;

use crate::support::*;

/// From now on the provider keeps each step, and says that it cannot send it.
fn withhold_steps(world: &World) -> std::sync::mpsc::Receiver<SignedAuthorization> {
    let (kept, steps) = std::sync::mpsc::channel();
    let quote = json!({"open": coins("0.05"), "topUp": coins("0.05"), "leave": coins("0.05")});
    world.front.divert("relay", &world.engine.url);
    world.front.alter(move |relayed| {
        if let Ok(signed) = serde_json::from_str(&relayed.request_body) {
            kept.send(signed).unwrap();
            let refusal = Fault::new(FaultCode::InvalidRequest, "no");
            (relayed.status, relayed.body) = (400.try_into().unwrap(), refusal.body().to_string());
        } else if relayed.path.ends_with("relay") {
            (relayed.status, relayed.body) = (200.try_into().unwrap(), quote.to_string());
        }
    });
    steps
}

async fn send_late(world: &World, signed: &SignedAuthorization) {
    world.front.behave();
    assert_eq!(world.relay(signed).await.status, 200);
}

async fn buyer(world: &World) -> Cli {
    world.holder(1).await;
    Cli::in_folder(world.folder.path())
        .with("INFERTAB_RPC_URL", &world.anvil.url)
        .with("INFERTAB_NETWORK", "base-sepolia")
        .with("INFERTAB_ALLOW_PRIVATE_ADDRESSES", true)
        .with("INFERTAB_PRIVATE_KEY", key(1).to_bytes())
}

#[tokio::test]
async fn the_fee_of_a_step_that_is_withheld_counts_in_the_days_limit_and_later_once() {
    let world = World::in_usdc().await;
    let (cli, steps) = (buyer(&world).await, withhold_steps(&world));
    cli.run(&["chat", "hi"]).await.fails_with("nothing was relayed");
    assert!(cli.run(&["doctor"]).await.out.contains("0.05 of 20 USDC are used today"));

    send_late(&world, &steps.recv().unwrap()).await;
    assert_eq!(cli.json(&["chat", "hi"]).await["content"], ANSWER);
    assert!(cli.run(&["usage"]).await.out.contains("Paid 0.050026 USDC in all"));
    assert!(cli.run(&["doctor"]).await.out.contains("✓ budget     0.05"));
}

#[tokio::test]
async fn a_transfer_that_failed_and_is_sent_late_moves_money_once() {
    let world = World::in_usdc().await;
    let (cli, steps) = (buyer(&world).await, withhold_steps(&world));
    let transfer = ["ledger", "transfer", &world.provider.to_string(), "2"];
    cli.run(&transfer).await.fails_with("nothing was relayed");
    send_late(&world, &steps.recv().unwrap()).await;
    cli.json(&transfer).await;
    assert_eq!(world.wallet(1).await, coins("2.95"));
}

#[tokio::test]
async fn a_provider_that_always_says_that_funds_are_short_gets_one_fee_an_hour() {
    let world = World::in_usdc().await;
    let user = world.holder(1).await;
    let client = world.client(&user).await;
    world.buy(&user).await;
    world.front.divert("chat/completions", &world.engine.url);
    world.front.alter(|relayed| {
        if relayed.path.ends_with("chat/completions") {
            let refusal = Fault::new(FaultCode::InsufficientBalance, "short");
            (relayed.status, relayed.body) = (402.try_into().unwrap(), refusal.body().to_string());
        }
    });
    for (seconds, steps) in [(0, 2), (60, 2), (60, 2), (3600, 3)] {
        world.pass(seconds).await;
        client.chat(chat_request("hi")).await.unwrap_err();
        assert_eq!(world.relayed(key(1).address()).await.len(), steps);
    }
}

#[tokio::test]
async fn top_ups_leave_the_fee_for_leaving_in_the_wallet() {
    let world = World::in_usdc().await;
    let user = world.holder(1).await;
    let (inference, reserve) = (user.inference(), Budget::dollars().relay_fee);
    let short = inference.fund_from_wallet(world.provider, WEALTH - reserve).await.unwrap_err();
    assert!(matches!(short, Error::WalletShort { needed, .. } if needed > WEALTH), "{short}");
    assert!(matches!(
        inference.fund_from_wallet(world.provider, Amount::ZERO).await,
        Err(Error::ZeroAmount)
    ));
    assert_eq!(world.wallet(1).await, WEALTH);
}
