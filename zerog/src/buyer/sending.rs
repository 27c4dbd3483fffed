//! The wallet's transactions on 0G.

use alloy::{network::TransactionBuilder, sol_types::SolCall};
use infertab_bindings::{ChainError, Intent, request};
use infertab_broker::store::WalletTurn;
use infertab_protocol::{Address, Amount};

use super::Buyer;
use crate::Error;

impl Buyer {
    /// A call that would revert is not sent.
    pub(super) async fn send<C: SolCall>(
        &self,
        to: Address,
        call: C,
        value: Amount,
    ) -> Result<(), Error> {
        self.send_as(Intent::of(&request(to, &call, value)), to, call, value).await
    }

    pub(super) async fn send_as<C: SolCall>(
        &self,
        intent: Intent,
        to: Address,
        call: C,
        value: Amount,
    ) -> Result<(), Error> {
        let (chain, request) = (&self.0.chain, request(to, &call, value));
        let mut turn = self.wallet_turn().await?;
        match chain.rpc.sending(&self.0.wallet, &mut turn).transact(intent, request.clone()).await {
            // Only a second look puts the reason in 0G's own terms.
            Err(revert @ ChainError::Revert(_)) => {
                chain.simulate::<C>(request.with_from(self.user())).await?;
                Err(revert.into())
            }
            sent => Ok(sent.map(drop)?),
        }
    }

    /// Waits for an earlier transaction with `intent`. True if what was read before may be out of date.
    pub(super) async fn catch_up(&self, intent: Intent) -> Result<bool, Error> {
        let mut turn = self.wallet_turn().await?;
        Ok(self.0.chain.rpc.sending(&self.0.wallet, &mut turn).catch_up(intent).await?)
    }

    /// Has reads wait for what another buyer on the same store has just written to the chain.
    pub async fn see_earlier_writes(&self) {
        WalletTurn::see_last_write(&*self.0.store, &self.0.chain.rpc, self.user()).await;
    }

    async fn wallet_turn(&self) -> Result<WalletTurn<'_>, Error> {
        Ok(WalletTurn::take(&*self.0.store, &self.0.chain.rpc, self.user()).await?)
    }
}
