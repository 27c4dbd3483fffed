//! The seller's money on 0G: its listing, its stake and its settlements.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use alloy::{
    primitives::U256,
    signers::{SignerSync, local::PrivateKeySigner},
    sol_types::SolCall,
    sol_types::{SolStruct, eip712_domain},
};
use infertab_bindings::{Wallet, abi::amount, request};
use infertab_protocol::{Address, Amount, SigningKey, keccak256};
use infertab_provider::{MarketBook, Sales};
use serde_json::json;

use super::{
    Config,
    account::{Account, Answered, Batch, Prospect},
};
use crate::{
    Chain, Error, Kind, MARKET,
    abi::{Inference, TEESettlement},
    chain::units,
    service::TEE,
};

/// The most that the contract takes in one call.
const BATCH: usize = 50;
/// The statuses of a settlement that was paid in full, or as far as the balance went.
const PAID: [u8; 2] = [0, 1];
/// A transaction that settles one customer, rounded up.
const SETTLEMENT_GAS: u64 = 200_000;
/// How often in a lock time the sub-accounts of small debts are read for a refund.
const REVIEWS: u64 = 8;

/// A provider's book and listing on 0G. Any number of processes may have it open.
pub struct SellerBook {
    pub(super) chain: Chain,
    pub(super) records: MarketBook<Account, Answered>,
    pub(super) config: Config,
    own: infertab_provider::Accounts,
    /// When the sub-accounts of small debts were last read.
    reviewed_at: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Round {
    /// What is worth its gas, or about to be refunded.
    Routine,
    /// There may be no later one, as when the gateway stops or its listing changes.
    Last,
}

/// What a round of settlements brought in.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Settled {
    /// It went straight to the provider's wallet.
    pub(super) amount: Amount,
    /// How many customers the contract refused, or would. They are tried again.
    pub(super) refused: usize,
}

/// The key that signs answers and settlements. It is as well kept as the provider's own signer.
pub(super) fn signer_from(own: &SigningKey) -> PrivateKeySigner {
    let secrets =
        std::iter::successors(Some(own.secret_for(b"0G signer")), |secret| Some(keccak256(secret)));
    secrets
        .filter_map(|secret| PrivateKeySigner::from_bytes(&secret).ok())
        .next()
        .expect("the secrets never end")
}

impl SellerBook {
    /// Opens the part of a provider's book that is about 0G.
    pub async fn open(own: &infertab_provider::Accounts, config: Config) -> Result<Self, Error> {
        let rpc = config.rpc(own.chain().rpc()).await?;
        let chain = Chain::on(rpc, &config.network).await?;
        // Fees from one deployment must never be settled on another.
        let deployment = format!("{} on chain {}", config.network.inference, chain.rpc.chain_id());
        let pin = own.market_book::<String, Answered>("0g deployment");
        let (book, known) = (own.market_book::<Account, Answered>(MARKET), pin.account("").await?);
        if known != deployment {
            if book.accounts().await?.iter().any(|(_, account)| !account.owed.is_zero()) {
                return Err(Error::Request(format!(
                    "the book has unsettled fees from {known}. Settle those, or run `infertab provider leave-zerog`, before you change `network`"
                )));
            }
            for (user, _) in book.accounts().await? {
                book.update(&user, "", |account, _| account.write_off()).await?;
            }
            pin.update("", "", |known, _| *known = deployment).await?;
        }
        Ok(Self { chain, records: book, config, own: own.clone(), reviewed_at: AtomicU64::new(0) })
    }

    /// The fees that are not settled yet.
    pub async fn unsettled(&self) -> Result<Amount, Error> {
        Ok(self.records.accounts().await?.iter().map(|(_, account)| account.owed).sum())
    }

    /// Removes the service from 0G, which returns the stake. It refuses while there are fees that
    /// a gateway would settle.
    pub async fn leave(&self, wallet: &dyn Wallet) -> Result<(), Error> {
        let due = self.due(wallet.address(), Round::Last).await?;
        if !due.is_empty() {
            let owed = self.unsettled().await?;
            return Err(Error::Request(format!(
                "{owed} of fees are unsettled, and would be lost. A gateway settles them when it starts and when it stops"
            )));
        }
        self.change_listing(wallet, Inference::removeServiceCall {}, Amount::ZERO).await?;
        // Nothing can settle the rest now, and it must not keep the book from another network.
        for (user, _) in self.records.accounts().await? {
            self.records.update(&user, "", |account, _| account.write_off()).await?;
        }
        Ok(())
    }

    /// Brings the listing in line with the config. Returns whether 0G has acknowledged its signer.
    pub(super) async fn list(
        &self,
        wallet: &dyn Wallet,
        sales: &Sales,
        signer: Address,
    ) -> Result<bool, Error> {
        let (prices, offer) = (self.config.prices(), sales.offer(&self.config.service));
        let params = Inference::ServiceParams {
            serviceType: offer.map(|offer| offer.service_type.clone()).unwrap_or_default(),
            url: format!("{}{}", sales.public_url(), super::door::BASE),
            model: offer.map(|offer| offer.model.clone()).unwrap_or_default(),
            verifiability: if sales.has_tee() { TEE } else { "" }.into(),
            inputPrice: units(prices.input),
            outputPrice: units(prices.output),
            additionalInfo: json!({"ProviderType": "decentralized", "TargetSeparated": false, "TEEVerifier": "dstack"}).to_string(),
            teeSignerAddress: signer,
        };
        let stake = match self.chain.service(wallet.address()).await {
            Ok(old)
                if (&old.url, &old.model, &old.verifiability, old.prices, old.signer)
                    == (&params.url, &params.model, &params.verifiability, prices, signer)
                    && old.service_type == params.serviceType =>
            {
                return Ok(old.acknowledged);
            }
            Ok(_) => Amount::ZERO,
            Err(Error::NoService(_)) => self.config.stake.map_or(Amount::ZERO, |stake| stake.0),
            Err(error) => return Err(error),
        };
        self.change_listing(wallet, Inference::addOrUpdateServiceCall { params }, stake).await?;
        Ok(self.chain.service(wallet.address()).await?.acknowledged)
    }

    /// A call that would revert is not sent, and its reason is in 0G's own terms.
    async fn change_listing<C: SolCall>(
        &self,
        wallet: &dyn Wallet,
        call: C,
        stake: Amount,
    ) -> Result<(), Error> {
        let request = request(self.chain.network.inference, &call, stake);
        self.chain.simulate::<C>(request.clone().from(wallet.address())).await?;
        Ok(self.chain.rpc.transact(wallet, request).await.map(drop)?)
    }

    /// The settlements that `round` should send.
    async fn due(&self, provider: Address, round: Round) -> Result<Vec<(Address, Batch)>, Error> {
        let (mut debtors, mut due) = (self.records.accounts().await?, Vec::new());
        debtors.retain(|(_, account)| !account.owed.is_zero());
        if debtors.is_empty() {
            return Ok(due);
        }
        let is_last = round == Round::Last;
        let gas_cost = self.own.gas_price(&self.chain.rpc).await? * SETTLEMENT_GAS;
        let lock_time = self.chain.lock_time(Kind::Inference).await?;
        let chain_time = self.chain.rpc.head().await?.timestamp;
        let now = self.own.now().max(chain_time);
        let reviewing = is_last || now >= self.reviewed_at.load(Relaxed) + lock_time / REVIEWS;
        debtors.retain(|(_, account)| reviewing || account.owed >= gas_cost);
        for (name, _) in debtors {
            let Ok(user) = name.parse() else { continue };
            let Some(account) = self.chain.account(user, provider).await? else {
                let is_gone =
                    self.records.update(&name, "", move |account, _| account.miss(chain_time));
                if is_gone.await? {
                    tracing::warn!(%user, "a sub-account on 0G is gone, so its fees are written off");
                }
                continue;
            };
            let refunds = account.refunds.iter().take(account.validRefundsLength.saturating_to());
            let asked = refunds.map(|refund| refund.createdAt.saturating_to::<u64>()).min();
            let prospect = Prospect {
                nonce: account.nonce.saturating_to(),
                // The contract pays nothing from a sub-account that has taken its consent back.
                balance: amount(account.balance) * account.acknowledged.into(),
                least: self.config.least() * (!is_last && account.pendingRefund.is_zero()).into(),
                gas_cost,
                // Rounds can be a quarter of the lock time apart, which leaves another quarter.
                last_chance: is_last
                    || asked.is_some_and(|asked| now >= asked.saturating_add(lock_time / 2)),
            };
            let batch = self.records.update(&name, "", move |account, _| account.batch(prospect));
            due.extend(batch.await?.map(|batch| (user, batch)));
        }
        if reviewing {
            self.reviewed_at.store(now, Relaxed);
        }
        Ok(due)
    }

    pub(super) async fn settle(
        &self,
        wallet: &dyn Wallet,
        signer: &PrivateKeySigner,
        round: Round,
    ) -> Result<Settled, Error> {
        let (provider, contract) = (wallet.address(), self.chain.network.inference);
        let (due, mut report) = (self.due(provider, round).await?, Settled::default());
        if due.is_empty() {
            return Ok(report);
        }
        // The contract would take the gas and refuse every row, round after round.
        let service = self.chain.service(provider).await?;
        if !service.acknowledged || service.signer != signer.address() {
            return Ok(Settled { refused: due.len(), ..report });
        }
        for due in due.chunks(BATCH) {
            let settlements =
                due.iter().map(|(user, batch)| self.sign(signer, provider, *user, batch)).collect();
            let mined = self
                .own
                .send(
                    &self.chain.rpc,
                    wallet,
                    contract,
                    Inference::settleFeesWithTEECall { settlements },
                )
                .await?;
            for result in mined.events::<Inference::TEESettlementResult>(contract) {
                match due
                    .iter()
                    .find(|(user, _)| *user == result.user && PAID.contains(&result.status))
                {
                    Some(&(user, batch)) => {
                        self.records
                            .update(&user.to_string(), "", move |account, _| {
                                account.conclude(batch.nonce)
                            })
                            .await?;
                        report.amount += batch.fee - amount(result.unsettledAmount);
                    }
                    None => report.refused += 1,
                }
            }
        }
        Ok(report)
    }

    fn sign(
        &self,
        signer: &PrivateKeySigner,
        provider: Address,
        user: Address,
        batch: &Batch,
    ) -> Inference::Settlement {
        let domain = eip712_domain! { name: "0G Inference Serving", version: "1", chain_id: self.chain.rpc.chain_id(), verifying_contract: self.chain.network.inference, };
        let message = TEESettlement {
            requestsHash: batch.requests,
            nonce: U256::from(batch.nonce),
            provider,
            user,
            totalFee: units(batch.fee),
        };
        let signature = signer
            .sign_hash_sync(&message.eip712_signing_hash(&domain))
            .expect("a key in memory can always sign");
        Inference::Settlement {
            user,
            provider,
            totalFee: message.totalFee,
            requestsHash: message.requestsHash,
            nonce: message.nonce,
            signature: signature.as_bytes().into(),
        }
    }
}
