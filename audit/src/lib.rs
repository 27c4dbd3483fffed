//! Checks which model answered, with no secure hardware, by replaying answers on a [`Reference`]
//! engine that the customer trusts. What it finds is statistical, and never proof.
//!
//! A router gathers [`Evidence`](infertab_protocol::Evidence). [`Reference::score`] replays one
//! answer, [`Limits`] come from the scores of honest runs, and a [`Finding`] weighs many.
//!
//! ```no_run
//! use infertab_audit::{Finding, Limits, Reference};
//! use infertab_broker::evidence::EvidenceFolder;
//! use infertab_protocol::Evidence;
//!
//! # async fn run(limits: Limits) -> Result<(), Box<dyn std::error::Error>> {
//! let reference = Reference::connect(&"http://127.0.0.1:8000".parse()?, None, &limits.model).await?;
//! limits.check(&reference).await?;
//! for files in EvidenceFolder::new("evidence").files() {
//!     let mut scores = Vec::new();
//!     for file in files {
//!         let evidence = Evidence::parse(&std::fs::read_to_string(file)?)?;
//!         scores.push(reference.score(&evidence).await?);
//!     }
//!     println!("{}", Finding::of(&scores, Some(&limits)).verdict);
//! }
//! # Ok(())
//! # }
//! ```

mod engine;
mod error;
mod finding;
mod limits;
mod reference;
mod replay;
mod sampling;
mod scores;
mod tokens;

pub use engine::Engine;
pub use error::Error;
pub use finding::{Finding, Tally};
pub use limits::{Limit, Limits};
pub use reference::Reference;
pub use scores::{Kind, Scores, Sum};
