//! What a wallet has sent and not yet seen the end of. No I/O.

use alloy::{
    network::TransactionBuilder,
    primitives::{Address, B256, Bytes, TxHash, TxKind, U256, keccak256},
    rpc::types::TransactionRequest,
};
use infertab_protocol::Amount;
use serde::{Deserialize, Serialize};

use crate::{ChainError, Fees, Slot, platform::Shareable, rpc::Written};

/// What a transaction is for. While one with an intent may still be mined, no other is sent with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intent(B256);

impl Intent {
    /// Exactly this call, with this value.
    pub fn of(request: &TransactionRequest) -> Self {
        let (to, value) = (TransactionBuilder::to(request), request.value.unwrap_or_default());
        let (to, value) = (to.unwrap_or_default(), B256::from(value));
        let data = request.input.input().map_or(&[][..], |data| data);
        Self(keccak256([&to[..], &value[..], data].concat()))
    }

    /// Funding a sub-account in a serving contract, with whatever amount it lacks.
    pub fn top_up(serving: Address, provider: Address) -> Self {
        Self(keccak256([&serving[..], &provider[..]].concat()))
    }
}

/// A wallet's transactions whose end its user has not heard, and the block of its last write.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outbox {
    pub(crate) written: Written,
    pub(crate) sent: Vec<Sent>,
}

impl Outbox {
    /// An outbox that knows only the last write.
    pub fn last_write(&self) -> Self {
        Self { written: self.written, sent: Vec::new() }
    }

    /// Stops waiting for what a wallet was asked to send by itself, and returns those hashes.
    /// What was signed here cannot be forgotten: it is sent again until its nonce is used.
    pub fn forget_handed_over(&mut self) -> Vec<TxHash> {
        let forgotten = self.sent.extract_if(.., |sent| sent.signed.is_none());
        forgotten.map(|sent| sent.hash()).collect()
    }
}

/// Keeps an [`Outbox`] across restarts, and keeps everyone else from it while this lives.
#[cfg_attr(not(target_arch = "wasm32"), async_trait::async_trait)]
#[cfg_attr(target_arch = "wasm32", async_trait::async_trait(?Send))]
pub trait OutboxStore: Shareable {
    /// The outbox.
    fn outbox(&mut self) -> &mut Outbox;

    /// Stores it, whole or not at all.
    async fn save(&mut self) -> Result<(), ChainError>;
}

/// By itself it lasts as long as the value.
#[cfg_attr(not(target_arch = "wasm32"), async_trait::async_trait)]
#[cfg_attr(target_arch = "wasm32", async_trait::async_trait(?Send))]
impl OutboxStore for Outbox {
    fn outbox(&mut self) -> &mut Outbox {
        self
    }

    async fn save(&mut self) -> Result<(), ChainError> {
        Ok(())
    }
}

/// One transaction, with its replacements.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Sent {
    pub(crate) intent: Intent,
    pub(crate) to: Option<Address>,
    pub(crate) value: Amount,
    pub(crate) data: Bytes,
    pub(crate) gas: u64,
    /// For a wallet that sends by itself, the lowest that it can have chosen.
    pub(crate) nonce: u64,
    /// It is in no block up to this one.
    pub(crate) after: u64,
    /// When its sender last waited for it, in Unix seconds.
    pub(crate) awaited_at: u64,
    pub(crate) hashes: Vec<TxHash>,
    /// The last bytes that were signed, with their fees. None for a wallet that sends by itself.
    pub(crate) signed: Option<(Bytes, Amount, Option<Amount>)>,
    /// A node would not take it. It is not pressed, and the next transaction takes its nonce.
    pub(crate) refused: bool,
    /// A node has shown it with exactly this nonce.
    pub(crate) seen: bool,
    /// It is mined, which its sender has not heard.
    pub(crate) mined: bool,
}

impl Sent {
    pub(crate) fn new(intent: Intent, request: &TransactionRequest, slot: Slot, now: u64) -> Self {
        Self {
            intent,
            to: TransactionBuilder::to(request),
            value: crate::abi::amount(request.value.unwrap_or_default()),
            data: request.input.input().cloned().unwrap_or_default(),
            gas: request.gas.unwrap_or_default(),
            nonce: slot.nonce,
            after: slot.after,
            awaited_at: now,
            hashes: Vec::new(),
            signed: None,
            refused: false,
            seen: false,
            mined: false,
        }
    }

    pub(crate) fn hash(&self) -> TxHash {
        self.hashes.last().copied().unwrap_or_default()
    }

    /// What its sender hears while it may still be mined.
    pub(crate) fn unconfirmed(&self) -> ChainError {
        let unnamed = || ChainError::InDoubt("the wallet's reply was lost".into());
        self.hashes.last().map_or_else(unnamed, |hash| ChainError::Unconfirmed(*hash))
    }

    pub(crate) fn slot(&self, from: Address) -> Slot {
        Slot { from, nonce: self.nonce, after: self.after }
    }

    pub(crate) fn request(&self, from: Address, chain_id: u64) -> TransactionRequest {
        let mut request = TransactionRequest::default().from(from).with_chain_id(chain_id);
        request.to = Some(TxKind::from(self.to));
        request
            .value(U256::from(self.value.units()))
            .with_input(self.data.clone())
            .gas_limit(self.gas)
    }

    pub(crate) fn fees(&self) -> Option<Fees> {
        let (_, most, tip) = self.signed.as_ref()?;
        Some(Fees { most: most.units(), tip: tip.map(Amount::units) })
    }

    pub(crate) fn sign(&mut self, bytes: Bytes, fees: Fees) {
        self.hashes.push(keccak256(&bytes));
        self.signed =
            Some((bytes, Amount::from_units(fees.most), fees.tip.map(Amount::from_units)));
    }
}
