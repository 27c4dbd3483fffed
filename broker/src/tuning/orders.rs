//! From a price to a job whose fee is locked.

use std::time::Duration;

use alloy::primitives::TxHash;
use infertab_bindings::abi::{FineTuningServing, Ledger};
use infertab_protocol::{
    Address, Amount, Fault, FaultCode, keccak256,
    text::one_line,
    tuning::{
        Count, DatasetFile, Estimate, EstimateRequest, JobId, Model, ORDER_HEADER, Order,
        Parameters, SignedOrder, Stage,
    },
};
use serde::{Serialize, de::IgnoredAny};
use serde_json::json;

use super::{FineTuning, Seller, TuningError, seller::ATTEMPTS};
use crate::{
    Error,
    lag::Lag,
    shared::random,
    web::{Method, RequestBuilder},
};

/// How long a provider usually gets to deliver.
pub const DEFAULT_DEADLINE: Duration = Duration::from_secs(24 * 3600);
/// How long a signed order can wait for its provider, in seconds.
const ACCEPT_WITHIN: u64 = 900;
/// For setting a fee aside, and for acknowledging the model.
const JOB_GAS: u64 = 350_000;

/// The exact price of one job, checked against the listing.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Price {
    /// What the job costs.
    pub fee: Amount,
    /// The dataset's tokens, as the provider counts them.
    #[serde(flatten)]
    pub count: Count,
    /// Whether the provider says that it can serve the adapter afterwards.
    pub deployable: bool,
    /// The dataset.
    pub file: DatasetFile,
    /// The base model.
    pub model: Model,
    /// The training parameters.
    pub parameters: Parameters,
}

impl Seller {
    /// What a job would cost. It moves no money.
    pub async fn price(
        &self,
        file: &DatasetFile,
        model: &str,
        parameters: Parameters,
    ) -> Result<Price, TuningError> {
        let offer = &self.service.offer;
        let model =
            offer.model(model).ok_or_else(|| TuningError::NoModel(one_line(model)))?.clone();
        let request = EstimateRequest { file: file.id, model: model.name.clone(), parameters };
        let Estimate { count, fee, deployable } =
            self.ask(Method::POST, "estimate", |call| call.json(&request)).await?;
        let most = file
            .summary
            .most_tokens
            .min(file.summary.examples.saturating_mul(parameters.max_length.into()));
        if count.tokens > most {
            let reason =
                format!("it counts {} tokens, and the dataset can be at most {most}", count.tokens);
            return Err(TuningError::Implausible(reason));
        }
        let listed = offer.fee(count.tokens, parameters.num_train_epochs);
        if fee != listed {
            return Err(TuningError::Implausible(format!(
                "it asks {fee} coins, and its listed price makes {listed} coins"
            )));
        }
        Ok(Price { fee, count, deployable, file: file.clone(), model, parameters })
    }

    /// Has the wallet sign for a job that must be delivered `within` some time. It sends nothing.
    pub async fn order(&self, price: &Price, within: Duration) -> Result<SignedOrder, TuningError> {
        let (shared, service) = (&self.tuning.0, &self.service);
        if price.fee > shared.budget.per_job {
            return Err(TuningError::TooDear { fee: price.fee, limit: shared.budget.per_job });
        }
        self.tuning.check_gas().await?;
        self.vet().await?;
        self.free_funds().await?;
        let encryption_key = self.tuning.recoverable_model_key().await?.public();
        let (now, parameters) = (self.tuning.now().await?, price.parameters.to_json());
        let message = Order {
            user: shared.user()?,
            provider: service.provider,
            signer: service.signer,
            service: service.offer.name.clone(),
            fee: price.fee,
            dataset: price.file.content(),
            model: price.model.root,
            parameters: keccak256(&parameters),
            accept_by: now + ACCEPT_WITHIN,
            // JavaScript wallets read it as a number.
            deadline: now + within.as_secs().min(u32::MAX.into()),
            share: service.offer.share,
            collect_time: service.offer.collect_time,
            encryption_key,
            nonce: random()?,
        };
        let signature = self.tuning.sign(&message.typed()).await?.into();
        Ok(SignedOrder { message, signature, parameters })
    }

    /// Sets the fee aside and has the provider accept the order. If it does not, the order is
    /// withdrawn and the fee comes back. Calling it again with the same order never pays twice.
    pub async fn place(&self, order: &SignedOrder) -> Result<JobId, TuningError> {
        let (id, chain) = (order.message.id(), &self.tuning.0.chain);
        let (mut attempt, mut lag) = (1, Lag::default());
        let refusal = loop {
            self.tuning.0.await_top_up(chain.tuning(), self.service.provider).await?;
            match chain.job(id).await?.stage {
                Stage::None => {}
                stage @ Stage::Withdrawn => return Err(TuningError::Stage { id, stage }),
                _ => return Ok(id),
            }
            let short = order.message.fee - self.free_funds().await?;
            if let Some(call) = self.setting_aside(short).await? {
                self.probe().await?;
                self.tuning.0.top_up(call).await?;
            }
            let submit =
                |call: RequestBuilder| call.header(ORDER_HEADER, order.encode()).json(&json!({}));
            match self.ask::<IgnoredAny>(Method::POST, "task", submit).await {
                // The provider's node lacks the fee, or another of the user's jobs took it.
                Err(TuningError::Broker(Error::Refused(Fault {
                    code: FaultCode::InsufficientBalance | FaultCode::SignerNotAcknowledged,
                    ..
                }))) if attempt < ATTEMPTS => {
                    attempt += u32::from(!lag.wait_after_write(chain.rpc()).await);
                }
                Err(error) => break error,
                Ok(_) => {
                    while chain.job(id).await?.stage == Stage::None && lag.wait().await {}
                    break TuningError::Implausible(
                        "it says that it has taken the job, and the chain does not".into(),
                    );
                }
            }
        };
        // Only the chain says whether the order was taken, whatever the provider answered.
        if chain.job(id).await?.stage != Stage::None {
            return Ok(id);
        }
        match self.tuning.withdraw(&order.message).await {
            Ok(_) => Err(refusal),
            Err(_) if chain.job(id).await?.stage.is_open() => Ok(id),
            Err(error) => Err(error),
        }
    }

    /// Sets the fee aside, and returns the header with which any OpenAI client creates the job.
    /// If that never happens, [`FineTuning::reclaim`] brings the fee back.
    pub async fn request_headers(
        &self,
        order: &SignedOrder,
    ) -> Result<[(&'static str, String); 1], TuningError> {
        if let Some(call) = self.setting_aside(order.message.fee).await? {
            self.probe().await?;
            self.tuning.0.call_ledger(call.clone(), Amount::ZERO).await?;
            self.tuning.0.announce(&call);
        }
        Ok([(ORDER_HEADER, order.encode())])
    }

    /// An order can be placed long after its price was given, so the provider may have gone.
    async fn probe(&self) -> Result<(), TuningError> {
        self.ask::<IgnoredAny>(Method::GET, "files", |call| call).await.map(drop)
    }

    /// What is set aside with this provider, unless its signer has changed.
    async fn free_funds(&self) -> Result<Amount, TuningError> {
        let (provider, current) = (self.service.provider, self.service.signer);
        let account = self.tuning.0.chain.tuning_account(self.tuning.0.user()?, provider).await?;
        match account.acknowledged_signer {
            Some(acknowledged) if acknowledged != current => {
                Err(TuningError::SignerChanged { provider, acknowledged, current })
            }
            _ => Ok(account.free),
        }
    }

    /// A provider's first signer is acknowledged in the same transaction.
    async fn setting_aside(
        &self,
        amount: Amount,
    ) -> Result<Option<Ledger::transferCall>, TuningError> {
        let (shared, provider) = (&self.tuning.0, self.service.provider);
        let first = shared
            .chain
            .tuning_account(shared.user()?, provider)
            .await?
            .acknowledged_signer
            .is_none();
        let (serving, signer) =
            (shared.chain.tuning(), if first { self.service.signer } else { Address::ZERO });
        let call = Ledger::transferCall { serving, provider, amount: amount.units(), signer };
        Ok((first || !amount.is_zero()).then_some(call))
    }
}

impl FineTuning {
    /// Fails on a token ledger unless the wallet has the gas for a job, since none of its steps is
    /// relayed. [`Seller::order`] does this before anything is signed.
    pub async fn check_gas(&self) -> Result<(), Error> {
        let is_short = self.0.chain.token().is_some() && !self.0.has_gas(JOB_GAS).await?;
        if is_short { Err(self.0.needs_gas()) } else { Ok(()) }
    }

    /// Voids an order that was not accepted, and takes back what was set aside for it.
    pub async fn withdraw(&self, order: &Order) -> Result<TxHash, TuningError> {
        self.call(FineTuningServing::withdrawOrderCall { order: order.into() }).await
    }

    /// Moves what is set aside with `provider`, and locked by no job, back to the ledger at once.
    pub async fn reclaim(&self, provider: Address) -> Result<Amount, TuningError> {
        let free = self.0.chain.tuning_account(self.0.user()?, provider).await?.free;
        if !free.is_zero() {
            let most = alloy::primitives::U256::from(free.units());
            self.call(FineTuningServing::reclaimCall { provider, most }).await?;
        }
        Ok(free)
    }
}
