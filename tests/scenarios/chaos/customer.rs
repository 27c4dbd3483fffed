//! What each customer does, again and again.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use futures::StreamExt;
use infertab_broker::{Broker, Budget, Error, Reply, Route};
use infertab_protocol::{
    Amount, B256, BILLING_HEADER, ChatId, Fault, FaultCode, RECEIPT_HEADER, Receipt, SignedReceipt,
    keccak256,
};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::{Plan, SEED};
use crate::support::*;

/// The tokens of a long answer, of which the first half are reasoning.
pub(super) const LONG: u64 = 2400;
/// Small, so that each customer makes several.
const TOP_UP: Amount = micro(20_000);
/// What a customer keeps available in the ledger.
const FLOAT: Amount = micro(100_000);

pub(super) struct Customer<'a> {
    world: &'a World,
    node: &'a PublicNode,
    plan: &'a Plan,
    number: u8,
    random: StdRng,
    pub(super) broker: Broker,
    /// The sum of the deposits that this customer meant to make.
    pub(super) deposited: Amount,
    pub(super) top_ups: usize,
    /// Every receipt that reached this customer.
    pub(super) receipts: Vec<Receipt>,
    /// Headers that were sent by hand, to be sent again later.
    sent: Vec<(String, ChatId)>,
    /// How many tokens of each long stream were read, by the hash of its request.
    pub(super) read: HashMap<B256, u64>,
}

pub(super) fn may_pass(error: &Error) -> bool {
    match error {
        Error::Chain(error) => error.is_unreadable() || error.may_be_mined(),
        // Twenty who arrive at once can pass the gateway's ration of reads for strangers.
        Error::Refused(fault) => matches!(fault.status, 429 | 500..),
        error => matches!(error, Error::Transport { .. } | Error::Undelivered(_)),
    }
}

impl<'a> Customer<'a> {
    pub(super) async fn new(
        world: &'a World,
        node: &'a PublicNode,
        plan: &'a Plan,
        number: u8,
    ) -> Self {
        let mut budget = Budget::usual_for(&world.chain);
        budget.top_up = TOP_UP;
        let broker = loop {
            match world.builder_at(&node.url, number).budget(budget).connect().await {
                Err(error) if may_pass(&error) => {}
                connected => break connected.unwrap(),
            }
        };
        if !plan.usdc {
            broker.ledger().add(FLOAT).await.unwrap();
        }
        Self {
            world,
            node,
            plan,
            number,
            random: StdRng::seed_from_u64(SEED + u64::from(number)),
            broker,
            deposited: FLOAT,
            top_ups: 0,
            receipts: Vec::new(),
            sent: Vec::new(),
            read: HashMap::new(),
        }
    }

    /// Checks that the sub-account got one step beyond its need, and makes that good in the ledger.
    async fn replenish(&mut self) {
        let available = self.world.funds(self.number).await.0;
        if available == FLOAT {
            return;
        }
        let grants = self.broker.inference().grants().await.unwrap();
        let signed = grants.first().map_or(Amount::ZERO, |grant| grant.signed);
        let moved = self.deposited - available;
        assert!(moved <= signed + WINDOW_AND_PROMPT * 2 + TOP_UP, "{moved} moved for {signed}");
        while let Err(error) = self.broker.ledger().deposit(FLOAT - available).await {
            assert!(may_pass(&error), "{error}");
        }
        self.deposited += FLOAT - available;
        self.top_ups += 1;
        assert_eq!(self.world.funds(self.number).await.0, FLOAT, "one deposit was made");
    }

    async fn act(&mut self) -> Result<(), Error> {
        let client = self.broker.inference().client(self.world.provider, "chat").await?;
        if self.random.random_ratio(1, self.plan.one_long_in) {
            return self.listen().await;
        }
        match self.random.random_range(1..20) {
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
                let earlier =
                    self.random.random_range(self.sent.len().saturating_sub(40)..self.sent.len());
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

    pub(super) async fn shop(&mut self, calm: &AtomicBool) {
        let (node, wallet, mut checked) = (self.node, key(self.number).address(), 0);
        while self.world.engine.calls() < self.plan.requests || !calm.load(SeqCst) {
            match self.act().await {
                Ok(())
                | Err(Error::Refused(Fault {
                    code: FaultCode::HeaderUsed | FaultCode::HeaderExpired,
                    ..
                })) => {}
                Err(error) if may_pass(&error) => sleep(Duration::from_millis(300)).await,
                Err(error) => panic!("{error}"),
            }
            if node.signed_by(wallet).len() > checked {
                self.replenish().await;
                checked = node.signed_by(wallet).len();
            }
        }
    }
}
