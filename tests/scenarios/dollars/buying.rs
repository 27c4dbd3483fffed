//! Opening, topping up and buying with signatures alone.

use alloy::providers::Provider;
use infertab_bindings::SignerWallet;
use infertab_broker::{Broker, Budget, Error, store::FileStore, tuning::Stage};
use infertab_protocol::{
    Amount,
    relay::{SignedAuthorization, Step},
};
use serde_json::json;

use crate::support::*;

async fn with_budget(world: &World, change: impl FnOnce(&mut Budget)) -> Broker {
    let mut budget = Budget::dollars();
    change(&mut budget);
    world.builder(1).budget(budget).connect().await.unwrap()
}

async fn refusal(world: &World, user: &Broker) -> Error {
    user.inference().request_headers(world.provider, "chat", "hi").await.unwrap_err()
}

#[tokio::test]
async fn a_wallet_with_no_gas_buys_and_leaves_and_every_unit_is_accounted_for() {
    let world = World::in_usdc().await;
    let (user, wallet) = (world.holder(1).await, key(1).address());
    let quote = user.inference().relay_fees(world.provider).await.unwrap();
    assert!(coins("0.01") < quote.open && quote.open < coins("0.02"), "{quote:?}");

    world.buy(&user).await;
    let opening = world.relayed(wallet).await[0].1;
    assert!(opening <= quote.open && world.wallet(1).await == WEALTH - coins("1") - opening);
    world.buy(&user).await;
    let left = user.inference().leave(world.provider).await.unwrap();

    assert_eq!(world.relayed(wallet).await, [(Step::Deposit, opening), (Step::Release, left.fee)]);
    assert_eq!((left.refunded, left.unlock_at), (coins("1") - FEE * 2, None));
    assert_eq!(world.wallet(1).await, WEALTH - FEE * 2 - opening - left.fee);
    assert_eq!(world.anvil.rpc.node().get_transaction_count(wallet).await.unwrap(), 0);
    infertab_provider::withdraw(&world.chain, &SignerWallet(key(PROVIDER)), world.provider)
        .await
        .unwrap();
    assert_eq!(world.wallet(1).await + world.wallet(PROVIDER).await, WEALTH);
}

#[tokio::test]
async fn fees_below_the_tokens_unit_are_exact_on_each_chain_whatever_usdc_is_called_there() {
    for preset in ["base", "arbitrum"] {
        let mut world = World::idle_in_usdc(preset, "0.002").await;
        world.toml = world.toml.replace(r#"_price = "0.000001""#, r#"_price_per_million = "0.02""#);
        world.reconfigure(r#"_price = "0.000004""#, r#"_price_per_million = "0.135""#).await;
        let (user, fee) = (world.holder(1).await, coins("0.00000074"));
        for _ in 0..3 {
            world.buy(&user).await;
        }
        let left = user.inference().leave(world.provider).await.unwrap();

        assert_eq!(left.refunded, coins("0.999997"));
        assert_eq!(world.funds(1).await, (coins("0.00000078"), Amount::ZERO));
        world.assert_paid(key(1).address(), fee * 3).await;
        world.assert_books([key(1).address(), world.provider]).await;
    }
}

#[tokio::test]
async fn top_ups_go_on_past_the_first_grant_until_the_wallet_is_short() {
    let mut world = World::in_usdc().await;
    world.reconfigure(r#""0.000004""#, r#""0.01""#).await;
    let (user, mut paid) = (world.holder(1).await, Amount::ZERO);
    let error = loop {
        match user.inference().request_headers(world.provider, "chat", "hi").await {
            Ok(headers) => {
                let id = world.send(headers.iter().next().unwrap().1, "hi").await.id();
                assert!(world.process(&user, &id).await);
                paid += coins("0.04001");
            }
            Err(error) => break error,
        }
    };
    assert!(matches!(error, Error::WalletShort { .. }) && paid > coins("4.5"), "{paid}: {error}");
    assert!(world.wallet(1).await >= Budget::dollars().relay_fee);
    user.inference().leave(world.provider).await.unwrap();
    world.assert_paid(key(1).address(), paid).await;
    world.assert_books([key(1).address(), world.provider]).await;
}

#[tokio::test]
async fn a_fee_above_the_cap_is_never_signed_whether_it_is_quoted_or_asked_afterwards() {
    let world = World::in_usdc().await;
    world.holder(1).await;
    let thrifty = with_budget(&world, |budget| budget.relay_fee = coins("0.001")).await;
    assert!(matches!(refusal(&world, &thrifty).await, Error::RelayTooDear { .. }));

    // It quotes too little, so the gateway refuses the step and names its price.
    world.front.alter(|relayed| {
        if relayed.body.contains("topUp") {
            relayed.body = json!({"open": "1", "topUp": "1", "leave": "1"}).to_string();
        }
    });
    assert!(matches!(refusal(&world, &thrifty).await, Error::RelayTooDear { .. }));
    assert_eq!(world.wallet(1).await, WEALTH);
    world.buy(&world.device(1).await).await;
    assert_eq!(world.relayed(key(1).address()).await.len(), 1);
}

#[tokio::test]
async fn relay_fees_count_against_the_budget() {
    let world = World::in_usdc().await;
    world.holder(1).await;
    let user = with_budget(&world, |budget| budget.per_provider = coins("0.005")).await;
    assert!(matches!(refusal(&world, &user).await, Error::OverBudget { .. }));
    world.buy(&with_budget(&world, |budget| budget.per_provider = coins("0.5")).await).await;
    assert_eq!(world.wallet(1).await, coins("4.5"));
}

#[tokio::test]
async fn a_step_whose_reply_is_lost_or_that_is_sent_late_moves_money_once() {
    let world = World::in_usdc().await;
    let (first, folder) = (world.holder(1).await, tempfile::tempdir().unwrap());
    world.front.alter(|relayed| relayed.lost = relayed.body.contains("transaction"));
    world.buy(&first).await;
    assert_eq!(world.funds(1).await.1, coins("1"));

    // This relayer keeps each step, and says that it is too busy.
    world.holder(2).await;
    let (kept, calls) = std::sync::mpsc::channel();
    world.provider_rpc.point_at_each(&[]);
    let quote = json!({"open": coins("0.02"), "topUp": coins("0.02"), "leave": coins("0.02")});
    world.front.alter(move |relayed| match serde_json::from_str(&relayed.request_body) {
        Ok(signed) => kept.send(signed).unwrap(),
        Err(_) if relayed.path.ends_with("/ready") => {
            (relayed.status, relayed.body) = (200.try_into().unwrap(), r#"{"ready": true}"#.into())
        }
        Err(_) => (relayed.status, relayed.body) = (200.try_into().unwrap(), quote.to_string()),
    });
    let process = async || world.builder(2).store(FileStore::new(folder.path())).connect().await;
    for _ in 0..2 {
        refusal(&world, &process().await.unwrap()).await;
    }
    world.front.behave();
    world.provider_rpc.point_at(&world.anvil.url);
    let steps: Vec<SignedAuthorization> = calls.try_iter().collect();
    assert!(steps.len() == 2 && steps[0] == steps[1], "the wallet signs once: {steps:?}");
    assert_eq!(world.relay(&steps[0]).await.status, 200);

    world.buy(&process().await.unwrap()).await;
    assert_eq!(world.wallet(2).await, coins("3.98"));
    let grant = process().await.unwrap().inference().grants().await.unwrap()[0].grant;
    assert_eq!(Some(grant), steps[0].message.grant, "it uses the grant that came with the step");
}

#[tokio::test(flavor = "multi_thread")]
async fn two_devices_that_open_together_deposit_once() {
    let world = World::in_usdc().await;
    let (one, other) = (world.holder(1).await, world.device(1).await);
    tokio::join!(world.buy(&one), world.buy(&other));
    assert_eq!(world.relayed(key(1).address()).await.len(), 1);
    world.claim().await;
    world.assert_paid(key(1).address(), FEE * 2).await;
}

#[tokio::test]
async fn a_new_signer_is_accepted_without_gas() {
    let mut world = World::in_usdc().await;
    let user = world.holder(1).await;
    world.buy(&user).await;
    world.signer = infertab_protocol::SigningKey::derive(Default::default(), b"another");
    world.restart().await;
    user.inference().refresh(world.provider).await.unwrap();
    assert!(matches!(refusal(&world, &user).await, Error::SignerChanged { .. }));
    user.inference().acknowledge(world.provider).await.unwrap();
    world.buy(&user).await;
    world.claim().await;
    world.assert_paid(key(1).address(), FEE * 2).await;
}

#[tokio::test]
async fn where_nobody_relays_a_wallet_with_gas_uses_the_ledger_as_any_other() {
    let mut world = World::idle_in_usdc("base-sepolia", "0.002").await;
    world.set("relay = false");
    world.restart().await;
    let user = world.holder(1).await;
    assert!(refusal(&world, &user).await.to_string().contains("relays nothing"));
    assert!(matches!(user.ledger().add(coins("2")).await, Err(Error::NeedsGas { .. })));

    world.anvil.funded(1).await;
    assert!(matches!(user.ledger().add(coins("6")).await, Err(Error::WalletShort { .. })));
    user.ledger().add(coins("2")).await.unwrap();
    world.buy(&user).await;
    assert_eq!((world.claim().await, world.funds(1).await), (FEE, (coins("1"), coins("1") - FEE)));
    user.ledger().request_retrieval(world.provider, None).await.unwrap();
    world.pass(world.chain.lock_time()).await;
    user.ledger().retrieve(world.provider).await.unwrap();
    user.ledger().delete().await.unwrap();
    assert_eq!(world.wallet(1).await, WEALTH - FEE);
}

#[tokio::test]
async fn fine_tuning_says_that_it_needs_gas_before_it_uploads_and_is_then_paid_in_usdc() {
    let mut world = World::idle_in_usdc("base-sepolia", "0.002").await.also_tuning("");
    world.restart().await;
    let user = world.holder(1).await;
    std::fs::write(world.path("data.jsonl"), dataset("quick a")).unwrap();
    let cli = Cli::in_folder(world.folder.path())
        .with("INFERTAB_RPC_URL", &world.anvil.url)
        .with("INFERTAB_NETWORK", "base-sepolia")
        .with("INFERTAB_ALLOW_PRIVATE_ADDRESSES", true)
        .with("INFERTAB_PRIVATE_KEY", key(1).to_bytes());
    let calls = world.front.calls();
    let run = cli.run(&["finetune", "run", "data.jsonl", "--model", "base", "--yes"]).await;
    run.fails_with("this takes gas");
    assert_eq!(world.front.calls(), calls, "the provider has heard nothing");

    world.anvil.funded(1).await;
    user.ledger().add(coins("1")).await.unwrap();
    let job = world.job(&user, "quick a").await;
    world.collect(&user, job).await;
    world.reaches(job, Stage::Paid).await;
    user.fine_tuning().reclaim(world.provider).await.unwrap();
    world.assert_earned(&user, JOB_FEE).await;
    world.assert_books([key(1).address(), world.provider]).await;
}

#[tokio::test]
async fn a_refusal_gives_its_amounts_in_usdc() {
    let world = World::in_usdc().await;
    let header = world.header(&world.holder(1).await).await;
    let request = json!({"messages": [{"content": "hi"}], "max_tokens": 1_000_000});
    let message = world.post(&header, request).await.fault().message;
    assert!(message.contains(" USDC") && !message.contains("coins"), "{message}");
}
