//! What a request costs, and when it is refused for money.

use std::sync::atomic::Ordering;

use futures::{StreamExt, TryStreamExt, future::join_all};
use infertab_broker::{Error, HeaderOptions, Invalid, Verdict};
use infertab_protocol::{Amount, FaultCode, Outcome};
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn money_goes_in_and_comes_out_to_the_last_unit() {
    let world = World::new().await;
    let user = world.customer(1).await;
    user.ledger().deposit(coins("0.5")).await.unwrap();
    user.ledger().refund(coins("0.25")).await.unwrap();
    world.buy(&user).await;
    assert_eq!(world.claim().await, FEE);

    let statement = user.ledger().statement().await.unwrap();
    assert_eq!((statement.available, statement.total), (coins("1.15"), coins("1.25") - FEE));
    user.ledger().request_retrieval(world.provider, None).await.unwrap();
    world.pass(LOCK_TIME).await;
    user.ledger().retrieve(world.provider).await.unwrap();
    assert_eq!(user.ledger().statement().await.unwrap().available, coins("1.25") - FEE);
    user.ledger().delete().await.unwrap();
    assert_eq!(world.anvil.rpc.balance(world.chain.ledger()).await.unwrap(), Amount::ZERO);
    assert_eq!(world.anvil.rpc.balance(world.chain.serving()).await.unwrap(), FEE);
}

#[tokio::test]
async fn a_header_works_once_even_when_sent_many_times_at_once() {
    let world = World::new().await;
    let header = world.header(&world.customer(1).await).await;
    let responses = join_all((0..16).map(|_| world.send(&header, "hi"))).await;
    let refused =
        responses.iter().filter(|response| response.refusal() == (409, FaultCode::HeaderUsed));
    assert_eq!((refused.count(), world.engine.calls()), (15, 1));
}

#[tokio::test]
async fn skipping_verification_ends_in_a_402_that_settle_fee_clears() {
    for credit in ["0.0007", "0.0003"] {
        let world = World::with_credit(credit).await;
        let user = world.customer(1).await;
        let mut ids = Vec::new();
        let fault = loop {
            let response = world.ask(&user, "hi").await;
            if response.status != 200 {
                break response.fault();
            }
            ids.push(response.id());
            assert!(ids.len() < 100);
        };
        let billed = FEE * ids.len() as u64;
        let signed = world.accepted_and_signed(&user).await.1;
        let owed = billed - signed;
        // Below one request's cost, the skipped fees use up the advance before they make a debt.
        assert_eq!(owed.is_zero(), credit == "0.0003");
        assert_eq!(
            (fault.status, fault.code, fault.owed),
            (402, FaultCode::PaymentRequired, Some(owed))
        );
        assert!(fault.message.contains(&format!("owe {owed} coins")), "{fault}");

        user.inference().settle_fee(world.provider, "chat", owed).await.unwrap();
        assert_eq!(world.claim().await, billed);
        for id in &ids {
            assert!(world.process(&user, id).await);
        }
        assert_eq!(world.accepted_and_signed(&user).await.1, signed + owed, "paid once");
        world.buy(&user).await;
        assert_eq!(world.claim().await, billed + FEE);
    }
}

#[tokio::test]
async fn an_engine_error_before_any_output_costs_nothing() {
    let world = World::with_credit("0").await;
    let user = world.customer(1).await;
    let client = world.client(&user).await;
    for (prompt, status) in [("crash", 502), ("garbage", 502), ("refuse", 400)] {
        let Err(Error::Refused(fault)) = client.chat(chat_request(prompt)).await else {
            panic!("{prompt}")
        };
        assert_eq!((fault.status, fault.code), (status, FaultCode::EngineError));
    }
    let mut stream = client.chat_stream(chat_request("die")).await.unwrap();
    let ending = (&mut stream).try_collect::<Vec<_>>().await;
    assert!(
        matches!(&ending, Err(Error::Refused(fault)) if fault.code == FaultCode::EngineError),
        "{ending:?}"
    );
    assert_eq!(stream.finish().await, None);
    let (accepted, signed) = world.accepted_and_signed(&user).await;
    assert!(
        accepted.is_zero() && signed < WINDOW_AND_PROMPT,
        "failures reuse one advance: {signed}"
    );
    assert_eq!((world.status().await.billed, world.claim().await), (Amount::ZERO, Amount::ZERO));
}

#[tokio::test(flavor = "multi_thread")]
async fn two_devices_with_64_requests_each_are_claimed_for_the_sum_of_their_receipts() {
    for credit in ["0", "0.002", "1"] {
        let world = World::with_credit(credit).await;
        let mut tasks = Vec::new();
        let devices = [world.customer(1).await, world.device(1).await];
        for client in [world.client(&devices[0]).await, world.client(&devices[1]).await] {
            tasks.extend((0..64).map(|number| (number, client.clone())).map(|(number, client)| {
                tokio::spawn(async move {
                    if number % 2 == 0 {
                        return client.chat(chat_request("slow")).await.unwrap().receipt.fee;
                    }
                    let mut stream = client.chat_stream(chat_request("slow")).await.unwrap();
                    while stream.try_next().await.unwrap().is_some() {}
                    stream.finish().await.unwrap().fee
                })
            }));
        }
        let receipts: Amount = join_all(tasks).await.into_iter().map(Result::unwrap).sum();
        assert_eq!((receipts, world.claim().await), (FEE * 128, FEE * 128), "credit {credit}");
        assert_eq!(devices[0].ledger().statement().await.unwrap().total, coins("1") - receipts);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_devices_can_also_send_64_headers_each_by_hand_in_reverse_order() {
    for credit in ["0", "0.002"] {
        let world = World::with_credit(credit).await;
        let devices = [world.customer(1).await, world.device(1).await];
        let mut headers = Vec::new();
        for device in devices.iter().cycle().take(128) {
            headers.push((device, world.header(device).await));
        }
        let buy = async |(device, header): &(&_, String)| {
            world.process(device, &world.send(header, "slow").await.id()).await
        };
        assert!(join_all(headers.iter().rev().map(buy)).await.into_iter().all(|valid| valid));
        assert_eq!(world.claim().await, FEE * 128);
    }
}

#[tokio::test]
async fn an_explicit_max_tokens_is_never_lowered() {
    let world = World::new().await;
    let user = world.customer(1).await;
    let body = json!({"messages": [{"role": "user", "content": "hi"}], "max_tokens": 2000});
    let header = world.header(&user).await;
    let fault = world.post(&header, &body).await.fault();
    assert_eq!((fault.status, fault.owed, world.engine.calls()), (402, Some(Amount::ZERO), 0));

    let needed = fault.needed.unwrap();
    user.inference()
        .settle_fee(world.provider, "chat", needed - Amount::from_units(1))
        .await
        .unwrap();
    assert_eq!(world.post(&header, &body).await.fault().needed, Some(Amount::from_units(1)));

    let mut options = HeaderOptions::default();
    options.max_tokens = Some(2000);
    let told =
        user.inference().request_headers_with(world.provider, "chat", "hi", options).await.unwrap();
    assert_eq!(world.post(told.iter().next().unwrap().1, &body).await.status, 200);
    assert!(world.engine.bodies.lock().unwrap()[0].contains(r#""max_tokens":2000"#));
}

#[tokio::test]
async fn a_dropped_stream_is_cancelled_upstream_and_costs_the_tokens_produced() {
    let world = World::new().await;
    let user = world.customer(1).await;
    let mut stream = world.client(&user).await.chat_stream(chat_request("stall")).await.unwrap();
    assert_eq!((&mut stream).take(4).count().await, 4);
    let receipt = stream.finish().await.unwrap();
    assert_eq!((receipt.outcome, receipt.usage.output_tokens), (Outcome::Cancelled, 4));
    eventually("the engine is cut off", async || {
        world.engine.open_streams.load(Ordering::SeqCst) == 0
    })
    .await;
    assert_eq!(world.claim().await, receipt.fee);
}

#[tokio::test]
async fn a_tool_call_is_paid_once_the_whole_response_is_shown() {
    let world = World::new().await;
    let user = world.customer(1).await;
    let body = json!({"messages": [{"role": "user", "content": "tool"}], "max_tokens": 200});
    let response = world.post(&world.header(&user).await, body).await;
    let (inference, id) = (user.inference(), response.id());
    assert_eq!(
        inference.verify_text(world.provider, "chat", "", &id).await.unwrap(),
        Verdict::Invalid(Invalid::UnseenOutput)
    );

    let altered = serde_json::from_str(&response.text.replace("search", "delete")).unwrap();
    assert_eq!(
        inference.verify_response(world.provider, "chat", &[altered], &id).await.unwrap(),
        Verdict::Invalid(Invalid::Answer)
    );
    assert!(matches!(
        inference.verify_response(world.provider, "chat", &[response.json()], &id).await.unwrap(),
        Verdict::Valid(_)
    ));
    assert_eq!(world.claim().await, micro(10 + 4 * 110));
}
