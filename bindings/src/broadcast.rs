//! Readies one transaction and hands it to a node.

use alloy::{
    eips::BlockId,
    network::TransactionBuilder,
    primitives::{Address, Bytes, U64},
    rpc::types::TransactionRequest,
    transports::{RpcError, TransportError},
};
use infertab_protocol::text::one_line;
use serde::Deserialize;
use serde_json::json;

use crate::{ChainError, Rpc};

/// Nodes agree on no codes for their refusals, only roughly on words.
const KNOWN: &[&str] = &[
    "already known",
    "already imported",
    "already in mempool",
    "known transaction",
    "alreadyknown",
    "already exists",
];
const TAKEN: &[&str] = &[
    "nonce too low",
    "nonce is too low",
    "nonce has already been used",
    "oldnonce",
    "invalid nonce",
    "replacement",
];
const POOR: &[&str] = &["insufficient funds", "outoffunds", "exceeds allowance"];
const CHEAP: &[&str] =
    &["underpriced", "below minimum", "minimum needed", "fee too low", "less than block base fee"];

fn says(error: &TransportError, phrases: &[&str]) -> bool {
    let message = error.as_error_resp().map(|refusal| refusal.message.to_ascii_lowercase());
    message.is_some_and(|message| phrases.iter().any(|phrase| message.contains(phrase)))
}

impl Rpc {
    /// Readies a transaction for [`Wallet::send`](crate::Wallet::send), unless it would revert on
    /// top of `block`.
    pub async fn prepare(
        &self,
        from: Address,
        request: TransactionRequest,
        block: BlockId,
    ) -> Result<TransactionRequest, ChainError> {
        let request = request.from(from).with_chain_id(self.chain_id());
        let gas = self
            .call("eth_estimateGas", json!([request, block]))
            .await
            .map_err(|e| self.explain_send(e, from))?;
        let gas: u64 = U64::deserialize(gas).map_err(|_| self.explain(RpcError::NullResp))?.to();
        // Two devices that make the same call at once must not take one transaction for both.
        let mark = u64::from(getrandom::u32().unwrap_or_default() % 4096);
        // The margin covers storage that changes between the estimate and the block.
        Ok(request.gas_limit(gas.saturating_add(gas / 4 + 20_000 + mark)))
    }

    /// Like [`prepare`](Self::prepare), on top of the wallet's own last write.
    pub(crate) async fn prepare_next(
        &self,
        from: Address,
        request: &TransactionRequest,
    ) -> Result<TransactionRequest, ChainError> {
        let block = self.present().await?;
        if !block.is_latest() {
            match self.prepare(from, request.clone(), block).await {
                // Time stands still on an idle local chain, except in its pending block.
                Err(ChainError::Revert(_)) if self.is_dev() => {}
                prepared => return prepared,
            }
        }
        self.prepare(from, request.clone(), BlockId::pending()).await
    }

    /// Hands signed bytes to a node, which is safe to repeat. Only waiting tells whether they are
    /// mined, also after an error: another node may have taken them.
    pub async fn broadcast(&self, from: Address, signed: &Bytes) -> Result<(), ChainError> {
        match self.call("eth_sendRawTransaction", json!([signed])).await {
            Err(error) if error.is_error_resp() && !says(&error, KNOWN) => {
                Err(self.explain_send(error, from))
            }
            _ => Ok(()),
        }
    }

    /// Like [`explain`](Self::explain), for a transaction of `from`.
    pub fn explain_send(&self, error: TransportError, from: Address) -> ChainError {
        let words = || error.as_error_resp().map(|e| one_line(&e.message)).unwrap_or_default();
        if says(&error, &["revert"]) {
            self.explain(error)
        } else if says(&error, POOR) {
            ChainError::InsufficientFunds(from)
        } else if says(&error, KNOWN) || says(&error, TAKEN) {
            ChainError::InDoubt(words())
        } else if says(&error, CHEAP) {
            ChainError::FeeTooLow(words())
        } else {
            self.explain(error)
        }
    }
}
