use alloy::{
    consensus::{SignableTransaction, TxEnvelope},
    dyn_abi::TypedData,
    eips::Encodable2718,
    network::TxSigner,
    primitives::{Address, Bytes, Signature, TxHash, keccak256},
    rpc::types::TransactionRequest,
    signers::Signer,
};

use crate::{ChainError, Rpc, fate::CONFIRMATION_WAIT, platform::Shareable};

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
    /// that replaces another also has its nonce and fees set. After [`ChainError::Displaced`] it is
    /// asked again, so return that only if the transaction can never be mined.
    async fn send(&self, rpc: &Rpc, transaction: TransactionRequest) -> Result<TxHash, ChainError>;

    /// Signs a transaction that has its nonce and fees, without sending it. A wallet that can
    /// should: the transaction is then on record before it is sent, and is sent again if it is lost.
    async fn signed_bytes(&self, _: TransactionRequest) -> Result<Option<Bytes>, ChainError> {
        Ok(None)
    }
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
        let (slot, transaction) = match transaction.nonce {
            Some(_) => (None, transaction),
            None => {
                let slot = rpc.free_slot(from).await?;
                (Some(slot), rpc.fees().await?.apply(transaction).nonce(slot.nonce))
            }
        };
        let bytes = self.sign_whole(transaction).await?;
        let hash = keccak256(&bytes);
        match (rpc.broadcast(from, &bytes).await, slot) {
            (Err(ChainError::InDoubt(_)), Some(slot)) => {
                rpc.wait_for(slot, &[hash], CONFIRMATION_WAIT).await.map(|_| hash)
            }
            (sent, _) => sent.map(|()| hash),
        }
    }

    async fn signed_bytes(&self, whole: TransactionRequest) -> Result<Option<Bytes>, ChainError> {
        self.sign_whole(whole).await.map(Some)
    }
}

impl<S: TxSigner<Signature>> SignerWallet<S> {
    async fn sign_whole(&self, transaction: TransactionRequest) -> Result<Bytes, ChainError> {
        let mut unsigned =
            transaction.build_consensus_tx().map_err(|error| refusal(error.error))?;
        let signature = self.0.sign_transaction(&mut unsigned).await.map_err(refusal)?;
        Ok(TxEnvelope::from(unsigned.into_signed(signature)).encoded_2718().into())
    }
}

fn refusal(error: impl ToString) -> ChainError {
    ChainError::Wallet(error.to_string())
}
