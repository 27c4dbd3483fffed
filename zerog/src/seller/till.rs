//! The seller's money on 0G: its listing, its stake and its settlements.

use alloy::{
    primitives::U256,
    signers::{SignerSync, local::PrivateKeySigner},
    sol_types::{SolStruct, eip712_domain},
};
use infertab_bindings::{Rpc, Wallet, abi::amount};
use infertab_protocol::{Address, Amount, SigningKey, keccak256};
use infertab_provider::{Counter, GuestBook};
use serde_json::json;

use super::{
    Config,
    account::{Account, Answered, Batch},
};
use crate::{
    Chain, Error, MARKET,
    abi::{Inference, TEESettlement},
    chain::units,
    service::TEE,
};

/// The most that the contract takes in one call.
const BATCH: usize = 50;
/// The statuses of a settlement that was paid in full, or as far as the balance went.
const PAID: [u8; 2] = [0, 1];

/// A provider's book and listing on 0G. Any number of processes may have it open.
pub struct Till {
    pub(super) chain: Chain,
    pub(super) book: GuestBook<Account, Answered>,
    pub(super) config: Config,
    own: infertab_provider::Till,
}

/// What a round of settlements brought in.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Settled {
    /// It went straight to the provider's wallet.
    pub(super) amount: Amount,
    /// How many customers the contract refused. They are tried again.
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

impl Till {
    /// Opens the part of a provider's book that is about 0G.
    pub async fn open(own: &infertab_provider::Till, config: Config) -> Result<Self, Error> {
        let rpc = config.rpc(own.chain().rpc()).await?;
        let chain = Chain::on(rpc, &config.network).await?;
        // Fees from one deployment must never be settled on another.
        let deployment = format!("{} on chain {}", config.network.inference, chain.rpc.chain_id());
        let pin = own.guests::<String, Answered>("0g deployment");
        let (book, known) = (own.guests::<Account, Answered>(MARKET), pin.account("").await?);
        if known != deployment {
            if book.accounts().await?.iter().any(|(_, account)| !account.owed.is_zero()) {
                return Err(Error::Request(format!(
                    "the book has unsettled fees from {known}. Settle those before you change `network`"
                )));
            }
            for (user, _) in book.accounts().await? {
                book.update(&user, "", |account, _| account.write_off()).await?;
            }
            pin.update("", "", |known, _| *known = deployment).await?;
        }
        Ok(Self { chain, book, config, own: own.clone() })
    }

    /// The fees that are not settled yet.
    pub async fn unsettled(&self) -> Result<Amount, Error> {
        Ok(self.book.accounts().await?.iter().map(|(_, account)| account.owed).sum())
    }

    /// Removes the service from 0G, which returns the stake. It refuses while fees are unsettled.
    pub async fn leave(&self, wallet: &dyn Wallet) -> Result<(), Error> {
        match self.unsettled().await? {
            Amount::ZERO => {
                self.chain
                    .send(
                        wallet,
                        self.chain.network.inference,
                        Inference::removeServiceCall {},
                        Amount::ZERO,
                    )
                    .await
            }
            owed => Err(Error::Request(format!(
                "{owed} of fees are unsettled, and would be lost. A gateway settles all fees when it starts and when it stops"
            ))),
        }
    }

    /// Brings the listing in line with the config. Returns whether 0G has acknowledged its signer.
    pub(super) async fn list(
        &self,
        wallet: &dyn Wallet,
        counter: &Counter,
        signer: Address,
    ) -> Result<bool, Error> {
        let prices = self.config.prices();
        let params = Inference::ServiceParams {
            serviceType: "chatbot".into(),
            url: format!("{}{}", counter.public_url(), super::door::BASE),
            model: counter.offer(&self.config.service).map(|offer| offer.model.clone()).unwrap_or_default(),
            verifiability: if counter.has_tee() { TEE } else { "" }.into(),
            inputPrice: units(prices.input),
            outputPrice: units(prices.output),
            additionalInfo: json!({"ProviderType": "decentralized", "TargetSeparated": false, "TEEVerifier": "dstack"}).to_string(),
            teeSignerAddress: signer,
        };
        let stake = match self.chain.service(wallet.address()).await {
            Ok(old)
                if (&old.url, &old.model, &old.verifiability, old.prices, old.signer)
                    == (&params.url, &params.model, &params.verifiability, prices, signer) =>
            {
                return Ok(old.acknowledged);
            }
            Ok(_) => Amount::ZERO,
            Err(Error::NoService(_)) => self.config.stake.map_or(Amount::ZERO, |stake| stake.0),
            Err(error) => return Err(error),
        };
        self.chain
            .send(
                wallet,
                self.chain.network.inference,
                Inference::addOrUpdateServiceCall { params },
                stake,
            )
            .await?;
        Ok(self.chain.service(wallet.address()).await?.acknowledged)
    }

    /// Settles what each customer owes, if that is at least `least` or the customer is retrieving.
    pub(super) async fn settle(
        &self,
        wallet: &dyn Wallet,
        signer: &PrivateKeySigner,
        least: Amount,
    ) -> Result<Settled, Error> {
        let (provider, contract) = (wallet.address(), self.chain.network.inference);
        let (mut due, mut report) = (Vec::new(), Settled::default());
        for (name, _) in
            self.book.accounts().await?.into_iter().filter(|(_, account)| !account.owed.is_zero())
        {
            let Ok(user) = name.parse() else { continue };
            let Some(account) = self.chain.account(user, provider).await? else {
                tracing::warn!(%user, "a sub-account on 0G is gone, so its fees are written off");
                self.book.update(&name, "", |account, _| account.write_off()).await?;
                continue;
            };
            let (nonce, least) = (
                account.nonce.saturating_to(),
                if account.pendingRefund.is_zero() { least } else { Amount::ZERO },
            );
            due.extend(
                self.book
                    .update(&name, "", move |account, _| account.batch(nonce, least))
                    .await?
                    .map(|batch| (user, batch)),
            );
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
                        self.book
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
