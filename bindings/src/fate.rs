//! Finds out what became of a transaction, on nodes whose "unknown" may only mean "not yet".

use std::time::Duration;

use alloy::{
    eips::{BlockId, BlockNumberOrTag},
    primitives::{Address, B256, Bytes, TxHash, U64, U128, b256},
    serde::quantity,
    sol_types::SolEvent,
};
use infertab_protocol::{Amount, Clock, SystemClock};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    ChainError, Rpc,
    platform::{self, boxed},
    rpc::Written,
};

/// A node that refuses the state of a block is taken to have dropped it only when the transaction
/// is this many blocks old, and the block is that many. Otherwise the refusal is an accident.
const PRUNED_AFTER: (u64, u64) = (64, 16);
pub(crate) const CONFIRMATION_WAIT: Duration = Duration::from_secs(180);
const NEXT_BLOCK_WAIT: Duration = Duration::from_secs(3);
/// `ApproveHash(bytes32,address)`, which a Safe logs for one owner's consent.
const SAFE_APPROVAL: B256 =
    b256!("0xf2a0eb156472d1440255b0d7c1e19cc07115d1051fe605b0dce69acfec884d9c");
/// `ExecutionFailure(bytes32,uint256)`, which a Safe logs in a transaction that succeeds.
const SAFE_FAILURE: B256 =
    b256!("0x23428b18acfb3ea64b08dc0c1d296ea9c09702c09083ca5272e64d115b687d23");

/// What a transaction did.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Mined {
    /// Its hash.
    pub transaction_hash: TxHash,
    /// The contract that it deployed.
    pub contract_address: Option<Address>,
    block_number: Option<U64>,
    #[serde(with = "quantity")]
    status: bool,
    logs: Vec<Emitted>,
    gas_used: Option<U128>,
    effective_gas_price: Option<U128>,
    /// What an OP Stack rollup charges for the data, beside the gas.
    l1_fee: Option<U128>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Emitted {
    pub(crate) transaction_hash: Option<TxHash>,
    address: Address,
    topics: Vec<B256>,
    data: Bytes,
}

impl Emitted {
    /// Whether it tells the end of the call to which a contract wallet gave this hash.
    pub(crate) fn ends(&self, proposal: TxHash) -> bool {
        self.topics.first() != Some(&SAFE_APPROVAL)
            && (self.topics.contains(&proposal)
                || self.data.chunks(32).any(|word| word == proposal))
    }
}

impl Mined {
    /// Whether it is a Safe's attempt at `proposal` that came to nothing.
    pub(crate) fn has_failed(&self, proposal: TxHash) -> bool {
        self.logs.iter().any(|log| log.topics.first() == Some(&SAFE_FAILURE) && log.ends(proposal))
    }

    /// What its sender paid for it, in the chain's own coin.
    pub fn cost(&self) -> Amount {
        let [gas, price, data] =
            [self.gas_used, self.effective_gas_price, self.l1_fee].map(Option::unwrap_or_default);
        Amount::from_units(gas.saturating_mul(price).saturating_add(data).to())
    }

    /// Its events of one type, from one contract.
    pub fn events<E: SolEvent>(&self, contract: Address) -> impl Iterator<Item = E> {
        let own = self.logs.iter().filter(move |log| log.address == contract);
        own.filter_map(|log| E::decode_raw_log(log.topics.iter().copied(), &log.data).ok())
    }
}

/// A place in a wallet's sequence of transactions. At most one transaction ever fills it.
#[derive(Clone, Copy, Debug)]
pub struct Slot {
    /// The wallet.
    pub from: Address,
    /// The place.
    pub nonce: u64,
    /// A block from before anything was signed for it.
    pub after: u64,
}

/// How far the transactions that were signed for one [`Slot`] have got.
#[derive(Debug)]
pub(crate) enum Fate {
    Mined(Mined),
    /// One is in a block, and its receipt is yet to come.
    Included,
    /// The slot is empty.
    Waiting,
    /// Another transaction has filled the slot, so none of them can ever be mined.
    Displaced,
}

impl Rpc {
    /// The receipt of a transaction, whether or not it has failed.
    pub async fn receipt(&self, hash: TxHash) -> Result<Option<Mined>, ChainError> {
        self.ask("eth_getTransactionReceipt", json!([hash])).await
    }

    /// What a transaction did, once it is mined. One that failed is an error.
    pub async fn mined(&self, hash: TxHash) -> Result<Option<Mined>, ChainError> {
        let receipt = self.receipt(hash).await?;
        let Some((block, mined)) = receipt.and_then(|mined| Some((mined.block_number?, mined)))
        else {
            return Ok(None);
        };
        self.follow(Written(block.to(), SystemClock.now()));
        if mined.status { Ok(Some(mined)) } else { Err(ChainError::Failed(hash)) }
    }

    /// How many transactions of a wallet there are by `block`, which is its next nonce there.
    pub async fn count(&self, from: Address, block: BlockId) -> Result<u64, ChainError> {
        Ok(self.ask::<U64>("eth_getTransactionCount", json!([from, block])).await?.to())
    }

    /// A wallet's first slot that no mined transaction fills.
    pub async fn first_slot(&self, from: Address) -> Result<Slot, ChainError> {
        let after = self.head().await?.number;
        Ok(Slot { from, nonce: self.count(from, after.into()).await?, after })
    }

    /// A wallet's first slot that no waiting transaction wants either.
    pub(crate) async fn free_slot(&self, from: Address) -> Result<Slot, ChainError> {
        self.past_waiting(self.first_slot(from).await?).await
    }

    /// Moves `slot` past the transactions that wait for it and for those after it.
    pub(crate) async fn past_waiting(&self, slot: Slot) -> Result<Slot, ChainError> {
        Ok(Slot { nonce: slot.nonce.max(self.count(slot.from, BlockId::pending()).await?), ..slot })
    }

    /// Waits for one of `hashes`, all signed for `slot`. It is `None` while the slot stays empty
    /// for all of `patience`, and [`ChainError::Displaced`] only once none can be mined any more.
    pub async fn wait_for(
        &self,
        slot: Slot,
        hashes: &[TxHash],
        patience: Duration,
    ) -> Result<Option<Mined>, ChainError> {
        let mut polls = Polls::over(patience);
        loop {
            let fate = match polls.is_thorough() {
                true => self.fate(slot, hashes).await,
                false => self.any_mined(hashes).await.map(|m| m.map_or(Fate::Waiting, Fate::Mined)),
            };
            match fate {
                Ok(Fate::Mined(mined)) => return Ok(Some(mined)),
                Ok(Fate::Displaced) => return Err(ChainError::Displaced),
                Err(failed @ ChainError::Failed(_)) => return Err(failed),
                // A node that cannot be read says nothing about the transaction.
                Ok(Fate::Waiting | Fate::Included) | Err(_) => {}
            }
            if !polls.pause().await {
                return Ok(None);
            }
        }
    }

    pub(crate) async fn any_mined(&self, hashes: &[TxHash]) -> Result<Option<Mined>, ChainError> {
        for hash in hashes.iter().rev() {
            if let Some(mined) = self.mined(*hash).await? {
                return Ok(Some(mined));
            }
        }
        Ok(None)
    }

    /// A missing receipt proves nothing, so the block that filled the slot decides.
    pub(crate) async fn fate(&self, slot: Slot, hashes: &[TxHash]) -> Result<Fate, ChainError> {
        if let Some(mined) = self.any_mined(hashes).await? {
            return Ok(Fate::Mined(mined));
        }
        let first = self.first_slot(slot.from).await?;
        if first.nonce <= slot.nonce {
            return Ok(Fate::Waiting);
        }
        // Every node has the receipt of one that is too old to be found.
        let filler = self.filler(slot, first.after).await?.unwrap_or_default();
        let included = field(&filler, "hash").is_some_and(|hash| hashes.contains(&hash));
        Ok(match self.any_mined(hashes).await? {
            Some(mined) => Fate::Mined(mined),
            None if included => Fate::Included,
            None => Fate::Displaced,
        })
    }

    /// The transaction that has filled `slot` by block `head`. It is null if that happened before
    /// the slot was chosen, and `None` if so long ago that the node has dropped the state.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub(crate) async fn filler(&self, slot: Slot, head: u64) -> Result<Option<Value>, ChainError> {
        let (mut empty, mut filled, mut is_pruned) = (slot.after, head, false);
        let is_old = slot.after + PRUNED_AFTER.0 < head;
        while empty + 1 < filled {
            let middle = empty.midpoint(filled);
            match self.count(slot.from, middle.into()).await {
                Ok(count) if count > slot.nonce => filled = middle,
                Ok(_) => (empty, is_pruned) = (middle, false),
                Err(ChainError::Refused(_)) if is_old && middle + PRUNED_AFTER.1 < head => {
                    (empty, is_pruned) = (middle, true)
                }
                Err(error) => return Err(error),
            }
        }
        match self.sent_in(slot, filled).await?.ok_or_else(|| self.behind())? {
            Value::Null if is_pruned => Ok(None),
            Value::Null => self.sent_after(slot, filled).await.map(Some),
            found => Ok(Some(found)),
        }
    }

    /// A block's transaction for `slot`, or null. `None` if the node lacks the block.
    async fn sent_in(&self, slot: Slot, block: u64) -> Result<Option<Value>, ChainError> {
        let number = BlockNumberOrTag::Number(block);
        let block: Value = self.ask("eth_getBlockByNumber", json!([number, true])).await?;
        let fills = |transaction: &&Value| {
            field(transaction, "from") == Some(slot.from)
                && field(transaction, "nonce") == Some(U64::from(slot.nonce))
        };
        let all = block["transactions"].as_array();
        Ok(all.map(|all| all.iter().find(fills).cloned().unwrap_or_default()))
    }

    /// For a slot that counts as filled by a `block` that lacks its transaction. A node can answer
    /// for its latest block with the state of the one that it is making, as a busy anvil does.
    async fn sent_after(&self, slot: Slot, block: u64) -> Result<Value, ChainError> {
        let mut polls = Polls::over(NEXT_BLOCK_WAIT);
        let found = loop {
            match self.sent_in(slot, block + 1).await? {
                Some(found) => break found,
                None if polls.pause().await => {}
                // An idle local chain makes no next block.
                None if self.is_dev() => break Value::Null,
                None => return Err(self.behind()),
            }
        };
        match found.is_null() && self.count(slot.from, block.into()).await? <= slot.nonce {
            true => Err(self.behind()),
            false => Ok(found),
        }
    }
}

/// A hex field of a node's reply.
pub(crate) fn field<T: std::str::FromStr>(object: &Value, name: &str) -> Option<T> {
    object[name].as_str()?.parse().ok()
}

/// Pauses that begin short, for a local chain, and grow to a second.
pub(crate) struct Polls {
    /// In Unix seconds. It also counts the time that slow calls take.
    deadline: u64,
    left: Duration,
    done: u32,
}

impl Polls {
    pub(crate) fn over(patience: Duration) -> Self {
        Self { deadline: SystemClock.now() + patience.as_secs() + 1, left: patience, done: 0 }
    }

    /// Whether this poll should ask for more than the receipt. The last one always does.
    pub(crate) fn is_thorough(&self) -> bool {
        self.done % 3 == 2 || self.is_over()
    }

    pub(crate) fn is_over(&self) -> bool {
        self.left.is_zero() || SystemClock.now() > self.deadline
    }

    /// False when the time is up.
    pub(crate) async fn pause(&mut self) -> bool {
        if self.is_over() {
            return false;
        }
        let pause = self.left.min(Duration::from_millis(1000.min(15 << self.done.min(7))));
        platform::sleep(pause).await;
        (self.left, self.done) = (self.left - pause, self.done + 1);
        true
    }
}
