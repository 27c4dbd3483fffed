//! Gets each intent onto the chain once.
//!
//! A transaction is in the outbox before any node has it. It leaves when its sender hears that it is
//! mined, or when it can never be. Until then, the same intent waits for it and sends nothing new.

use alloy::rpc::types::TransactionRequest;
use infertab_protocol::{Clock, SystemClock};

use crate::{
    ChainError, Intent, Mined, Outbox, OutboxStore, Rpc, Wallet, outbox::Sent, platform::boxed,
};

const ATTEMPTS: u32 = 8;
/// A call that is repeated within this many seconds is a retry. A later one may be meant anew.
const RETRIES_COME_WITHIN: u64 = 600;
/// For how many seconds a transaction that nothing waits for is remembered.
const REMEMBERED_FOR: u64 = 7 * 24 * 3600;

/// A wallet's turn to send.
pub struct Sending<'a> {
    pub(crate) rpc: &'a Rpc,
    pub(crate) wallet: &'a dyn Wallet,
    store: &'a mut dyn OutboxStore,
}

impl Rpc {
    /// Sends a transaction and waits until it is mined. A call that would revert is not sent.
    /// To pick it up after [`ChainError::Unconfirmed`], use [`sending`](Self::sending).
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub async fn transact(
        &self,
        wallet: &dyn Wallet,
        request: TransactionRequest,
    ) -> Result<Mined, ChainError> {
        self.sending(wallet, &mut Outbox::default()).transact(Intent::of(&request), request).await
    }

    /// Has reads wait for the last write that `outbox` knows of. True if they did not already.
    pub fn see(&self, outbox: &Outbox) -> bool {
        self.follow(outbox.written)
    }

    /// Sends from `wallet`, and remembers in `store` what may still be mined.
    pub fn sending<'a>(
        &'a self,
        wallet: &'a dyn Wallet,
        store: &'a mut dyn OutboxStore,
    ) -> Sending<'a> {
        Sending { rpc: self, wallet, store }
    }
}

impl Sending<'_> {
    /// Waits for an earlier transaction with `intent`, and has reads wait for the wallet's last
    /// write. True if what was read before may be out of date.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub async fn catch_up(&mut self, intent: Intent) -> Result<bool, ChainError> {
        let followed = self.rpc.see(self.store.outbox());
        if followed {
            // A local chain that was rewound voids the write.
            self.rpc.head().await?;
            self.save().await?;
        }
        match self.pick_up(intent).await {
            Err(ChainError::AlreadyMined(_) | ChainError::Failed(_)) => Ok(true),
            picked => Ok(picked?.is_some() || followed),
        }
    }

    /// Gets `request` mined, or else an earlier transaction with the same `intent`.
    pub async fn transact(
        &mut self,
        intent: Intent,
        request: TransactionRequest,
    ) -> Result<Mined, ChainError> {
        self.rpc.see(self.store.outbox());
        for _ in 0..ATTEMPTS {
            if let Some(mined) = self.pick_up(intent).await? {
                return Ok(mined);
            }
            self.clear_the_way().await?;
            match self.send(intent, &request).await {
                // Another device took the nonce, so sending again is safe.
                Err(ChainError::Displaced) => {}
                ended => return ended,
            }
        }
        Err(ChainError::Displaced)
    }

    pub(crate) fn sent(&mut self) -> &mut Vec<Sent> {
        &mut self.store.outbox().sent
    }

    pub(crate) async fn save(&mut self) -> Result<(), ChainError> {
        self.store.outbox().written = *self.rpc.written();
        self.store.save().await
    }

    /// By the chain's clock too, which a test chain moves ahead.
    async fn now(&self) -> Result<u64, ChainError> {
        Ok(SystemClock.now().max(self.rpc.head().await?.timestamp))
    }

    /// The earlier transaction with `intent`, if there is one and it gets mined.
    async fn pick_up(&mut self, intent: Intent) -> Result<Option<Mined>, ChainError> {
        let mut index = 0;
        while let Some(sent) = self.sent().get(index).cloned() {
            if sent.intent != intent {
                index += 1;
                continue;
            }
            let now = self.now().await?;
            let age = now.saturating_sub(sent.awaited_at);
            let mut outcome = self.look(index, age).await;
            let follows = matches!(outcome, Ok(None)) && !sent.refused;
            // After a while, or after another call, the same one may be meant anew.
            if let (Ok(Some(mined)), true) = (&outcome, age > RETRIES_COME_WITHIN || sent.mined) {
                outcome = Err(ChainError::AlreadyMined(mined.transaction_hash));
            } else if follows {
                outcome = self.follow(index, true).await.map(Some);
            }
            let is_refused = follows && self.sent()[index].refused;
            match self.conclude(index, outcome, now).await {
                Ok(None) => index += 1,
                Err(ChainError::Displaced) => {}
                Err(_) if is_refused => index += 1,
                Err(error) if error.is_unreadable() => return Err(sent.unconfirmed()),
                ended => return ended,
            }
        }
        Ok(None)
    }

    /// One look at a transaction that was last awaited `age` seconds ago.
    async fn look(&mut self, index: usize, age: u64) -> Result<Option<Mined>, ChainError> {
        let sent = self.sent()[index].clone();
        match sent.signed {
            Some(_) => self.look_at_signed(&sent).await,
            None => self.look_at_handed_over(index, age).await,
        }
    }

    async fn follow(&mut self, index: usize, resumed: bool) -> Result<Mined, ChainError> {
        match self.sent()[index].signed {
            Some(_) => self.press(index, resumed).await,
            None => self.await_handed_over(index).await,
        }
    }

    /// Takes a transaction out of the outbox if `outcome` is its end.
    async fn conclude(
        &mut self,
        index: usize,
        outcome: Result<Option<Mined>, ChainError>,
        now: u64,
    ) -> Result<Option<Mined>, ChainError> {
        use ChainError::*;
        if let Ok(Some(_)) | Err(AlreadyMined(_) | Displaced | Failed(_) | Untraced) = outcome {
            // So that the next program to read, which may not be this one, sees the write.
            self.rpc.head().await.ok();
            self.sent().remove(index);
        } else if self.sent()[index].signed.is_some() {
            self.sent()[index].awaited_at = now.max(SystemClock.now());
        }
        // What the chain says counts for more than a store that fails.
        self.save().await.ok();
        outcome
    }

    /// A nonce that waits holds up all later ones, so what was signed for other intents goes first.
    async fn clear_the_way(&mut self) -> Result<(), ChainError> {
        let oldest = SystemClock.now().saturating_sub(REMEMBERED_FOR);
        let is_pressed = |sent: &Sent| sent.signed.is_some() && !sent.refused && !sent.mined;
        self.sent().retain(|sent| is_pressed(sent) || sent.awaited_at > oldest);
        while let Some(index) = self.sent().iter().position(is_pressed) {
            let hash = self.sent()[index].hash();
            match self.press(index, true).await {
                // It stays, for its own sender to pick up.
                Ok(_) => self.sent()[index].mined = true,
                Err(ChainError::Displaced | ChainError::Failed(_)) => {
                    drop(self.sent().remove(index))
                }
                Err(_) if self.sent()[index].refused => {}
                Err(_) => return Err(ChainError::HeldUp(hash)),
            }
        }
        Ok(())
    }

    async fn send(
        &mut self,
        intent: Intent,
        request: &TransactionRequest,
    ) -> Result<Mined, ChainError> {
        let (rpc, from) = (self.rpc, self.wallet.address());
        let request = rpc.prepare_next(from, request).await?;
        let (mut slot, fees) = (rpc.free_slot(from).await?, rpc.fees().await?);
        // A node that was not asked may have taken a refused one. Of two with one nonce, one is mined.
        let refused = self.sent().iter().filter(|sent| sent.refused);
        match refused.max_by_key(|sent| (sent.intent == intent, sent.nonce)) {
            Some(same) if same.intent == intent => slot = same.slot(from),
            Some(&Sent { nonce, .. }) if nonce >= rpc.first_slot(from).await?.nonce => {
                slot.nonce = slot.nonce.min(nonce);
            }
            _ => {}
        }
        let now = self.now().await?;
        let mut sent = Sent::new(intent, &request, slot, now);
        let bytes = self.wallet.signed_bytes(fees.apply(request.clone()).nonce(slot.nonce)).await?;
        let (index, is_signed) = (self.sent().len(), bytes.is_some());
        bytes.into_iter().for_each(|bytes| sent.sign(bytes, fees));
        self.sent().push(sent);
        self.save().await.inspect_err(|_| drop(self.sent().pop()))?;
        let doubt = if is_signed { None } else { self.hand_over(index, request).await? };
        let outcome = self.follow(index, false).await.map(Some);
        match (self.conclude(index, outcome, now).await, doubt) {
            (Ok(Some(mined)), _) => Ok(mined),
            (Err(ChainError::InDoubt(_)), Some(doubt)) => Err(doubt),
            // Its user has cancelled it in the wallet.
            (Err(ChainError::Displaced), _) if !is_signed => Err(ChainError::Rejected),
            (ended, _) => Err(ended.err().unwrap_or(ChainError::Displaced)),
        }
    }

    /// Asks a wallet that sends by itself. `Some` if its reply leaves open whether it has.
    async fn hand_over(
        &mut self,
        index: usize,
        request: TransactionRequest,
    ) -> Result<Option<ChainError>, ChainError> {
        let reply = self.wallet.send(self.rpc, request).await;
        let sent = &mut self.sent()[index];
        // Its prompt may have been open for long.
        sent.awaited_at = sent.awaited_at.max(SystemClock.now());
        let doubt = match reply {
            Ok(hash) => {
                sent.hashes.push(hash);
                Ok(None)
            }
            Err(doubt @ ChainError::InDoubt(_)) => Ok(Some(doubt)),
            Err(refusal) => {
                self.sent().remove(index);
                Err(refusal)
            }
        };
        self.save().await.ok();
        doubt
    }
}
