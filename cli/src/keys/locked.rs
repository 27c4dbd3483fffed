//! A wallet that is known by its address alone, for commands that only read.

use alloy::{
    dyn_abi::TypedData,
    primitives::{Address, Signature, TxHash},
    rpc::types::TransactionRequest,
};
use infertab_bindings::{ChainError, Rpc, Wallet};

pub(crate) struct Locked(pub(crate) Address);

fn refusal() -> ChainError {
    ChainError::Wallet("this command only reads, so it has not opened the wallet".into())
}

#[async_trait::async_trait]
impl Wallet for Locked {
    fn address(&self) -> Address {
        self.0
    }

    async fn sign(&self, _: &TypedData) -> Result<Option<Signature>, ChainError> {
        Err(refusal())
    }

    async fn send(&self, _: &Rpc, _: TransactionRequest) -> Result<TxHash, ChainError> {
        Err(refusal())
    }
}
