//! Getting the money back, with the provider's help and without.

use alloy::sol;
use infertab_bindings::{
    SignerWallet,
    abi::InferenceServing::{Claim, claimCall},
};
use infertab_broker::Error;
use infertab_protocol::{Amount, BillingHeader, FaultCode, relay::Step};
use serde_json::json;

use crate::{flow::hear, support::*};

sol! {
    function blacklist(address wallet);
    function pause();
    function unpause();
}

#[tokio::test]
async fn another_provider_gets_a_wallet_out_when_its_own_is_gone() {
    let mut world = World::in_usdc().await;
    let (user, wallet, rival) = (world.holder(1).await, key(1).address(), world.rival(2).await);
    world.buy(&user).await;
    world.stop().await;

    let asked = user.inference().leave(world.provider).await.unwrap();
    assert_eq!(
        (asked.relayer.unwrap().to_string(), asked.refunded),
        (rival.address.clone(), Amount::ZERO)
    );
    let again = user.inference().leave(world.provider).await.unwrap();
    assert_eq!((again.fee, again.unlock_at), (Amount::ZERO, Some(asked.unlock_at.unwrap())));

    // It comes back in time, and still gets what it is owed.
    world.restart().await;
    assert_eq!(world.claim().await, FEE + world.relayed(wallet).await[0].1);
    world.stop().await;
    world.pass(world.chain.lock_time()).await;
    let left = user.inference().leave(world.provider).await.unwrap();
    assert_eq!((left.refunded, left.unlock_at), (coins("1") - FEE, None));
    let steps: Vec<_> = world.relayed(wallet).await.into_iter().map(|(step, _)| step).collect();
    assert_eq!(steps, [Step::Deposit, Step::RequestExit, Step::FinishExit]);
    assert_eq!(world.funds(1).await, (Amount::ZERO, Amount::ZERO));
    world.assert_paid(wallet, FEE).await;
    world.assert_books([wallet, world.provider, rival.address.parse().unwrap()]).await;
}

#[tokio::test]
async fn cheap_relayers_that_sit_on_a_step_keep_nobody_in() {
    let mut world = World::in_usdc().await;
    let (user, mut idlers) = (world.holder(1).await, Vec::new());
    world.buy(&user).await;
    world.stop().await;
    for times in 2..5 {
        let idler = world.rival(times).await;
        idler.front.point_at(&world.engine.url);
        idler.front.alter(|relayed| {
            let quote = json!({"open": "0", "topUp": "0", "leave": "0"});
            (relayed.status, relayed.body) = match relayed.request_body.is_empty() {
                true => (200.try_into().unwrap(), quote.to_string()),
                false => (
                    400.try_into().unwrap(),
                    json!({"error": {"code": "invalid_request"}}).to_string(),
                ),
            };
        });
        idlers.push(idler);
    }
    let (rival, inference) = (world.rival(5).await, user.inference());
    let honest = rival.address.parse().ok();
    inference.leave(world.provider).await.unwrap_err();
    assert_eq!(inference.leave(world.provider).await.unwrap().relayer, honest);
    world.pass(world.chain.lock_time()).await;
    let left = inference.leave_through(world.provider, honest).await.unwrap();
    assert_eq!(left.refunded, coins("1"));
}

#[tokio::test]
async fn a_fee_that_is_raised_after_the_quote_is_counted_once() {
    let world = World::in_usdc().await;
    let user = world.holder(1).await;
    world.buy(&user).await;
    world.front.alter(|relayed| {
        if relayed.body.contains("topUp") {
            relayed.body = json!({"open": "1", "topUp": "1", "leave": "1"}).to_string();
        }
    });
    let left = user.inference().leave(world.provider).await.unwrap();
    let paid = world.relayed(key(1).address()).await[1].1;
    assert_eq!((left.fee, left.refunded), (paid, coins("1") - FEE));
}

#[tokio::test]
async fn with_no_provider_left_the_message_names_the_way_that_takes_gas_and_it_works() {
    let mut world = World::in_usdc().await;
    let user = world.holder(1).await;
    world.header(&user).await;
    world.stop().await;
    let error = user.inference().leave(world.provider).await.unwrap_err();
    assert!(error.to_string().contains("infertab ledger sweep --to-wallet"), "{error}");

    let cli = Cli::of(&world).await;
    // The command would wait out the whole lock time.
    user.ledger().request_retrieval(world.provider, None).await.unwrap();
    world.pass(world.chain.lock_time()).await;
    cli.json(&["ledger", "sweep", "--to-wallet"]).await;
    assert_eq!(world.wallet(1).await, WEALTH - world.relay_fees_of(key(1).address()).await);
}

#[tokio::test]
async fn old_headers_buy_nothing_and_old_vouchers_pay_nothing_after_leaving_and_returning() {
    let world = World::in_usdc().await;
    let (user, other_device) = (world.holder(1).await, world.device(1).await);
    world.buy(&user).await;
    world.buy(&other_device).await;
    let unused = world.header(&user).await;
    let old = BillingHeader::decode(&unused).unwrap().payment;
    assert!(old.total > FEE, "it holds an advance that was never claimed");
    world.claim().await;
    user.inference().leave(world.provider).await.unwrap();

    world.buy(&user).await;
    assert_eq!(world.send(&unused, "hi").await.fault().code, FaultCode::GrantEnded);
    let (earned, row) = (world.claim().await, Claim::new(&old, old.total, false));
    let claim = claimCall { rows: vec![row] };
    world.chain.call_serving(&SignerWallet(key(PROVIDER)), claim).await.unwrap();
    assert_eq!(world.earnings().await, earned);

    world.client(&other_device).await.chat(chat_request("hi")).await.unwrap();
    world.claim().await;
    world.assert_paid(key(1).address(), FEE * 4).await;
}

#[tokio::test]
async fn a_release_waits_for_running_requests_and_claims_them() {
    let world = World::in_usdc().await;
    let (user, _rival) = (world.holder(1).await, world.rival(2).await);
    let stream = world.client(&user).await.chat_stream(chat_request("stall")).await.unwrap();
    let error = world.device(1).await.inference().leave(world.provider).await.unwrap_err();
    assert!(error.to_string().contains("still running"), "{error}");
    let fee = stream.finish().await.unwrap().fee;
    user.inference().leave(world.provider).await.unwrap();
    world.assert_paid(key(1).address(), fee).await;
    let status = world.status().await;
    assert_eq!((status.billed, status.owed), (fee, Amount::ZERO));
}

#[tokio::test]
async fn a_release_gives_up_only_the_rows_that_are_below_their_gas() {
    let world = World::in_usdc().await;
    world.holder(1).await;
    let mut claimed = Amount::ZERO;
    for tokens in [1, 1000, 2000] {
        let request = speech(json!({"messages": [{"content": "talk"}], "want": tokens}));
        let fee = hear(&world, &world.device(1).await, &request).await.unwrap().receipt.fee;
        claimed += if tokens == 1 { Amount::ZERO } else { fee };
    }
    world.device(1).await.inference().leave(world.provider).await.unwrap();
    world.assert_paid(key(1).address(), claimed).await;
}

#[tokio::test]
async fn what_the_issuer_stops_is_named_costs_no_gas_and_holds_up_no_claim() {
    let world = World::in_usdc().await;
    let (listed, other) = (world.holder(1).await, world.holder(2).await);
    world.buy(&listed).await;
    world.buy(&other).await;
    let (fees, meter) = (world.earnings().await, GasMeter::start(&world.anvil).await);
    world.usdc().call(blacklistCall { wallet: key(1).address() }).await.unwrap();
    let error = listed.inference().leave(world.provider).await.unwrap_err();
    assert!(matches!(&error, Error::NotRelayed(why) if why.contains("blacklisted")), "{error}");
    world.usdc().call(pauseCall {}).await.unwrap();
    let error = other.inference().leave(world.provider).await.unwrap_err();
    assert!(error.to_string().contains("paused"), "{error}");
    assert_eq!(meter.read(&world.anvil).await.transactions, 0);

    world.buy(&other).await;
    assert_eq!(world.claim().await, fees + FEE * 3);
    world.usdc().call(unpauseCall {}).await.unwrap();
    other.inference().leave(world.provider).await.unwrap();
    world.assert_paid(key(2).address(), FEE * 2).await;
}
