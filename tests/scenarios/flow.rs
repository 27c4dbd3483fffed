//! Paying for an answer as it flows.

use std::time::Duration;

use futures::future::join_all;
use infertab_broker::{Broker, Budget, Error, Receipt, Reply, Route};
use infertab_protocol::{
    Amount, Answer, BILLING_HEADER, BillingHeader, FaultCode, Outcome, Request,
    flow::{Cut, Extension, FLOW_HEADER, Flow, WINDOW},
    keccak256,
};
use serde_json::{Value, json};

use crate::support::*;

/// An answer as it was read, and its last chunk with choices or its body.
pub(crate) struct Heard {
    pub(crate) answer: Answer,
    pub(crate) last: Value,
    pub(crate) receipt: Receipt,
}

pub(crate) async fn hear(world: &World, user: &Broker, request: &Value) -> Result<Heard, Error> {
    let (body, mut answer) = (request.to_string(), Answer::default());
    match user.inference().send(world.provider, "chat", Route::Chat, body.as_bytes()).await? {
        Reply::Whole { body: response, receipt } => {
            assert_eq!(
                (receipt.request, receipt.response),
                (keccak256(body), keccak256(&response))
            );
            let last: Value = serde_json::from_slice(&response).unwrap();
            answer.absorb(&last["choices"]);
            Ok(Heard { answer, last, receipt: *receipt })
        }
        Reply::Stream(mut events, settlement) => {
            let mut last = Value::Null;
            while let Some(chunk) = events.next().await? {
                last = serde_json::from_str(&chunk).unwrap();
                answer.absorb(&last["choices"]);
            }
            Ok(Heard { answer, last, receipt: settlement.receipt().await.unwrap() })
        }
    }
}

/// The most that the request's prompt can cost.
fn prompt_cost(request: &Value) -> Amount {
    micro(1) * Request::parse(Route::Chat, request.to_string().as_bytes(), 1).unwrap().bounds.input
}

/// A gateway of the first release says nothing of flow in `models`.
pub(crate) fn hide_card(world: &World) {
    world.front.alter(|relayed| {
        if relayed.path.ends_with("/models") {
            relayed.body = json!({"data": [{"id": "test"}]}).to_string();
        }
    });
}

#[tokio::test]
async fn an_answer_with_no_limit_runs_to_its_end_whole_or_streamed_with_top_ups_on_the_way() {
    let world = World::talker("0", "").await;
    world.customer(1).await;
    let mut budget = Budget::default();
    budget.top_up = coins("0.005");
    let user = world.builder(1).budget(budget).connect().await.unwrap();
    let mut paid = Amount::ZERO;
    for stream in [false, true] {
        let request = speech(json!({"want": 5000, "think": 3000, "stream": stream}));
        let Heard { answer, last, receipt } = hear(&world, &user, &request).await.unwrap();
        assert_eq!((answer.extras(), answer.text()), (TOKEN.repeat(3000), TOKEN.repeat(2000)));
        assert_eq!(last["choices"][0]["finish_reason"], "stop");
        assert_eq!((receipt.usage.output_tokens, receipt.outcome), (5000, Outcome::Completed));
        assert!(stream || last["usage"]["completion_tokens"] == 5000);
        paid += receipt.fee;
    }
    assert_eq!((world.claim().await, world.status().await.reserved), (paid, Amount::ZERO));
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_credit_the_advance_is_the_prompt_and_one_window_for_each_request() {
    let world = World::talker("0", "").await;
    let user = world.customer(1).await;
    let request = speech(json!({"want": 4000, "max_tokens": 32_000, "stream": true}));
    let (body, inference) = (request.to_string(), user.inference());
    let open = async |_| match inference
        .send(world.provider, "chat", Route::Chat, body.as_bytes())
        .await
    {
        Ok(Reply::Stream(events, _)) => events,
        _ => panic!("no stream"),
    };
    let (mut streams, mut received) = (join_all((0..8).map(open)).await, 0);
    let ahead = (prompt_cost(&request) + micro(4) * WINDOW) * 8;
    assert_eq!(world.accepted_and_signed(&user).await.1, ahead);
    for _ in 0..39 {
        for stream in &mut streams {
            for _ in 0..100 {
                received += u64::from(stream.next().await.unwrap().is_some());
            }
        }
        let signed = world.accepted_and_signed(&user).await.1;
        assert!(signed <= micro(4) * received + ahead, "{signed} after {received} tokens");
    }
    for stream in &mut streams {
        while stream.next().await.unwrap().is_some() {}
    }
    let (accepted, signed) = world.accepted_and_signed(&user).await;
    assert!(accepted > micro(4) * 32_000 && signed <= accepted + ahead);
    assert_eq!(world.claim().await, accepted);

    // A whole answer is no different.
    let user = world.customer(2).await;
    let request = speech(json!({"want": 4000, "max_tokens": 32_000, "stall_at": 1500}));
    let bound = prompt_cost(&request) + micro(4) * (1500 + WINDOW);
    let watch = async {
        let extended = async || world.status().await.reserved > micro(4) * (2 * WINDOW);
        eventually("the reservation grows", extended).await;
        world.accepted_and_signed(&user).await.1
    };
    tokio::select! {
        _ = hear(&world, &user, &request) => panic!("it has stalled"),
        signed = watch => assert!(signed <= bound, "{signed}"),
    }
}

#[tokio::test]
async fn an_answer_within_one_window_costs_no_extra_round_trip() {
    let world = World::talker("0", "").await;
    let user = world.customer(1).await;
    hear(&world, &user, &speech(json!({}))).await.unwrap();
    for (want, calls) in [(WINDOW, 2), (WINDOW + 1, 3)] {
        for stream in [false, true] {
            let (before, request) = (world.front.calls(), json!({"want": want, "stream": stream}));
            hear(&world, &user, &speech(request)).await.unwrap();
            assert_eq!(world.front.calls() - before, calls, "{want} tokens");
        }
    }
}

#[track_caller]
fn assert_cut(heard: &Heard, code: &str) {
    let Heard { answer, last, receipt } = heard;
    assert_eq!(last["choices"][0]["finish_reason"], "length", "{last}");
    assert_eq!(last["infertab_cut"]["code"], code, "{last}");
    // The chunk that passes what is allowed is free.
    assert_eq!(answer.text(), TOKEN.repeat(receipt.usage.output_tokens as usize + 1));
    assert_eq!(receipt.outcome, Outcome::Completed);
}

#[tokio::test]
async fn at_the_end_of_a_budget_or_the_money_an_answer_ends_cleanly_and_says_why() {
    let world = World::talker("0", "").await;
    world.customer(1).await;
    let mut paid = Amount::ZERO;
    for (stream, limit) in [(true, "0.01"), (false, "0.01"), (true, "0.001")] {
        let mut budget = Budget::default();
        budget.per_request = coins(limit);
        let user = world.builder(1).budget(budget).connect().await.unwrap();
        let heard = hear(&world, &user, &speech(json!({"want": 9000, "stream": stream}))).await;
        let heard = heard.unwrap();
        assert_cut(&heard, "over_budget");
        let fee = heard.receipt.fee;
        assert!(fee <= budget.per_request && fee + micro(450) > budget.per_request, "{fee}");
        paid += fee;
    }

    world.anvil.funded(2).await;
    let poor = world.device(2).await;
    poor.ledger().add(coins("0.012")).await.unwrap();
    let heard = hear(&world, &poor, &speech(json!({"want": 9000, "stream": true}))).await.unwrap();
    assert_cut(&heard, "insufficient_balance");
    assert_eq!(world.claim().await, paid + heard.receipt.fee);
}

#[tokio::test(flavor = "multi_thread")]
async fn eight_endless_answers_through_the_proxy_stop_at_the_daily_limit() {
    let world = World::talker("0", "").await;
    let cli = Cli::of(&world).await;
    cli.json(&["ledger", "add", "1"]).await;
    let proxy = Proxy::start(&cli, &["--daily-limit", "0.1"]).await;
    let ask = |number: u8| speech(json!({"want": 50_000, "stream": number.is_multiple_of(2)}));
    for response in join_all((0..8).map(|number| Response::of(proxy.request(&ask(number))))).await {
        assert!(
            response.text.contains("a budget ran out"),
            "{}",
            &response.text[response.text.len() - 300..]
        );
    }
    let claimed = world.claim_when_paid().await;
    assert!(coins("0.09") < claimed && claimed <= coins("0.1"), "{claimed}");
    assert_eq!(cli.json(&["usage"]).await["totals"]["eip155:31337"], json!(claimed));
}

#[tokio::test]
async fn a_late_payment_holds_the_stream_and_one_that_never_comes_ends_it() {
    let world = World::talker("0", "[limits]\npayment_seconds = 5").await;
    let (user, request) = (world.customer(1).await, speech(json!({"want": 1500, "stream": true})));
    world.front.refuse(Some("/flow/"));
    let mend = async {
        tokio::time::sleep(Duration::from_secs(1)).await;
        world.front.refuse(None);
    };
    let held = tokio::join!(hear(&world, &user, &request), mend).0.unwrap();
    assert_eq!(held.receipt.usage.output_tokens, 1500);

    world.front.refuse(Some("/flow/"));
    let ended = hear(&world, &user, &request).await.unwrap();
    assert_cut(&ended, "late_payment");
    assert_eq!(ended.receipt.usage.output_tokens, WINDOW);
    assert_eq!(world.claim().await, held.receipt.fee + ended.receipt.fee);
}

#[tokio::test]
async fn an_engine_that_never_streams_is_paid_in_steps_and_gives_nothing_away() {
    let world = World::talker("0", "[limits]\npayment_seconds = 2").await;
    let (user, request) =
        (world.customer(1).await, speech(json!({"want": 4000, "never_streams": true})));
    assert_eq!(hear(&world, &user, &request).await.unwrap().receipt.usage.output_tokens, 4000);

    let flow = Flow::of(&serde_json::from_value(json!({"pay_as_it_flows": true})).unwrap());
    let unpaying = world.http.post(world.url("chat/completions")).json(&request);
    let header = world.handmade(world.chain.domain(), |_, _| {}).encode();
    let unpaying = unpaying.header(BILLING_HEADER, header);
    let response = Response::of(unpaying.header(FLOW_HEADER, flow.unwrap().narrowed(10).encode()));
    assert_eq!(response.await.text.matches(TOKEN).count(), 11);
}

#[tokio::test]
async fn a_gateway_that_asks_for_more_than_it_has_sent_gets_no_more() {
    let world = World::talker("0", "").await;
    let user = world.customer(1).await;
    world.front.alter(|relayed| {
        if relayed.path.ends_with("completions") {
            let asks = (1..50).map(|step| format!(": x-infertab-used {}\n\n", step * 1000));
            relayed.body = asks.collect::<String>() + &relayed.body;
        }
    });
    let request = speech(json!({"want": 9, "max_tokens": 32_000, "stream": true}));
    let inference = user.inference();
    let unread =
        inference.send(world.provider, "chat", Route::Chat, request.to_string().as_bytes()).await;
    eventually("it answers the ask", async || world.front.calls() > 2).await;
    // Even an empty answer can have a few tokens.
    let most = prompt_cost(&request) + micro(4) * (WINDOW + 32);
    assert_eq!(world.accepted_and_signed(&user).await.1, most);
    drop(unread);
}

#[tokio::test]
async fn only_its_own_customer_can_extend_or_end_an_answer() {
    let world = World::talker("1", "[limits]\npayment_seconds = 2").await;
    world.header(&world.customer(1).await).await;
    let header = world.handmade(world.chain.domain(), |_, _| {});
    let flow = Flow::of(&serde_json::from_value(json!({"pay_as_it_flows": true})).unwrap());
    let request = world.http.post(world.url("chat/completions"));
    let request =
        request.header(BILLING_HEADER, header.encode()).header(FLOW_HEADER, flow.unwrap().encode());
    let stream = request.json(&speech(json!({"want": 3000, "stream": true}))).send().await.unwrap();

    let stranger = BillingHeader::decode(&world.header(&world.customer(2).await).await).unwrap();
    for (payment, cut) in [(header.payment, None), (stranger.payment, Some(Cut::Gone))] {
        let url = world.url(&format!("flow/{}", header.chat_id()));
        let forged = world.http.post(url).json(&Extension { payment, output: 9000, cut });
        assert_eq!(Response::of(forged).await.refusal(), (401, FaultCode::HeaderInvalid));
    }
    let text = stream.text().await.unwrap();
    assert_eq!(text.matches(TOKEN).count() as u64, WINDOW + 1);
    assert!(text.contains("late_payment") && text.ends_with("data: [DONE]\n\n"));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_extension_that_reaches_another_replica_counts() {
    let mut world = World::idle_talker("0").await;
    let _postgres = Postgres::start(&mut world).await;
    let replicas =
        [world.start_as(PROVIDER).await.unwrap(), world.start_as(PROVIDER).await.unwrap()];
    world.front.point_at_each(&replicas.each_ref().map(|one| format!("http://{}", one.address())));
    let heard =
        hear(&world, &world.customer(1).await, &speech(json!({"want": 4000}))).await.unwrap();
    assert_eq!(heard.receipt.usage.output_tokens, 4000);
    let status = replicas[0].accounts().status().await.unwrap();
    assert_eq!(
        (status.billed, status.owed, status.reserved),
        (heard.receipt.fee, Amount::ZERO, Amount::ZERO)
    );
}

#[tokio::test]
async fn a_gateway_that_announces_no_flow_is_paid_by_its_limit_and_may_raise_its_default() {
    let mut world = World::talker("0", "").await;
    let user = world.customer(1).await;
    hide_card(&world);
    let request = speech(json!({"want": 1500, "max_tokens": 5000}));
    let heard = hear(&world, &user, &request).await.unwrap();
    assert_eq!(world.accepted_and_signed(&user).await.1, prompt_cost(&request) + micro(4) * 5000);
    assert!(!world.front.header_names().contains(FLOW_HEADER));

    // The broker has not read the new listing.
    world.reconfigure("default_max_tokens = 32", "default_max_tokens = 512").await;
    let longer = hear(&world, &user, &speech(json!({"want": 400}))).await.unwrap();
    assert_eq!(longer.receipt.usage.output_tokens, 400);
    assert_eq!(world.claim().await, heard.receipt.fee + longer.receipt.fee);
}

#[tokio::test]
async fn a_402_without_figures_raises_no_advance_and_one_with_them_at_most_a_window() {
    let world = World::talker("1", "").await;
    let (user, request) =
        (world.customer(1).await, speech(json!({"max_tokens": 20_000, "die_at": 1})));
    let demands = [
        (json!({}), micro(30)),
        (
            json!({"owed": "0", "needed": "900000000000000000"}),
            prompt_cost(&request) + micro(4) * WINDOW,
        ),
    ];
    for (mut demand, most) in demands {
        (demand["message"], demand["code"]) = ("pay".into(), "payment_required".into());
        world.front.alter(move |relayed| {
            if relayed.path.ends_with("completions") {
                relayed.status = reqwest::StatusCode::PAYMENT_REQUIRED;
                relayed.body = json!({"error": demand}).to_string();
            }
        });
        for _ in 0..3 {
            assert!(matches!(hear(&world, &user, &request).await, Err(Error::Refused(_))));
        }
        let (accepted, signed) = world.accepted_and_signed(&user).await;
        assert!(accepted.is_zero() && signed <= most, "{signed}");
    }
}
