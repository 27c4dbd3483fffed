use infertab_bindings::{ChainError, Outbox, OutboxStore, Rpc};
use infertab_protocol::Address;

use super::{Entry, Store, StoreError};

/// A wallet's entry in a store, locked until this is dropped. It holds the transactions that may
/// still be mined, and keeps all who share the store from picking the same nonce.
pub struct WalletTurn<'a> {
    entry: Box<dyn Entry>,
    store: &'a dyn Store,
    /// Where the last write is copied to, for readers, who must not wait minutes for a turn.
    copy: String,
}

fn keys(rpc: &Rpc, wallet: Address) -> (String, String) {
    let key = format!("{}-{wallet:x}", rpc.chain_id());
    (format!("{key}-0"), key)
}

impl<'a> WalletTurn<'a> {
    /// Waits for the turn. Take it after a tab, never before.
    pub async fn take(
        store: &'a dyn Store,
        rpc: &Rpc,
        wallet: Address,
    ) -> Result<Self, StoreError> {
        let (copy, key) = keys(rpc, wallet);
        Ok(Self { entry: store.open_wallet(&key).await?, store, copy })
    }

    /// Has `rpc` wait for the wallet's last write, whichever process made it.
    pub async fn see_last_write(store: &dyn Store, rpc: &Rpc, wallet: Address) {
        // A store that cannot be read says so when something is sent.
        if let Ok(mut copy) = store.open_wallet(&keys(rpc, wallet).0).await {
            rpc.see(&copy.tab().outbox);
        }
    }
}

#[cfg_attr(not(target_arch = "wasm32"), async_trait::async_trait)]
#[cfg_attr(target_arch = "wasm32", async_trait::async_trait(?Send))]
impl OutboxStore for WalletTurn<'_> {
    fn outbox(&mut self) -> &mut Outbox {
        &mut self.entry.tab().outbox
    }

    async fn save(&mut self) -> Result<(), ChainError> {
        self.entry.save().await.map_err(|error| ChainError::Store(error.0))?;
        let written = self.outbox().last_write();
        if let Ok(mut copy) = self.store.open_wallet(&self.copy).await
            && std::mem::replace(&mut copy.tab().outbox, written.clone()) != written
        {
            copy.save().await.ok();
        }
        Ok(())
    }
}
