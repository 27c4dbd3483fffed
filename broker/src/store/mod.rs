//! Where a broker keeps its [`Tab`]s. A tab holds no key, and losing one costs only a new grant.

#[cfg(not(target_arch = "wasm32"))]
pub(crate) mod disk;
#[cfg(not(target_arch = "wasm32"))]
mod file;
mod memory;
mod wallet;

#[cfg(not(target_arch = "wasm32"))]
pub use file::FileStore;
use infertab_bindings::platform::Shareable;
pub use memory::MemoryStore;
pub use wallet::WalletTurn;

use serde::Deserialize;

pub use crate::tab::Tab;
use crate::tab::VERSION;

/// All that a tab's file holds once the tab is in the journal. A release that knows only files takes
/// it for a later format, and stops.
pub(crate) const MOVED: &str = r#"{"version":2,"movedTo":"journal"}"#;

/// A store cannot be read or written. The text says where, why, and what to do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);

/// Tabs by key, each with a lock.
#[cfg_attr(not(target_arch = "wasm32"), async_trait::async_trait)]
#[cfg_attr(target_arch = "wasm32", async_trait::async_trait(?Send))]
pub trait Store: Shareable {
    /// Waits until nobody else holds `key`, in any process, then loads its tab or a default one.
    /// A key is made of hex digits and hyphens.
    async fn open(&self, key: &str) -> Result<Box<dyn Entry>, StoreError>;

    /// The same for the entry of a wallet's own transactions, which a store may keep apart.
    async fn open_wallet(&self, key: &str) -> Result<Box<dyn Entry>, StoreError> {
        self.open(key).await
    }
}

/// One tab, locked until this is dropped.
#[cfg_attr(not(target_arch = "wasm32"), async_trait::async_trait)]
#[cfg_attr(target_arch = "wasm32", async_trait::async_trait(?Send))]
pub trait Entry: Shareable {
    /// The tab.
    fn tab(&mut self) -> &mut Tab;

    /// Stores the tab, whole or not at all.
    async fn save(&mut self) -> Result<(), StoreError>;

    /// Saves and unlocks. A store that keeps its writes in order may unlock first, so that the
    /// next holder's write shares this one's wait for the disk.
    async fn commit(mut self: Box<Self>) -> Result<(), StoreError> {
        self.save().await
    }

    #[cfg(feature = "routing")]
    #[doc(hidden)]
    fn alongside(&mut self) -> Option<&mut crate::journal::Alongside> {
        None
    }
}

impl Tab {
    /// The tab as a store keeps it.
    pub fn to_json(&self) -> Result<String, StoreError> {
        serde_json::to_string(self).map_err(|error| StoreError(error.to_string()))
    }

    /// Reads a stored tab. `name` says in an error where it is.
    pub fn from_json(json: &[u8], name: &str) -> Result<Self, StoreError> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let damaged = |error| {
            StoreError(format!(
                "{name} is damaged ({error}). Move it away: it holds no money, and a new grant replaces it"
            ))
        };
        match serde_json::from_slice::<Versioned>(json).map_err(damaged)?.version {
            VERSION => serde_json::from_slice(json).map_err(damaged),
            _ if json == MOVED.as_bytes() => Err(StoreError(format!(
                "the tab of {name} has moved into the journal. Use the journal's store, or a folder of this store's own"
            ))),
            other => Err(StoreError(format!(
                "{name} has format {other}, and this infertab reads format {VERSION}. Upgrade infertab"
            ))),
        }
    }
}
