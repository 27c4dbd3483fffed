//! Gathering evidence of which model answers, for `infertab-audit` to replay.
//!
//! A router with an [`EvidenceFolder`] asks for logprobs and a seed on every request that can carry
//! them, hides them from a caller that did not ask, and keeps some answers **with their prompts**.

mod asking;
mod folder;
mod verdicts;

pub(crate) use asking::Hidden;
pub use asking::{is_replayable, with_logprobs};
pub use folder::EvidenceFolder;
pub use verdicts::{Audited, ModelVerdict};
