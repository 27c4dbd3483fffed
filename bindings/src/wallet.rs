use alloy::{
    consensus::{SignableTransaction, TxEnvelope},
    dyn_abi::TypedData,
    eips::Encodable2718,
    network::TxSigner,
    primitives::{Address, Signature, TxHash},
    providers::Provider,
    rpc::types::TransactionRequest,
    signers::Signer,
};

use crate::{ChainError, Rpc, platform::Shareable};

/// An account that signs messages and sends transactions. [`SignerWallet`] makes one of any alloy
/// signer. Implement it for a wallet that sends by itself, such as a browser's or a contract.
#[cfg_attr(not(target_arch = "wasm32"), async_trait::async_trait)]
#[cfg_attr(target_arch = "wasm32", async_trait::async_trait(?Send))]
pub trait Wallet: Shareable {
    /// The account.
    fn address(&self) -> Address;

    /// Signs EIP-712 data. A contract wallet returns `None`, and its grants go on chain instead.
    async fn sign(&self, data: &TypedData) -> Result<Option<Signature>, ChainError>;

    /// Sends a transaction whose sender, recipient, value, data and gas limit are set. One
    /// that replaces another also has its nonce and fees set.
    async fn send(&self, rpc: &Rpc, transaction: TransactionRequest) -> Result<TxHash, ChainError>;
}

/// A [`Wallet`] over an alloy signer: a key in memory, a hardware wallet or a key service.
#[derive(Clone, Debug)]
pub struct SignerWallet<S>(pub S);

#[cfg_attr(not(target_arch = "wasm32"), async_trait::async_trait)]
#[cfg_attr(target_arch = "wasm32", async_trait::async_trait(?Send))]
impl<S: Signer + TxSigner<Signature> + Send + Sync> Wallet for SignerWallet<S> {
    fn address(&self) -> Address {
        Signer::address(&self.0)
    }

    async fn sign(&self, data: &TypedData) -> Result<Option<Signature>, ChainError> {
        self.0.sign_dynamic_typed_data(data).await.map(Some).map_err(refusal)
    }

    async fn send(&self, rpc: &Rpc, transaction: TransactionRequest) -> Result<TxHash, ChainError> {
        let from = Wallet::address(self);
        let node = rpc.node();
        let transaction = match transaction.nonce {
            Some(_) => transaction,
            None => {
                let nonce =
                    node.get_transaction_count(from).pending().await.map_err(|e| rpc.explain(e))?;
                rpc.fees().await?.apply(transaction).nonce(nonce)
            }
        };
        let mut unsigned =
            transaction.build_consensus_tx().map_err(|error| refusal(error.error))?;
        let signature = self.0.sign_transaction(&mut unsigned).await.map_err(refusal)?;
        let signed = TxEnvelope::from(unsigned.into_signed(signature));
        match node.send_raw_transaction(&signed.encoded_2718()).await {
            Err(error) if error.is_error_resp() => Err(rpc.explain_send(error, from)),
            // When only the reply is lost, the node may have the transaction. Waiting tells.
            _ => Ok(*signed.tx_hash()),
        }
    }
}

fn refusal(error: impl ToString) -> ChainError {
    ChainError::Wallet(error.to_string())
}
