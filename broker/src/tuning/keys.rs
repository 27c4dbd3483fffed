//! What the wallet signs for fine-tuning. None of it is stored.

use std::collections::BTreeMap;

use alloy::{dyn_abi::TypedData, primitives::Signature, sol_types::SolStruct};
use infertab_protocol::{
    Address,
    tuning::{Access, SignedAccess, sealed::ModelKey},
};
use serde::Serialize;
use tokio::sync::{Mutex, OnceCell};

use super::{FineTuning, TuningError};

const ACCESS_LIFETIME: u64 = 24 * 3600;
/// An API key is renewed this long before it ends, in seconds.
const RENEWAL: u64 = 3600;

alloy::sol! {
    // Changing one letter of this message would lock every customer out of their models.
    #[derive(serde::Serialize)]
    struct UnlockModels {
        address user;
        string purpose;
    }
}

#[derive(Default)]
pub(crate) struct Keys {
    model: OnceCell<ModelKey>,
    repeatable: OnceCell<()>,
    access: Mutex<BTreeMap<Address, SignedAccess>>,
}

impl FineTuning {
    pub(super) async fn sign(
        &self,
        message: &(impl SolStruct + Serialize),
    ) -> Result<Signature, TuningError> {
        let data = TypedData::from_struct(message, Some(self.0.chain.tuning_domain().eip712()));
        self.0.wallet()?.sign(&data).await?.ok_or(TuningError::UnsuitableWallet)
    }

    async fn derive_model_key(&self) -> Result<ModelKey, TuningError> {
        let purpose = "Unlock the models that infertab providers train for this wallet".into();
        let signature = self.sign(&UnlockModels { user: self.0.user()?, purpose }).await?;
        Ok(ModelKey::of_signature(&signature.normalized_s().as_bytes()))
    }

    pub(super) async fn model_key(&self) -> Result<&ModelKey, TuningError> {
        self.0.keys.model.get_or_try_init(|| self.derive_model_key()).await
    }

    /// The model key, once the wallet has shown that it can make it again.
    pub(super) async fn recoverable_model_key(&self) -> Result<&ModelKey, TuningError> {
        let key = self.model_key().await?;
        let again = async || match self.derive_model_key().await?.public() == key.public() {
            true => Ok(()),
            false => Err(TuningError::UnsuitableWallet),
        };
        self.0.keys.repeatable.get_or_try_init(again).await?;
        Ok(key)
    }

    /// The API key for the user's files and jobs at `provider`. It lasts a day, and cannot spend.
    pub async fn api_key(&self, provider: Address) -> Result<String, TuningError> {
        let (mut known, now) = (self.0.keys.access.lock().await, self.0.clock.now());
        if let Some(access) =
            known.get(&provider).filter(|access| now + RENEWAL < access.message.expiry)
        {
            return Ok(access.encode());
        }
        let message = Access { user: self.0.user()?, provider, expiry: now + ACCESS_LIFETIME };
        let access = SignedAccess { message, signature: self.sign(&message.typed()).await?.into() };
        known.insert(provider, access);
        Ok(access.encode())
    }
}
