//! Follows a transaction that a wallet sends by itself, such as a browser's or a contract.
//!
//! The hash that such a wallet returns may never be mined. Its user can speed the transaction up,
//! and a Safe returns the hash of a proposal, which its owners may carry out hours later.

use std::time::Duration;

use alloy::{
    eips::{BlockId, BlockNumberOrTag::Number},
    primitives::{Bytes, TxHash, U64, U256},
};
use serde_json::{Value, json};

use crate::{
    ChainError, Mined, Rpc, Sending,
    fate::{CONFIRMATION_WAIT, Emitted, Polls, field},
    platform::boxed,
};

/// How long a call waits for a transaction that no node holds.
const UNSEEN_WAIT: Duration = Duration::from_secs(6);
/// After how many seconds an ordinary account's transaction that no node holds counts as dropped.
/// A private relay tries for about half of that.
const DROPPED_AFTER: u64 = 600;
/// After how many seconds a contract wallet is no longer waited for. Its owners may have declined.
const DECLINED_AFTER: u64 = 24 * 3600;
/// Blocks whose logs are read again, because a node that lags shows none.
const OVERLAP: u64 = 8;
const WIDEST_RANGE: u64 = 2048;
const QUERIES_PER_LOOK: u32 = 200;
/// This many are made again at each look, since a node may have dropped a log.
const QUERIES_REPEATED: u32 = 16;
/// What the code of an ordinary account starts with when it has delegated (EIP-7702).
const DELEGATION: [u8; 3] = [0xef, 0x01, 0x00];

impl Rpc {
    /// Whether a node shows one of these, or cannot be asked.
    pub(crate) async fn holds_any(&self, hashes: &[TxHash]) -> bool {
        for hash in hashes {
            if !matches!(self.transaction(*hash).await, Ok(Value::Null)) {
                return true;
            }
        }
        false
    }

    async fn transaction(&self, hash: TxHash) -> Result<Value, ChainError> {
        self.ask("eth_getTransactionByHash", json!([hash])).await
    }
}

impl Sending<'_> {
    pub(crate) async fn await_handed_over(&mut self, index: usize) -> Result<Mined, ChainError> {
        let (mut polls, mut unseen) = (Polls::over(CONFIRMATION_WAIT), Polls::over(UNSEEN_WAIT));
        loop {
            let hashes = self.sent()[index].hashes.clone();
            let thorough = polls.is_thorough();
            let found = match thorough {
                true => self.look_at_handed_over(index, 0).await,
                false => self.carried_out(&hashes).await,
            };
            match found {
                Ok(Some(mined)) => return Ok(mined),
                Err(
                    ended @ (ChainError::Failed(_) | ChainError::Displaced | ChainError::Untraced),
                ) => return Err(ended),
                Ok(None) | Err(_) => {}
            }
            if thorough && self.is_in_a_pool(&hashes).await {
                unseen = Polls::over(UNSEEN_WAIT);
            }
            if unseen.is_over() || !polls.pause().await {
                return Err(self.sent()[index].unconfirmed());
            }
        }
    }

    /// The first of `hashes` is the one that the wallet returned.
    async fn carried_out(&self, hashes: &[TxHash]) -> Result<Option<Mined>, ChainError> {
        match self.rpc.any_mined(hashes).await? {
            Some(mined) if mined.has_failed(hashes[0]) => {
                Err(ChainError::Failed(mined.transaction_hash))
            }
            mined => Ok(mined),
        }
    }

    async fn is_in_a_pool(&self, hashes: &[TxHash]) -> bool {
        let count = async |block| self.rpc.count(self.wallet.address(), block).await.ok();
        self.rpc.holds_any(hashes).await
            || count(BlockId::pending()).await > count(BlockId::latest()).await
    }

    /// It was handed over `age` seconds ago.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub(crate) async fn look_at_handed_over(
        &mut self,
        index: usize,
        age: u64,
    ) -> Result<Option<Mined>, ChainError> {
        let (rpc, hashes) = (self.rpc, self.sent()[index].hashes.clone());
        if let Some(mined) = self.carried_out(&hashes).await? {
            return Ok(Some(mined));
        }
        let code: Bytes = rpc.ask("eth_getCode", json!([self.wallet.address(), "latest"])).await?;
        let is_contract = !code.is_empty() && !code.starts_with(&DELEGATION);
        let real = match is_contract {
            false => self.find_by_nonce(index).await?,
            true if hashes.is_empty() => None,
            true => self.find_in_logs(index).await?,
        };
        match real {
            Some(hash) => {
                let known = &mut self.sent()[index].hashes;
                known.extend((!known.contains(&hash)).then_some(hash));
                self.carried_out(&[hashes, vec![hash]].concat()).await
            }
            // A proposal never expires, so only the user can tell that it is off.
            None if is_contract && age > DECLINED_AFTER => Err(ChainError::Untraced),
            None if !is_contract && age > DROPPED_AFTER && !self.is_in_a_pool(&hashes).await => {
                Err(ChainError::Displaced)
            }
            None => Ok(None),
        }
    }

    /// The same call among the wallet's transactions since, whatever its fees and hash.
    async fn find_by_nonce(&mut self, index: usize) -> Result<Option<TxHash>, ChainError> {
        let (rpc, from) = (self.rpc, self.wallet.address());
        let (shown, first) =
            (rpc.transaction(self.sent()[index].hash()).await?, rpc.first_slot(from).await?);
        let sent = &mut self.sent()[index];
        if let Some(nonce) =
            field::<U64>(&shown, "nonce").filter(|_| field(&shown, "from") == Some(from))
        {
            (sent.nonce, sent.seen) = (nonce.to(), true);
        }
        while sent.nonce < first.nonce {
            let filler =
                rpc.filler(sent.slot(from), first.after).await?.ok_or(ChainError::Untraced)?;
            if field(&filler, "to") == sent.to
                && field(&filler, "input").as_ref() == Some(&sent.data)
                && field(&filler, "value") == Some(U256::from(sent.value.units()))
            {
                return Ok(field(&filler, "hash"));
            }
            if sent.seen {
                return Err(ChainError::Displaced);
            }
            sent.nonce += 1;
        }
        Ok(None)
    }

    /// The transaction in which the wallet's contract logged the hash that it had returned.
    async fn find_in_logs(&mut self, index: usize) -> Result<Option<TxHash>, ChainError> {
        let (rpc, address, proposal) =
            (self.rpc, self.wallet.address(), self.sent()[index].hashes[0]);
        let (head, mut width) = (rpc.head().await?.number, WIDEST_RANGE);
        let mut from = self.sent()[index].after + 1;
        for query in 0..QUERIES_PER_LOOK {
            if from > head {
                return Ok(None);
            }
            let to = head.min(from + width - 1);
            let filter =
                json!([{"address": address, "fromBlock": Number(from), "toBlock": Number(to)}]);
            let logs: Vec<Emitted> = match rpc.ask("eth_getLogs", filter).await {
                Err(ChainError::Refused(_)) if to > from => {
                    width = (to - from).div_ceil(2);
                    continue;
                }
                logs => logs?,
            };
            if let Some(log) = logs.iter().find(|log| log.ends(proposal)) {
                return Ok(log.transaction_hash);
            }
            from = to + 1;
            if query >= QUERIES_REPEATED {
                let sent = &mut self.sent()[index];
                sent.after = sent.after.max(to.min(head.saturating_sub(OVERLAP)));
            }
        }
        // The rest is read next time, and nothing may count as declined before that.
        Err(ChainError::Unconfirmed(proposal))
    }
}
