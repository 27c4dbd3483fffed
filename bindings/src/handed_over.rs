//! Follows a transaction that a wallet sends by itself, such as a browser's or a contract.
//!
//! The hash that such a wallet returns may never be mined. Its user can speed the transaction up,
//! and a Safe returns the hash of a proposal, which its owners may carry out hours later.

use std::time::Duration;

use alloy::{
    eips::{BlockId, BlockNumberOrTag::Number},
    primitives::{B256, Bytes, TxHash, U64, U256, b256},
};
use serde_json::{Value, json};

use crate::{
    ChainError, Mined, Rpc, Sending,
    fate::{Polls, field},
    transact::CONFIRMATION_WAIT,
};

/// How long a call waits for a transaction that no node holds.
const UNSEEN_WAIT: Duration = Duration::from_secs(6);
/// After how many seconds an ordinary account's transaction that no node holds counts as dropped.
/// A private relay tries for about half of that.
const DROPPED_AFTER: u64 = 600;
/// After how many seconds a contract wallet is asked again. Its owners may have declined.
const DECLINED_AFTER: u64 = 24 * 3600;
/// Blocks whose logs are read again, because a node that lags shows none.
const OVERLAP: u64 = 8;
const WIDEST_RANGE: u64 = 2048;
const QUERIES_PER_LOOK: u32 = 200;
/// `ExecutionFailure(bytes32,uint256)`
const SAFE_FAILURE: B256 =
    b256!("0x23428b18acfb3ea64b08dc0c1d296ea9c09702c09083ca5272e64d115b687d23");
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
        let (rpc, mut polls) = (self.rpc, Polls::over(CONFIRMATION_WAIT));
        let mut unseen = Polls::over(UNSEEN_WAIT);
        loop {
            let hashes = self.sent()[index].hashes.clone();
            let thorough = polls.is_thorough();
            let found = match thorough {
                true => self.look_at_handed_over(index, 0).await,
                false => rpc.any_mined(&hashes).await,
            };
            match found {
                Ok(Some(mined)) => return Ok(mined),
                Err(ended @ (ChainError::Failed(_) | ChainError::Displaced)) => return Err(ended),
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

    async fn is_in_a_pool(&self, hashes: &[TxHash]) -> bool {
        let count = async |block| self.rpc.count(self.wallet.address(), block).await.ok();
        self.rpc.holds_any(hashes).await
            || count(BlockId::pending()).await > count(BlockId::latest()).await
    }

    /// It was handed over `age` seconds ago.
    pub(crate) async fn look_at_handed_over(
        &mut self,
        index: usize,
        age: u64,
    ) -> Result<Option<Mined>, ChainError> {
        let (rpc, hashes) = (self.rpc, self.sent()[index].hashes.clone());
        if let Some(mined) = rpc.any_mined(&hashes).await? {
            return Ok(Some(mined));
        }
        let code: Bytes = rpc.ask("eth_getCode", json!([self.wallet.address(), "latest"])).await?;
        let (real, lapse) = match code.is_empty() || code.starts_with(&DELEGATION) {
            true => (self.find_by_nonce(index).await?, DROPPED_AFTER),
            false if hashes.is_empty() => (None, DECLINED_AFTER),
            false => (self.find_in_logs(index).await?, DECLINED_AFTER),
        };
        match real {
            Some(hash) => {
                self.sent()[index].hashes.push(hash);
                rpc.mined(hash).await
            }
            None if age > lapse && !self.is_in_a_pool(&hashes).await => Err(ChainError::Displaced),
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
            let filler = rpc.filler(sent.slot(from), first.after).await?;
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
        let (rpc, address, proposal) = (self.rpc, self.wallet.address(), self.sent()[index].hash());
        let (head, mut width) = (rpc.head().await?.number, WIDEST_RANGE);
        let mut from = self.sent()[index].after + 1;
        for _ in 0..QUERIES_PER_LOOK {
            if from > head {
                return Ok(None);
            }
            let to = head.min(from + width - 1);
            let filter =
                json!([{"address": address, "fromBlock": Number(from), "toBlock": Number(to)}]);
            let logs: Value = match rpc.ask("eth_getLogs", filter).await {
                Err(ChainError::Refused(_)) if to > from => {
                    width = (to - from + 1) / 2;
                    continue;
                }
                logs => logs?,
            };
            let (proposal, failure) = (format!("{proposal:x}"), format!("{SAFE_FAILURE:x}"));
            for log in logs.as_array().into_iter().flatten() {
                let words = format!("{}{}", log["topics"], log["data"]);
                if let Some(hash) =
                    field(log, "transactionHash").filter(|_| words.contains(&proposal))
                {
                    return if words.contains(&failure) {
                        Err(ChainError::Failed(hash))
                    } else {
                        Ok(Some(hash))
                    };
                }
            }
            let sent = &mut self.sent()[index];
            (from, sent.after) = (to + 1, sent.after.max(to.min(head.saturating_sub(OVERLAP))));
        }
        // The rest is read next time, and nothing may count as declined before that.
        Err(ChainError::Unconfirmed(proposal))
    }
}
