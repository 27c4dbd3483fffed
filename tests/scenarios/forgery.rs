//! A provider that lies. The relay plays it, and holds the real signer's key.

use futures::TryStreamExt;
use infertab_broker::{Error, Invalid, Verdict};
use infertab_protocol::{Amount, B256, RECEIPT_HEADER, Receipt, SignedReceipt, SigningKey};

use crate::support::*;

/// Rewrites the receipt wherever it travels: in a header, in a stream, or on the signature route.
pub(crate) fn forge(world: &World, signer: SigningKey, edit: fn(&mut Receipt)) {
    let domain = *world.chain.domain();
    let resign = move |mut signed: SignedReceipt| {
        edit(&mut signed.message);
        signed.message.sign(&domain, &signer)
    };
    world.front.alter(move |relayed: &mut Relayed| {
        let in_stream = relayed
            .body
            .lines()
            .find_map(|line| line.strip_prefix(&format!(": {RECEIPT_HEADER} ")))
            .map(String::from);
        if let Some(value) = relayed.headers.get_mut(RECEIPT_HEADER) {
            *value = resign(SignedReceipt::decode(value.to_str().unwrap()).unwrap())
                .encode()
                .parse()
                .unwrap();
        } else if let Some(text) = in_stream {
            relayed.body = relayed
                .body
                .replace(&text, &resign(SignedReceipt::decode(&text).unwrap()).encode());
        } else if relayed.path.contains("/signature/") && relayed.status == 200 {
            relayed.body =
                serde_json::to_string(&resign(serde_json::from_str(&relayed.body).unwrap()))
                    .unwrap();
        }
    });
}

/// Buys by hand, whole and streamed. Each way must fail for `reason` and accept no fee.
async fn assert_unpaid(world: &World, number: u8, reason: fn(&Invalid) -> bool) {
    let user = world.customer(number).await;
    let response = world.ask(&user, "hi").await;
    let text = response.json()["choices"][0]["message"]["content"].as_str().unwrap().to_owned();
    let verdict =
        user.inference().verify_text(world.provider, "chat", &text, &response.id()).await.unwrap();
    assert!(matches!(&verdict, Verdict::Invalid(why) if reason(why)), "{verdict:?}");
    assert!(
        !user
            .inference()
            .process_response(world.provider, "chat", &text, &response.id())
            .await
            .unwrap()
    );

    let client = world.client(&user).await;
    let whole = client.chat(chat_request("hi")).await.map(drop);
    let streamed = client
        .chat_stream(chat_request("hi"))
        .await
        .unwrap()
        .try_collect::<Vec<_>>()
        .await
        .map(drop);
    for result in [whole, streamed] {
        assert!(matches!(&result, Err(Error::Invalid(why)) if reason(why)), "{result:?}");
    }
    let (accepted, signed) = world.accepted_and_signed(&user).await;
    assert!(
        accepted.is_zero() && signed < FEE,
        "only one request's input fee is signed ahead: {signed}"
    );
}

#[tokio::test]
async fn a_receipt_signed_again_unchanged_still_verifies() {
    let world = World::with_credit("0.01").await;
    forge(&world, world.signer.clone(), |_| {});
    let user = world.customer(1).await;
    world.buy(&user).await;
    assert_eq!(world.client(&user).await.chat(chat_request("hi")).await.unwrap().receipt.fee, FEE);
}

#[tokio::test]
async fn altered_answer_text_is_not_paid() {
    let world = World::with_credit("0.01").await;
    world.front.alter(|relayed| relayed.body = relayed.body.replace("four", "five"));
    assert_unpaid(&world, 1, |why| *why == Invalid::Answer).await;
}

#[tokio::test]
async fn a_wrong_signer_is_not_paid() {
    let world = World::with_credit("0.01").await;
    forge(&world, SigningKey::derive(B256::ZERO, b"impostor"), |_| {});
    assert_unpaid(&world, 1, |why| matches!(why, Invalid::Signer(_))).await;
}

#[tokio::test]
async fn inflated_token_counts_are_not_paid() {
    let world = World::with_credit("0.01").await;
    forge(&world, world.signer.clone(), |receipt| {
        receipt.usage.output_tokens = 60;
        receipt.fee = receipt.prices.fee(receipt.usage);
    });
    assert_unpaid(&world, 1, |why| matches!(why, Invalid::OutputTokens { billed: 60, .. })).await;
    forge(&world, world.signer.clone(), |receipt| {
        receipt.usage.input_tokens = 600;
        receipt.fee = receipt.prices.fee(receipt.usage);
    });
    assert_unpaid(&world, 2, |why| matches!(why, Invalid::InputTokens { billed: 600, .. })).await;
}

#[tokio::test]
async fn a_raised_price_or_a_padded_fee_is_not_paid() {
    let world = World::with_credit("0.01").await;
    forge(&world, world.signer.clone(), |receipt| {
        receipt.prices.output += Amount::from_units(1);
        receipt.fee = receipt.prices.fee(receipt.usage);
    });
    assert_unpaid(&world, 1, |why| *why == Invalid::Price).await;
    forge(&world, world.signer.clone(), |receipt| receipt.fee += Amount::from_units(1));
    assert_unpaid(&world, 2, |why| matches!(why, Invalid::Fee { .. })).await;
}

#[tokio::test]
async fn a_receipt_for_another_voucher_or_model_is_not_paid() {
    let world = World::with_credit("0.01").await;
    forge(&world, world.signer.clone(), |receipt| receipt.voucher = B256::ZERO);
    assert_unpaid(&world, 1, |why| *why == Invalid::Request).await;
    forge(&world, world.signer.clone(), |receipt| receipt.model = "smaller".into());
    assert_unpaid(&world, 2, |why| *why == Invalid::Model).await;
}

#[tokio::test]
async fn a_change_outside_the_text_fails_when_the_broker_sees_the_bytes() {
    let world = World::with_credit("0.01").await;
    world.front.alter(|relayed| relayed.body = relayed.body.replace(r#""stop""#, r#""length""#));
    let result = world.client(&world.customer(1).await).await.chat(chat_request("hi")).await;
    assert!(matches!(result, Err(Error::Invalid(Invalid::Answer))));
}

#[tokio::test]
async fn another_users_chat_id_is_not_paid() {
    let world = World::with_credit("0.01").await;
    let (alice, bob) = (world.customer(1).await, world.customer(2).await);
    world.buy(&bob).await;
    let id = world.ask(&alice, "hi").await.id();
    assert!(!world.process(&bob, &id).await && !world.process(&bob, "../settle").await);
    assert_eq!(world.accepted_and_signed(&bob).await.0, FEE);
}
