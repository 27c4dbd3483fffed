use std::{collections::HashMap, sync::Arc};

use tokio::sync::{Mutex, OwnedMutexGuard};

use super::{Entry, Store, StoreError, Tab};

/// Keeps tabs for as long as it lives. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct MemoryStore(Arc<Mutex<HashMap<String, Arc<Mutex<Tab>>>>>);

impl MemoryStore {
    pub(super) async fn lock(&self, key: &str) -> OwnedMutexGuard<Tab> {
        let tab = self.0.lock().await.entry(key.into()).or_default().clone();
        tab.lock_owned().await
    }
}

#[cfg_attr(not(target_arch = "wasm32"), async_trait::async_trait)]
#[cfg_attr(target_arch = "wasm32", async_trait::async_trait(?Send))]
impl Store for MemoryStore {
    async fn open(&self, key: &str) -> Result<Box<dyn Entry>, StoreError> {
        Ok(Box::new(self.lock(key).await))
    }
}

#[cfg_attr(not(target_arch = "wasm32"), async_trait::async_trait)]
#[cfg_attr(target_arch = "wasm32", async_trait::async_trait(?Send))]
impl Entry for OwnedMutexGuard<Tab> {
    fn tab(&mut self) -> &mut Tab {
        self
    }

    async fn save(&mut self) -> Result<(), StoreError> {
        Ok(())
    }
}
