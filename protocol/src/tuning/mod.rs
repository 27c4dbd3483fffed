//! Fine-tuning.
//!
//! A wallet signs an [`Order`] for a [`dataset`] and [`Parameters`]. The provider delivers the
//! adapter as a [`sealed`] [`archive`], and releases its secret once the customer holds it.

mod access;
pub mod archive;
pub mod dataset;
mod offer;
mod order;
mod parameters;
pub mod sealed;
mod task;

pub use access::{Access, MAX_ACCESS_LIFETIME, SignedAccess};
pub use offer::{Model, Offer, Quota, Service};
pub use order::{
    ADAPTER_PREFIX, JobId, JobIdError, ORDER_HEADER, Order, SignedOrder, Stage, delivery_hash,
    release_hash,
};
pub use parameters::{ParameterError, Parameters};
pub use task::{
    Count, DatasetFile, Estimate, EstimateRequest, Event, Feature, FileId, Import, Missing, PART,
    Progress, Status, Step, Transfer,
};
