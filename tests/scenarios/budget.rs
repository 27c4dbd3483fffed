//! What the broker does by itself, and where it stops.

use axum::http::StatusCode;
use futures::future::join_all;
use infertab_broker::{Broker, Budget, Error, store::FileStore};
use infertab_protocol::{Amount, Fault, FaultCode};

use crate::support::*;

fn budget(per_provider: &str, top_up: &str) -> Budget {
    let mut budget = Budget::default();
    (budget.per_provider, budget.top_up) = (coins(per_provider), coins(top_up));
    budget
}

#[tokio::test]
async fn listing_needs_no_wallet() {
    let world = World::new().await;
    let inference =
        Broker::builder(world.network(&world.anvil.url)).connect().await.unwrap().inference();
    let services = inference.services().await.unwrap();
    assert_eq!((services.len(), services[0].signer), (1, world.signer.address()));
    let metadata = inference.service_metadata(world.provider, "chat").await.unwrap();
    assert_eq!((format!("{}/", metadata.endpoint), metadata.model), (world.url(""), "test".into()));
    assert!(matches!(
        inference.request_headers(world.provider, "chat", "hi").await,
        Err(Error::NoWallet)
    ));
}

#[tokio::test]
async fn the_first_header_takes_one_transaction_and_a_warm_one_no_network() {
    let world = World::new().await;
    world.customer(1).await;
    let rpc = Relay::start().await;
    rpc.point_at(&world.anvil.url);
    let user = Broker::builder(world.network(&rpc.url)).signer(key(1)).connect().await.unwrap();
    let block = world.anvil.rpc.head().await.unwrap().number;
    join_all((0..8).map(|_| world.headers(&user))).await;
    let standing = world.chain.standing(key(1).address(), world.provider, &[], None).await.unwrap();
    assert_eq!(
        (standing.funds.balance, standing.acknowledged_signer),
        (coins("0.1"), Some(world.signer.address()))
    );
    assert_eq!(world.anvil.rpc.head().await.unwrap().number, block + 1);

    let calls = rpc.calls();
    join_all((0..100).map(|_| world.headers(&user))).await;
    // The provider was asked whether it is ready, before the top-up.
    assert_eq!((rpc.calls(), world.front.calls()), (calls, 1));
}

#[tokio::test]
async fn top_ups_go_in_steps_and_stop_at_the_budget_which_outlasts_a_restart() {
    let world = World::new().await;
    world.customer(1).await;
    let open = async |limit| {
        let builder = world.builder(1).store(FileStore::new(world.folder.path().join("tabs")));
        builder.budget(budget(limit, "0.0006")).connect().await.unwrap()
    };
    let user = open("0.0015").await;
    let (client, mut paid) = (world.client(&user).await, Amount::ZERO);
    let error = loop {
        match client.chat(chat_request("hi")).await {
            Ok(answer) => paid += answer.receipt.fee,
            Err(error) => break error,
        }
    };
    assert!(matches!(error, Error::OverBudget { .. }), "{error}");
    assert!(coins("0.001") < paid && paid <= coins("0.0015"), "{paid}");
    assert_eq!(user.ledger().statement().await.unwrap().available, coins("0.9985"));

    let again = world.client(&open("0.0015").await).await.chat(chat_request("hi")).await;
    assert!(matches!(again, Err(Error::OverBudget { .. })));
    let raised = open("0.01").await;
    world.client(&raised).await.chat(chat_request("hi")).await.unwrap();
    assert_eq!(raised.inference().grants().await.unwrap()[0].grant.cap, coins("0.01") - paid);
    assert_eq!(world.claim().await, paid + FEE);
}

#[tokio::test]
async fn a_device_tops_up_when_another_has_used_the_shared_funds() {
    let world = World::new().await;
    world.customer(1).await;
    let mut clients = Vec::new();
    for _ in 0..2 {
        clients.push(
            world
                .client(&world.builder(1).budget(budget("1", "0.0008")).connect().await.unwrap())
                .await,
        );
    }
    for client in clients.iter().cycle().take(60) {
        client.chat(chat_request("hi")).await.unwrap();
    }
    assert_eq!(world.claim().await, FEE * 60);
}

#[tokio::test]
async fn no_amount_is_signed_or_moved_on_the_providers_word() {
    let world = World::new().await;
    let user = world.customer(1).await;
    let client = world.client(&user).await;
    for code in [FaultCode::PaymentRequired, FaultCode::InsufficientBalance] {
        let mut demand = Fault::new(code, "pay up");
        (demand.owed, demand.needed) = (Some(coins("0.5")), Some(coins("0.5")));
        world.front.alter(move |relayed| {
            if !relayed.path.ends_with("/ready") {
                (relayed.status, relayed.body) =
                    (StatusCode::PAYMENT_REQUIRED, demand.body().to_string())
            }
        });
        assert!(matches!(client.chat(chat_request("crash")).await, Err(Error::Refused(_))));
    }
    assert!(world.accepted_and_signed(&user).await.1 < WINDOW_AND_PROMPT);
    assert_eq!(user.ledger().statement().await.unwrap().available, coins("0.8"));
}

#[tokio::test]
async fn a_listing_cannot_make_the_first_header_sign_the_budget_away() {
    let mut world = World::with_credit("0").await;
    world.reconfigure("default_max_tokens = 32", "default_max_tokens = 200000").await;
    world.customer(1).await;
    let user = world.builder(1).budget(Budget::default()).connect().await.unwrap();
    let refused = user.inference().request_headers(world.provider, "chat", "hi").await;
    assert!(matches!(refused, Err(Error::RequestTooDear { .. })));
    assert_eq!(user.ledger().statement().await.unwrap().available, coins("1"));
}
