//! Short-lived tokens, and API keys that can be revoked one by one.

use std::time::Duration;

use infertab_protocol::{Address, Amount};
use serde::Serialize;

use super::{Buyer, web::now};
use crate::{
    Error,
    abi::Inference,
    token::{SESSION, Token, random},
};

/// A token is made for each request, so it only has to outlast clocks that differ.
const SESSION_TIME: Duration = Duration::from_secs(600);

/// An API key for one provider. Whoever has it can spend the whole sub-account.
#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ApiKey {
    /// What revokes it.
    pub id: u8,
    /// The key itself. It is stored nowhere.
    pub secret: String,
    /// When it ends, in Unix seconds.
    pub expires_at: Option<u64>,
}

impl Buyer {
    fn token(
        &self,
        provider: Address,
        generation: u64,
        token_id: u8,
        expires_at: Option<u64>,
    ) -> String {
        let (timestamp, expires_at) = (now() * 1000, expires_at.unwrap_or(0).saturating_mul(1000));
        let nonce = format!("{:x}", random())[..32].into();
        Token { address: self.user(), provider, timestamp, expires_at, nonce, generation, token_id }
            .sign(&self.0.wallet.0)
    }

    pub(super) fn session(&self, provider: Address, generation: u64) -> String {
        self.token(provider, generation, SESSION, Some(now() + SESSION_TIME.as_secs()))
    }

    async fn account(&self, provider: Address) -> Result<Inference::Account, Error> {
        self.0.chain.account(self.user(), provider).await?.ok_or(Error::NoAccount(provider))
    }

    /// A bearer token for the next ten minutes, for a request of your own.
    pub async fn session_token(&self, provider: Address) -> Result<String, Error> {
        Ok(self.session(provider, self.account(provider).await?.generation.saturating_to()))
    }

    /// Makes a key whose id no earlier one of this device has. The chain knows only the revoked
    /// ids, so the choice is random, which makes a clash with another device's unlikely.
    pub async fn create_key(
        &self,
        provider: Address,
        lifetime: Option<Duration>,
    ) -> Result<ApiKey, Error> {
        let account = self.account(provider).await?;
        let (generation, revoked) = (account.generation.saturating_to(), account.revokedBitmap);
        let chosen = self.dealings(provider, move |dealings| {
            dealings.keys.retain(|(made_in, _)| *made_in == generation);
            // 0G's SDK gives every key the id 0, unless it is told otherwise.
            let free: Vec<_> = (1..SESSION)
                .filter(|id| {
                    !revoked.bit((*id).into()) && !dealings.keys.contains(&(generation, *id))
                })
                .collect();
            let id = *free.get(usize::from(random()[0]).checked_rem(free.len())?)?;
            dealings.keys.push((generation, id));
            Some(id)
        });
        let id = chosen
            .await?
            .ok_or(Error::Request("all 254 ids are used. Revoke all keys to free them".into()))?;
        let expires_at = lifetime.map(|lifetime| now().saturating_add(lifetime.as_secs()));
        Ok(ApiKey { id, secret: self.token(provider, generation, id, expires_at), expires_at })
    }

    /// The ids of the keys that this device has made, and that are not revoked.
    pub async fn keys(&self, provider: Address) -> Result<Vec<u8>, Error> {
        let (account, made) = (
            self.account(provider).await?,
            self.dealings(provider, |dealings| dealings.keys.clone()).await?,
        );
        let live = |(generation, id): &(u64, u8)| {
            account.generation.saturating_to::<u64>() == *generation
                && !account.revokedBitmap.bit((*id).into())
        };
        Ok(made.into_iter().filter(live).map(|(_, id)| id).collect())
    }

    /// Revokes one key or, without an id, every key and token.
    pub async fn revoke(&self, provider: Address, id: Option<u8>) -> Result<(), Error> {
        let inference = self.0.chain.network.inference;
        match id {
            Some(SESSION) => {
                Err(Error::Request("session tokens can only be revoked all together".into()))
            }
            Some(id) => {
                let call = Inference::revokeTokenCall { provider, tokenId: id };
                self.send(inference, call, Amount::ZERO).await
            }
            None => {
                self.send(inference, Inference::revokeAllTokensCall { provider }, Amount::ZERO)
                    .await
            }
        }
    }
}
