//! Twenty users keep buying while gateways are killed, the engine dies mid-stream, customers hang
//! up and the RPC node drops. The seed fixes what each party does, though not how they interleave.

use std::{
    collections::{HashMap, HashSet},
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use futures::{StreamExt, future::join_all};
use infertab_broker::{Broker, Error};
use infertab_protocol::{
    Address, Amount, BILLING_HEADER, BillingHeader, ChatId, Fault, FaultCode, Outcome,
    RECEIPT_HEADER, Receipt, SignedReceipt,
};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::support::*;

const SEED: u64 = 7;
const USERS: u8 = 20;
/// That reach the engine. More are sent.
const REQUESTS: usize = 2100;
const KILLS: usize = 12;

struct Customer<'a> {
    world: &'a World,
    broker: Broker,
    random: StdRng,
    /// Every receipt that reached this customer.
    receipts: Vec<Receipt>,
    /// Headers that were sent by hand, to be sent again later.
    sent: Vec<(String, ChatId)>,
}

impl Customer<'_> {
    async fn act(&mut self) -> Result<(), Error> {
        let client = self.broker.inference().client(self.world.provider, "chat").await?;
        match self.random.random_range(0..20) {
            0..5 => self.receipts.push(client.chat(chat_request("slow")).await?.receipt),
            5..12 => {
                let (prompt, wanted) = [("hi", 9), ("hi", 9), ("die", 9), ("stall", 2)]
                    [self.random.random_range(0..4)];
                let mut stream = client.chat_stream(chat_request(prompt)).await?;
                (&mut stream).take(wanted).count().await;
                self.receipts.extend(stream.finish().await);
            }
            12 => {
                let patience = Duration::from_millis(self.random.random_range(1..80));
                let answer =
                    tokio::time::timeout(patience, client.chat(chat_request("slow"))).await;
                self.receipts.extend(answer.ok().transpose()?.map(|paid| paid.receipt));
            }
            _ => {
                let headers = self
                    .broker
                    .inference()
                    .request_headers(self.world.provider, "chat", "hi")
                    .await?;
                self.sent.push((headers.iter().next().unwrap().1.into(), headers.chat_id()));
                let earlier = self.random.random_range(0..self.sent.len());
                self.send_by_hand(self.sent.len() - 1).await?;
                self.send_by_hand(earlier).await?;
            }
        }
        Ok(())
    }

    /// The body names its header, so the engine's record shows any that was served twice.
    async fn send_by_hand(&mut self, number: usize) -> Result<(), Error> {
        let (header, id) = &self.sent[number];
        let body = json!({"messages": [{"content": "slow"}], "user": id});
        let request = self
            .world
            .http
            .post(self.world.url("chat/completions"))
            .header(BILLING_HEADER, header)
            .json(&body);
        let Ok(response) = request.send().await else { return Ok(()) };
        let Some(receipt) = response.headers().get(RECEIPT_HEADER) else {
            let (status, body) =
                (response.status().as_u16(), response.bytes().await.unwrap_or_default());
            return Err(Error::Refused(Fault::from_response(status, &body)));
        };
        self.receipts.push(SignedReceipt::decode(receipt.to_str().unwrap()).unwrap().message);
        assert!(
            self.broker
                .inference()
                .process_response(self.world.provider, "chat", ANSWER, &id.to_string())
                .await?
        );
        Ok(())
    }

    async fn shop(&mut self, calm: &AtomicBool) {
        while self.world.engine.calls() < REQUESTS || !calm.load(SeqCst) {
            match self.act().await {
                Ok(()) | Err(Error::Refused(Fault { code: FaultCode::HeaderUsed, .. })) => {}
                Err(Error::Refused(Fault {
                    code: FaultCode::PaymentRequired,
                    needed: Some(needed),
                    ..
                })) => {
                    self.broker
                        .inference()
                        .settle_fee(self.world.provider, "chat", needed)
                        .await
                        .ok();
                }
                Err(
                    Error::Refused(Fault { status: 500.., .. })
                    | Error::Transport { .. }
                    | Error::Undelivered(_),
                ) => {
                    sleep(Duration::from_millis(300)).await;
                }
                Err(error) => panic!("{error}"),
            }
        }
    }
}

async fn wreak(world: &World, gateways: &mut [Gateway], calm: &AtomicBool) {
    let mut random = StdRng::seed_from_u64(SEED);
    let spacing = REQUESTS / (KILLS + 2);
    for kill in 1..=KILLS {
        let due = kill * spacing + random.random_range(0..spacing / 2);
        while world.engine.calls() < due {
            sleep(Duration::from_millis(5)).await;
        }
        if kill % 3 == 0 {
            world.provider_rpc.point_at_each(&[]);
            sleep(Duration::from_millis(random.random_range(300..1500))).await;
            world.provider_rpc.point_at(&world.anvil.url);
        }
        let victim = &mut gateways[random.random_range(0..gateways.len())];
        victim.child.kill().await.unwrap();
        *victim = Gateway::start(world).await;
        world
            .front
            .point_at_each(&gateways.iter().map(|gateway| gateway.url.clone()).collect::<Vec<_>>());
    }
    calm.store(true, SeqCst);
}

async fn survive(mut world: World, replicas: usize) {
    let settings = "stale_seconds = 1\n[claims]\ninterval_seconds = 1\ngas_multiple = 0\nresend_seconds = 2\n[[service]]";
    world.toml =
        world.toml.replace("[[service]]", settings).replace("poll_ms = 50", "poll_ms = 200");
    let mut gateways = Vec::new();
    for _ in 0..replicas {
        gateways.push(Gateway::start(&world).await);
    }
    world
        .front
        .point_at_each(&gateways.iter().map(|gateway| gateway.url.clone()).collect::<Vec<_>>());
    let brokers = join_all((1..=USERS).map(|number| world.customer(number))).await;
    let customers = (0..).zip(&brokers).map(|(number, broker)| {
        let random = StdRng::seed_from_u64(SEED + number);
        Customer {
            world: &world,
            broker: broker.clone(),
            random,
            receipts: Vec::new(),
            sent: Vec::new(),
        }
    });
    let (mut customers, calm) = (customers.collect::<Vec<_>>(), AtomicBool::new(false));
    let shopping = join_all(customers.iter_mut().map(|customer| customer.shop(&calm)));
    let run = async { tokio::join!(shopping, wreak(&world, &mut gateways, &calm)) };
    tokio::time::timeout(Duration::from_secs(900), run).await.expect("the customers are stuck");
    let delivered: Vec<Receipt> =
        customers.into_iter().flat_map(|customer| customer.receipts).collect();
    for gateway in &mut gateways {
        assert_eq!(Cli::terminate(&mut gateway.child).await, 0);
    }
    let log = Gateway::log(&world);
    assert!(
        log.contains("released an abandoned request")
            && log.contains("cannot follow the chain")
            && !log.contains("panicked")
    );

    world.reconfigure("interval_seconds = 1\n", "").await;
    eventually("no reservation is left", async || world.status().await.reserved.is_zero()).await;
    audit(&world, &brokers, &delivered).await;
}

async fn audit(world: &World, brokers: &[Broker], delivered: &[Receipt]) {
    let served = world.engine.bodies.lock().unwrap().clone();
    let named: Vec<Value> = served
        .iter()
        .filter_map(|body| serde_json::from_str::<Value>(body).unwrap().get("user").cloned())
        .collect();
    assert!(named.len() >= 500, "{} served", served.len());
    assert_eq!(
        named.iter().collect::<HashSet<_>>().len(),
        named.len(),
        "a header was served twice"
    );
    assert!(
        world.status().await.requests >= served.len() as u64,
        "a request reached the engine before the book"
    );

    let (mut book, mut billed) = (HashMap::new(), HashMap::<Address, Amount>::new());
    for header in world.front.billing_headers().iter().collect::<HashSet<_>>() {
        let header = BillingHeader::decode(header).unwrap();
        let response = Response::of(
            world
                .http
                .get(world.direct(&format!("/services/chat/v1/signature/{}", header.chat_id()))),
        )
        .await;
        if response.status == 200 {
            let receipt = serde_json::from_str::<SignedReceipt>(&response.text).unwrap().message;
            *billed.entry(header.payment.grant.message.user).or_default() += receipt.fee;
            book.insert(receipt.voucher, receipt);
        }
    }
    assert!(
        delivered.iter().all(|receipt| book.get(&receipt.voucher) == Some(receipt)),
        "a delivered receipt is not in the book"
    );
    for outcome in [Outcome::Completed, Outcome::Cancelled, Outcome::Failed] {
        assert!(
            book.values().filter(|receipt| receipt.outcome == outcome).count() > 100,
            "{outcome:?}"
        );
    }

    // Each user hands over their last voucher, which a kill may have kept from arriving.
    for broker in brokers {
        broker.inference().settle_fee(world.provider, "chat", Amount::ZERO).await.unwrap();
    }
    let (earnings, mut held) = (world.claim().await, Amount::ZERO);
    for broker in brokers {
        let total = broker.ledger().statement().await.unwrap().total;
        let signed: Amount =
            broker.inference().grants().await.unwrap().iter().map(|grant| grant.signed).sum();
        assert_eq!(
            coins("1") - total,
            billed[&broker.user().unwrap()].min(signed),
            "a user pays their receipts, as far as they signed"
        );
        held += total;
    }
    let status = world.status().await;
    assert_eq!(
        (status.billed, status.billed - status.owed),
        (billed.into_values().sum(), earnings)
    );
    assert!(earnings >= delivered.iter().map(|receipt| receipt.fee).sum::<Amount>() - status.owed);
    let in_contracts = world.anvil.rpc.balance(world.chain.ledger()).await.unwrap()
        + world.anvil.rpc.balance(world.chain.serving()).await.unwrap();
    assert_eq!((held + earnings, in_contracts), (coins("20"), coins("20")));
    println!(
        "{} served, {} receipts delivered, {earnings} earned, {} owed",
        served.len(),
        delivered.len(),
        status.owed
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn one_gateway_on_sqlite_loses_nothing() {
    survive(World::idle("0.002").await, 1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn two_replicas_on_postgresql_lose_nothing() {
    let mut world = World::idle("0.002").await;
    let _postgres = Postgres::start(&mut world).await;
    survive(world, 2).await;
}
