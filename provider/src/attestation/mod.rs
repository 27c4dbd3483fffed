//! Quotes from the TEE that a provider runs in.

pub(crate) mod agent;
pub(crate) mod pccs;
