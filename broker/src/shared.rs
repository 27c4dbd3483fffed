//! What all parts of one broker share: the chain, the wallet, the store and the settings.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use alloy::{
    dyn_abi::TypedData, primitives::TxHash, rpc::types::TransactionRequest, sol_types::SolCall,
};
use infertab_bindings::{
    Chain, ChainError, Intent, Wallet,
    abi::Ledger::transferCall,
    platform::{self, boxed},
    request,
};
use infertab_protocol::{Address, Amount, B256, Clock, SigningKey, keccak256};
use tokio::sync::OnceCell;

use crate::{
    Budget, Error, TopUpListener,
    endpoint::Endpoint,
    inference::{Cards, InFlight, Recount, SendOptions, Undelivered, VoucherLog},
    store::{Entry, Store, WalletTurn},
    tuning::Keys,
    web::Web,
};

/// A gateway of an earlier release sends nothing of a whole answer until the model has finished.
pub(crate) const PROVIDER_SILENCE: Duration = Duration::from_secs(1800);

alloy::sol! {
    #[derive(serde::Serialize)]
    struct UnlockDevice {
        address user;
        string purpose;
    }
}

/// A test that a provider's signer must pass. As a trait, it keeps quote verification out of a wasm
/// module that never asks for it.
#[cfg_attr(not(target_arch = "wasm32"), async_trait::async_trait)]
#[cfg_attr(target_arch = "wasm32", async_trait::async_trait(?Send))]
pub(crate) trait Vetting: platform::Shareable {
    async fn vet(
        &self,
        shared: &Shared,
        provider: Address,
        signer: Address,
        endpoint: &Endpoint,
    ) -> Result<(), Error>;
}

pub(crate) struct Shared {
    pub(crate) chain: Chain,
    pub(crate) web: Web,
    pub(crate) budget: Budget,
    pub(crate) grant_lifetime: u64,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) vetting: Option<Box<dyn Vetting>>,
    pub(crate) keys: Keys,
    pub(crate) cards: Cards,
    #[cfg(feature = "routing")]
    pub(crate) services: crate::routing::Reading<Vec<infertab_protocol::Service>>,
    pub(crate) in_flight: InFlight,
    pub(crate) undelivered: Undelivered,
    pub(crate) pays_in_background: bool,
    pub(crate) recount: Option<Box<dyn Recount>>,
    pub(crate) log: Option<Arc<dyn VoucherLog>>,
    pub(crate) on_top_up: TopUpListener,
    pub(crate) wallet: Option<Box<dyn Wallet>>,
    pub(crate) store: Box<dyn Store>,
    pub(crate) secret: OnceCell<B256>,
    /// The device key that was used last, by its salt.
    pub(crate) device: Mutex<Option<(B256, SigningKey)>>,
}

impl Shared {
    pub(crate) fn endpoint(&self, url: &str) -> Result<Endpoint, Error> {
        let endpoint = self.unvisited(url);
        self.web.check(url).map_err(|cause| endpoint.broken(cause))?;
        Ok(endpoint)
    }

    /// Unchecked, so nothing may be sent to it.
    pub(crate) fn unvisited(&self, url: &str) -> Endpoint {
        Endpoint { http: self.web.http.clone(), url: url.into() }
    }

    /// For a request that no router sends.
    pub(crate) fn send_options(&self) -> SendOptions {
        SendOptions::new(self.log.clone())
    }

    pub(crate) fn wallet(&self) -> Result<&dyn Wallet, Error> {
        self.wallet.as_deref().ok_or(Error::NoWallet)
    }

    pub(crate) fn user(&self) -> Result<Address, Error> {
        self.wallet().map(Wallet::address)
    }

    pub(crate) async fn secret(&self) -> Result<B256, Error> {
        let unlock = || async {
            let purpose = "Unlock the device keys that infertab keeps on this machine".into();
            let message = UnlockDevice { user: self.user()?, purpose };
            let data = TypedData::from_struct(&message, Some(self.chain.domain().eip712()));
            self.wallet()?
                .sign(&data)
                .await?
                .map_or_else(random, |signature| Ok(keccak256(signature.as_bytes())))
        };
        self.secret.get_or_try_init(unlock).await.copied()
    }

    /// Deriving a key takes as long as signing with it.
    pub(crate) fn device_key(&self, secret: B256, salt: B256) -> SigningKey {
        let mut last = self.device.lock().unwrap_or_else(PoisonError::into_inner);
        last.take_if(|(known, _)| *known != salt);
        last.get_or_insert_with(|| (salt, SigningKey::derive(secret, &salt[..]))).1.clone()
    }

    pub(crate) async fn vet(
        &self,
        provider: Address,
        signer: Address,
        endpoint: &Endpoint,
    ) -> Result<(), Error> {
        let Some(vetting) = &self.vetting else { return Ok(()) };
        vetting.vet(self, provider, signer, endpoint).await
    }

    /// The tab with a provider, locked until the entry is dropped.
    pub(crate) async fn tab(&self, provider: Address) -> Result<Box<dyn Entry>, Error> {
        self.entry(provider, "").await
    }

    /// Holds only what waits for the chain: a grant that a contract wallet has been asked to register,
    /// and steps that were signed for a relayer. Take it after the tab.
    pub(crate) async fn proposal(&self, provider: Address) -> Result<Box<dyn Entry>, Error> {
        self.entry(provider, "-0").await
    }

    async fn entry(&self, provider: Address, part: &str) -> Result<Box<dyn Entry>, Error> {
        let (chain, serving) = (self.chain.domain().chain_id(), self.chain.serving());
        let key = format!("{chain}-{serving:x}-{:x}-{provider:x}{part}", self.user()?);
        Ok(self.store.open(&key).await?)
    }

    /// Makes the next header for `provider` read the chain again.
    pub(crate) async fn mark_stale(&self, provider: Address) -> Result<(), Error> {
        self.cards.mark_stale(provider);
        let mut entry = self.tab(provider).await?;
        entry.tab().mark_stale();
        Ok(entry.commit().await?)
    }

    pub(crate) async fn call_ledger(
        &self,
        call: impl SolCall,
        value: Amount,
    ) -> Result<TxHash, Error> {
        self.transact(None, request(self.chain.ledger(), &call, value)).await
    }

    pub(crate) async fn call_serving(&self, call: impl SolCall) -> Result<TxHash, Error> {
        self.call(self.chain.serving(), call).await
    }

    pub(crate) async fn call(&self, to: Address, call: impl SolCall) -> Result<TxHash, Error> {
        self.transact(None, request(to, &call, Amount::ZERO)).await
    }

    /// Waits for an earlier top-up of a sub-account, whichever process sent it. True if what was
    /// read of the chain before may be out of date.
    pub(crate) async fn await_top_up(
        &self,
        serving: Address,
        provider: Address,
    ) -> Result<bool, Error> {
        let mut turn = self.wallet_turn().await?;
        let mut sending = self.chain.rpc().sending(self.wallet()?, &mut turn);
        Ok(sending.catch_up(Intent::top_up(serving, provider)).await?)
    }

    /// Its amount must rest on a reading that [`await_top_up`](Self::await_top_up) has let stand.
    pub(crate) async fn top_up(&self, call: transferCall) -> Result<TxHash, Error> {
        let intent = Intent::top_up(call.serving, call.provider);
        let sent = self.transact(Some(intent), request(self.chain.ledger(), &call, Amount::ZERO));
        sent.await.inspect(|_| self.announce(&call))
    }

    pub(crate) fn announce(&self, call: &transferCall) {
        self.on_top_up.tell(call.provider, Amount::from_units(call.amount), Amount::ZERO);
    }

    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub(crate) async fn transact(
        &self,
        intent: Option<Intent>,
        request: TransactionRequest,
    ) -> Result<TxHash, Error> {
        let (mut turn, intent) =
            (self.wallet_turn().await?, intent.unwrap_or(Intent::of(&request)));
        let mut sending = self.chain.rpc().sending(self.wallet()?, &mut turn);
        match sending.transact(intent, request).await {
            Err(ChainError::InsufficientFunds(_)) if self.chain.token().is_some() => {
                Err(self.needs_gas())
            }
            sent => Ok(sent?.transaction_hash),
        }
    }

    /// Whether the wallet can pay for this much gas.
    pub(crate) async fn has_gas(&self, gas: u64) -> Result<bool, Error> {
        let held = self.chain.rpc().balance(self.user()?).await?;
        Ok(!held.is_zero() && held >= Amount::from_units(self.chain.rpc().fees().await?.most) * gas)
    }

    pub(crate) fn needs_gas(&self) -> Error {
        let coin = self.chain.gas_currency().to_string();
        self.user().map_or_else(|error| error, |wallet| Error::NeedsGas { wallet, coin })
    }

    pub(crate) async fn wallet_turn(&self) -> Result<WalletTurn<'_>, Error> {
        Ok(WalletTurn::take(&*self.store, self.chain.rpc(), self.user()?).await?)
    }
}

pub(crate) fn random() -> Result<B256, Error> {
    let mut bytes = B256::ZERO;
    getrandom::fill(&mut bytes.0).map_err(Error::Randomness)?;
    Ok(bytes)
}
