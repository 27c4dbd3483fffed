//! A fine-tuned model: fetching it, acknowledging it and decrypting it.

use std::{
    fs::File,
    io::{self, Read, Seek, Write},
    path::Path,
};

use alloy::primitives::Keccak256;
use infertab_protocol::{Address, Amount, B256, storage::Content};
use serde_json::json;

use super::{
    Buyer,
    web::{self, now},
};
use crate::{Error, abi::Tuning, blocking::blocking, sealed};

const MAX_MODEL: u64 = 64 << 30;

/// A model's name on chain is its roots in 0G Storage or, if it is not there, its Keccak hash.
async fn is_named(path: &Path, name: &[u8]) -> Result<bool, Error> {
    let (Some(roots), owned) = (roots_in(name), path.to_owned()) else { return Ok(false) };
    let hashed = blocking(move || {
        let mut file = File::open(owned)?;
        // Fragments are equal powers of two, and only the last may be shorter.
        let each = file.metadata()?.len().div_ceil(roots.len() as u64).next_power_of_two();
        let fragment =
            |_| Ok(Content::read(Read::by_ref(&mut file).take(each))?.unwrap_or_default().root);
        if roots.iter().map(fragment).collect::<io::Result<Vec<_>>>()? == roots {
            return Ok(true);
        }
        let (mut keccak, mut piece) = (Keccak256::new(), vec![0; 1 << 16]);
        file.rewind()?;
        while let count @ 1.. = file.read(&mut piece)? {
            keccak.update(&piece[..count]);
        }
        Ok(roots == [keccak.finalize()])
    });
    hashed.await.map_err(Error::file(path))
}

/// Providers write one root or several: as bytes one after the other, or as hex with commas.
fn roots_in(name: &[u8]) -> Option<Vec<B256>> {
    let text = std::str::from_utf8(name).unwrap_or_default();
    let written = text.split(',').map(|root| root.trim().parse().ok()).collect::<Option<_>>();
    let raw = || name.chunks(32).map(|root| B256::try_from(root).ok()).collect();
    written.or_else(raw).filter(|roots: &Vec<_>| !roots.is_empty())
}

impl Buyer {
    async fn deliverable(&self, provider: Address, id: &str) -> Result<Tuning::Deliverable, Error> {
        let call = Tuning::getDeliverableCall { user: self.user(), provider, id: id.into() };
        self.0.chain.view(self.0.chain.network.fine_tuning, call).await
    }

    /// Downloads the encrypted model to `path`, unless it is there, and acknowledges it, which
    /// releases the whole fee. A file whose hash is not the one on chain is never acknowledged.
    pub async fn acknowledge_model(
        &self,
        provider: Address,
        id: &str,
        path: &Path,
    ) -> Result<(), Error> {
        let deliverable = self.deliverable(provider, id).await?;
        if !path.exists() {
            let ((url, route), time) = (self.task_route(provider, id, "/lora").await?, now());
            let signature = self.sign(format!("{}{time}", id.replace('-', "")));
            let mut response = web::send(self.post(
                &url,
                &route,
                &json!({"signature": signature, "timestamp": time}),
            )?)
            .await?;
            let (mut draft, mut size) = (sealed::draft(path)?, 0);
            while let Some(piece) = response.chunk().await.map_err(web::broken)? {
                size += piece.len() as u64;
                if size > MAX_MODEL {
                    return Err(web::unreachable(
                        &url,
                        format!("the model is past the limit of {} GiB", MAX_MODEL >> 30),
                    ));
                }
                draft.write_all(&piece).map_err(Error::file(path))?;
            }
            if !is_named(draft.path(), &deliverable.modelRootHash).await? {
                return Err(Error::Invalid(
                    "the model's hash is not the one on chain, so it was not acknowledged".into(),
                ));
            }
            sealed::keep(draft, path)?;
        } else if !is_named(path, &deliverable.modelRootHash).await? {
            return Err(Error::Request(format!(
                "{} exists, and is not this task's model. Give another path",
                path.display()
            )));
        }
        self.acknowledge_unseen(provider, id).await
    }

    /// The roots under which the encrypted model is on 0G Storage, if its provider has put it there.
    pub async fn model_roots(&self, provider: Address, id: &str) -> Result<Vec<B256>, Error> {
        let roots = roots_in(&self.deliverable(provider, id).await?.modelRootHash);
        roots.ok_or_else(|| Error::Request("the model's name on chain is no storage root".into()))
    }

    /// Acknowledges a deliverable with no look at its model, which releases the whole fee. A
    /// provider delivers nothing more to a wallet until its last deliverable is acknowledged.
    pub async fn acknowledge_unseen(&self, provider: Address, id: &str) -> Result<(), Error> {
        if self.deliverable(provider, id).await?.acknowledged {
            return Ok(());
        }
        let call = Tuning::acknowledgeDeliverableCall { provider, id: id.into() };
        self.send(self.0.chain.network.fine_tuning, call, Amount::ZERO).await
    }

    /// Decrypts an acknowledged model into the zip file `to`. False while the provider has not put
    /// the secret on chain.
    pub async fn decrypt_model(
        &self,
        provider: Address,
        id: &str,
        from: &Path,
        to: &Path,
    ) -> Result<bool, Error> {
        let Tuning::Deliverable { encryptedSecret: secret, settled, .. } =
            self.deliverable(provider, id).await?;
        if secret.is_empty() {
            return if settled {
                Err(Error::Request(
                    "the task was settled before it was acknowledged, so it has no secret".into(),
                ))
            } else {
                Ok(false)
            };
        }
        let (signer, key) =
            (self.0.chain.tuning_service(provider).await?.signer, self.0.wallet.0.to_bytes());
        let (from, to) = (from.to_owned(), to.to_owned());
        let decrypted =
            tokio::task::spawn_blocking(move || sealed::decrypt(key, &secret, signer, &from, &to))
                .await;
        decrypted.map_err(|error| Error::Request(error.to_string()))?.map(|()| true)
    }
}

#[test]
fn each_way_of_writing_roots_is_read() {
    let roots = vec![B256::repeat_byte(0xab), B256::repeat_byte(b'1')];
    assert_eq!(roots_in(&roots.concat()), Some(roots.clone()));
    assert_eq!(roots_in(format!("{},{}", roots[0], roots[1]).as_bytes()), Some(roots.clone()));
    assert_eq!(roots_in(&roots[1][..]), Some(vec![roots[1]]));
    assert_eq!((roots_in(b""), roots_in(&[1; 33])), (None, None));
}
