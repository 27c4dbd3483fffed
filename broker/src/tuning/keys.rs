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

fn unlock(user: Address) -> UnlockModels {
    UnlockModels {
        user,
        purpose: "Unlock the models that infertab providers train for this wallet".into(),
    }
}

fn model_key(signature: Signature) -> ModelKey {
    ModelKey::of_signature(&signature.normalized_s().as_bytes())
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
        self.sign(&unlock(self.0.user()?)).await.map(model_key)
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

#[cfg(test)]
mod tests {
    use std::io::read_to_string;

    use alloy::{
        primitives::Bytes,
        signers::{SignerSync, local::PrivateKeySigner},
    };
    use infertab_protocol::{
        B256, Domain,
        tuning::{archive, sealed::Opener},
    };

    use super::*;

    #[test]
    fn a_model_of_format_1_opens_whole_with_the_wallet_alone() {
        #[derive(serde::Deserialize)]
        struct Sample {
            wallet: B256,
            chain: u64,
            contract: Address,
            secret: Bytes,
            model: Bytes,
            files: BTreeMap<String, String>,
        }
        let sample: Sample =
            serde_json::from_str(include_str!("../../formats/model-1.json")).unwrap();
        let wallet = PrivateKeySigner::from_bytes(&sample.wallet).unwrap();
        let domain = Domain::new(sample.chain, sample.contract).eip712();
        let key =
            model_key(wallet.sign_typed_data_sync(&unlock(wallet.address()), &domain).unwrap());
        let opener = Opener::new(&sample.model[..], key.decrypt(&sample.secret).unwrap()).unwrap();
        let mut files = BTreeMap::new();
        archive::unpack(opener, |name, file| {
            read_to_string(file).map(|text| drop(files.insert(name.to_owned(), text)))
        })
        .unwrap();
        assert_eq!(files, sample.files);
    }
}
