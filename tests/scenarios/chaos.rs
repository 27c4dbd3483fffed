//! Twenty users keep buying while gateways are killed, the engine dies mid-stream, connections are
//! cut or freeze, customers hang up and the RPC node drops. Nobody settles by hand. The seed fixes
//! what each party does, though not how they interleave.

use std::{
    collections::{HashMap, HashSet},
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use futures::{StreamExt, future::join_all};
use infertab_broker::{Broker, Error, Reply, Route};
use infertab_protocol::{
    Address, Amount, B256, BILLING_HEADER, BillingHeader, ChatId, Fault, FaultCode, Outcome,
    RECEIPT_HEADER, Receipt, SignedReceipt, flow::WINDOW, keccak256,
};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use crate::{flow::hear, support::*};

const SEED: u64 = 7;
const USERS: u8 = 20;
/// That reach the engine. More are sent.
const REQUESTS: usize = 2100;
const KILLS: usize = 12;
const CREDIT: &str = "0.002";
/// The tokens of a long answer, of which the first half are reasoning.
const LONG: u64 = 2400;

struct Customer<'a> {
    world: &'a World,
    broker: Broker,
    random: StdRng,
    /// Every receipt that reached this customer.
    receipts: Vec<Receipt>,
    /// Headers that were sent by hand, to be sent again later.
    sent: Vec<(String, ChatId)>,
    /// How many tokens of each long stream were read, by the hash of its request.
    read: HashMap<B256, u64>,
}

impl Customer<'_> {
    async fn act(&mut self) -> Result<(), Error> {
        let client = self.broker.inference().client(self.world.provider, "chat").await?;
        match self.random.random_range(0..20) {
            0 => self.listen().await?,
            1..5 => self.receipts.push(client.chat(chat_request("slow")).await?.receipt),
            5..12 => {
                let (prompt, wanted) = [("hi", 9), ("hi", 9), ("die", 9), ("stall", 2)]
                    [self.random.random_range(0..4)];
                let mut stream = client.chat_stream(chat_request(prompt)).await?;
                (&mut stream).take(wanted).count().await;
                self.receipts.extend(stream.finish().await);
            }
            12 => {
                let patience = Duration::from_millis(self.random.random_range(1..80));
                let answer = timeout(patience, client.chat(chat_request("slow"))).await;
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

    /// A long answer, whole or streamed, which the customer may not hear out.
    async fn listen(&mut self) -> Result<(), Error> {
        let (stream, wanted) =
            (self.random.random_ratio(3, 4), self.random.random_range(1..LONG * 3));
        let request = speech(json!({
            "messages": [{"content": "talk"}], "seed": self.random.random::<u32>(), "stream": stream,
            "max_tokens": 32_000, "want": LONG, "think": LONG / 2,
        }));
        let (body, inference) = (request.to_string(), self.broker.inference());
        let read = self.read.entry(keccak256(&body)).or_insert(if stream { 0 } else { LONG });
        // Only giving up gets a customer past a connection that has frozen.
        let patience = Duration::from_secs(10);
        let reply = inference.send(self.world.provider, "chat", Route::Chat, body.as_bytes());
        match timeout(patience, reply).await.ok().transpose()? {
            Some(Reply::Whole { receipt, .. }) => self.receipts.push(*receipt),
            Some(Reply::Stream(mut events, settlement)) => {
                while *read < wanted
                    && timeout(patience, events.next()).await.unwrap_or(Ok(None))?.is_some()
                {
                    *read += 1;
                }
                drop(events);
                self.receipts.extend(settlement.receipt().await);
            }
            None => {}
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
        // With a client of one's own, a 402 is met by the next request, here one that the broker sends.
        if response.status() == 402 {
            return Ok(());
        }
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
    let (wire, mut random) = (Wire::before(&mut world).await, StdRng::seed_from_u64(SEED));
    // Only long answers get as far as most of these.
    wire.plan(move || {
        let after = random.random_range(5_000..400_000);
        match random.random_range(0..100) {
            0 => Some(Break::Cut(1)),
            1..15 => Some(Break::Cut(after)),
            15..30 => Some(Break::Vanish(after)),
            30..45 => Some(Break::Freeze(after)),
            _ => None,
        }
    });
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
            read: HashMap::new(),
        }
    });
    let (mut customers, calm) = (customers.collect::<Vec<_>>(), AtomicBool::new(false));
    let shopping = join_all(customers.iter_mut().map(|customer| customer.shop(&calm)));
    let run = async { tokio::join!(shopping, wreak(&world, &mut gateways, &calm)) };
    timeout(Duration::from_secs(900), run).await.expect("the customers are stuck");
    let read: HashMap<_, _> = customers.iter().flat_map(|customer| customer.read.clone()).collect();
    let mut delivered: Vec<Receipt> =
        customers.into_iter().flat_map(|customer| customer.receipts).collect();
    wire.plan(|| None);
    // By then, a response that a customer's own client has not verified counts as lost.
    world.pass_on_clocks_only(700);
    let long = speech(json!({"messages": [{"content": "talk"}], "want": LONG}));
    for broker in &brokers {
        let client = world.client(broker).await;
        delivered.push(client.chat(chat_request("hi")).await.expect("it can still buy").receipt);
        let receipt = hear(&world, broker, &long).await.expect("it can still buy").receipt;
        assert_eq!(receipt.usage.output_tokens, LONG);
        delivered.push(receipt);
    }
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
    audit(&world, &brokers, &delivered, &read).await;
}

async fn audit(
    world: &World,
    brokers: &[Broker],
    delivered: &[Receipt],
    read: &HashMap<B256, u64>,
) {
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

    let long = book.values().filter_map(|receipt| Some((receipt, *read.get(&receipt.request)?)));
    let (mut extended, mut broken) = (0, 0);
    for (receipt, read) in long {
        assert!(receipt.usage.output_tokens <= read + WINDOW, "{receipt:?} after {read} tokens");
        extended += usize::from(receipt.usage.output_tokens > WINDOW);
        broken += usize::from(receipt.outcome == Outcome::Cancelled);
    }
    assert!(extended >= 2 && broken >= 5, "{extended} passed a window, and {broken} broke off");

    let (earnings, mut held) = (world.claim().await, Amount::ZERO);
    for broker in brokers {
        let total = broker.ledger().statement().await.unwrap().total;
        let (accepted, signed) = world.accepted_and_signed(broker).await;
        let billed = billed[&broker.user().unwrap()];
        assert_eq!((coins("1") - total, accepted), (billed, billed), "a user pays their receipts");
        // Each runs one request at a time, and may still be paying for the one before.
        assert!(signed - accepted <= (WINDOW_AND_PROMPT + micro(4) * LONG) * 2, "{signed}");
        held += total;
    }
    let status = world.status().await;
    assert_eq!(
        (status.billed, status.billed, status.owed),
        (billed.into_values().sum(), earnings, Amount::ZERO)
    );
    let in_contracts = world.anvil.rpc.balance(world.chain.ledger()).await.unwrap()
        + world.anvil.rpc.balance(world.chain.serving()).await.unwrap();
    assert_eq!((held + earnings, in_contracts), (coins("20"), coins("20")));
    let (served, delivered) = (served.len(), delivered.len());
    println!(
        "{served} served, {delivered} receipts delivered, {extended} long, {broken} broken, {earnings} earned"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn one_gateway_on_sqlite_loses_nothing() {
    survive(World::idle(CREDIT).await, 1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn two_replicas_on_postgresql_lose_nothing() {
    let mut world = World::idle(CREDIT).await;
    let _postgres = Postgres::start(&mut world).await;
    survive(world, 2).await;
}
