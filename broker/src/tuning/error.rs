use std::{io, path::PathBuf};

use infertab_bindings::ChainError;
use infertab_protocol::{
    Address, Amount,
    tuning::{Feature, JobId, Stage, dataset::DatasetError},
};

use crate::Error;

/// Why a fine-tuning call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum TuningError {
    #[error(transparent)]
    Broker(#[from] Error),
    #[error("the dataset cannot be used: {0}")]
    Dataset(#[from] DatasetError),
    #[error("the service does not tune `{0}`. `infertab finetune services` lists its models")]
    NoModel(String),
    #[error("this provider {}. `infertab finetune services` lists the others", lack(*.0))]
    Unsupported(Feature),
    #[error("the provider's word does not hold, and nothing was paid: {0}")]
    Implausible(String),
    #[error(
        "this job costs {fee} coins, and the limit for one job is {limit} coins. Raise the limit to go on"
    )]
    TooDear { fee: Amount, limit: Amount },
    #[error(
        "this wallet does not sign the same message the same way twice, so it could never recover the key to its model. Use an ordinary key or hardware wallet"
    )]
    UnsuitableWallet,
    #[error(
        "{provider} has changed its signer from {acknowledged} to {current}. If you still trust it, run `infertab finetune trust --provider {provider}`"
    )]
    SignerChanged { provider: Address, acknowledged: Address, current: Address },
    #[error("this wallet has no job {0}. `infertab finetune list` shows its jobs")]
    NoJob(JobId),
    #[error("{id} is {stage}. {}", advice(*.stage))]
    Stage { id: JobId, stage: Stage },
    #[error(
        "{0} no longer lists a fine-tuning service, so it cannot be reached. A job that it leaves overdue can be closed with `infertab finetune refund`"
    )]
    Unlisted(Address),
    #[error("the delivered model has {0} bytes, which is past the limit")]
    TooLarge(u64),
    #[error(
        "this is not the model that the provider delivered on chain, so it was not acknowledged. Download it again"
    )]
    WrongModel,
    #[error("the model cannot be decrypted: {0}")]
    Undecryptable(String),
    #[error("{} already exists, and was left as it is. Move it away, or choose another path", .0.display())]
    Exists(PathBuf),
    #[error("cannot use {} ({cause})", .path.display())]
    File { path: PathBuf, cause: io::Error },
}

fn lack(feature: Feature) -> &'static str {
    match feature {
        Feature::Tools => "does not train on tools and tool calls",
        Feature::Storage => "does not use 0G Storage",
        _ => "lacks what the job needs",
    }
}

fn advice(stage: Stage) -> &'static str {
    match stage {
        Stage::None | Stage::Running => "Its model is not delivered yet",
        Stage::Delivered => "Download its model and acknowledge it",
        Stage::Acknowledged | Stage::Paid => "Its model can be decrypted",
        Stage::Refunded | Stage::Withdrawn => "Its whole fee is back in your ledger",
        Stage::Abandoned => {
            "It was not acknowledged in time. All but the provider's share is back in your ledger"
        }
    }
}

impl TuningError {
    /// A stable name for the kind of error.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Broker(error) => error.code(),
            Self::Dataset(_) => "invalid_dataset",
            Self::Unsupported(_) => "unsupported",
            Self::NoModel(_) => "model_not_found",
            Self::Implausible(_) | Self::WrongModel | Self::Undecryptable(_) => {
                "verification_failed"
            }
            Self::TooDear { .. } => "over_budget",
            Self::UnsuitableWallet => "unsuitable_wallet",
            Self::SignerChanged { .. } => "signer_changed",
            Self::NoJob(_) => "no_job",
            Self::Stage { .. } => "wrong_stage",
            Self::Unlisted(_) => "provider_unreachable",
            Self::TooLarge(_) => "too_large",
            Self::Exists(_) | Self::File { .. } => "file",
        }
    }
}

impl From<ChainError> for TuningError {
    fn from(error: ChainError) -> Self {
        Self::Broker(error.into())
    }
}
