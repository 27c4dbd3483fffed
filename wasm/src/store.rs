//! The broker's store, over one that lives in JavaScript.

use std::{cell::Cell, rc::Rc};

use futures::channel::oneshot;
use infertab_broker::store::{Entry, Store, StoreError, Tab};
use js_sys::Function;
use wasm_bindgen::prelude::*;

#[wasm_bindgen(typescript_custom_section)]
const TYPES: &str = r#"
/** A call that fails rejects with the whole message, as a string. */
export interface HostStore {
  lock(key: string): Promise<() => void>
  get(key: string): Promise<string | undefined>
  set(key: string, value: string): Promise<void>
}
"#;

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(typescript_type = "HostStore")]
    #[derive(Clone)]
    pub type HostStore;

    #[wasm_bindgen(method, catch)]
    async fn lock(this: &HostStore, key: &str) -> Result<JsValue, JsValue>;
    #[wasm_bindgen(method, catch)]
    async fn get(this: &HostStore, key: &str) -> Result<JsValue, JsValue>;
    #[wasm_bindgen(method, catch)]
    async fn set(this: &HostStore, key: &str, value: &str) -> Result<JsValue, JsValue>;
}

thread_local! {
    /// The tab that was saved last, beside its text. Parsing a tab takes longer than signing.
    static LAST: Cell<Option<(String, Tab)>> = const { Cell::new(None) };
}

/// Holds a key's lock until it is dropped.
struct Held {
    store: HostStore,
    key: String,
    release: Function,
}

struct HostEntry {
    held: Rc<Held>,
    tab: Tab,
}

impl Drop for Held {
    fn drop(&mut self) {
        self.release.call0(&JsValue::UNDEFINED).ok();
    }
}

/// A promise cannot be cancelled, so a lock that it takes or needs must outlive an aborted caller.
async fn to_its_end<T: 'static>(
    work: impl Future<Output = Result<T, JsValue>> + 'static,
) -> Result<T, StoreError> {
    let (done, result) = oneshot::channel();
    wasm_bindgen_futures::spawn_local(async move { drop(done.send(work.await)) });
    let result = result.await.unwrap_or(Err(JsValue::UNDEFINED));
    result.map_err(|message| StoreError(message.as_string().unwrap_or_default()))
}

#[async_trait::async_trait(?Send)]
impl Store for HostStore {
    async fn open(&self, key: &str) -> Result<Box<dyn Entry>, StoreError> {
        let (store, key) = (self.clone(), key.to_owned());
        let (held, text) = to_its_end(async move {
            let held = Held { release: store.lock(&key).await?.unchecked_into(), store, key };
            let text = held.store.get(&held.key).await?.as_string();
            Ok((held, text))
        })
        .await?;
        let name = format!("the stored tab {}", held.key);
        let last = LAST.take();
        let tab = match (text, &last) {
            (Some(text), Some((saved, tab))) if text == *saved => tab.clone(),
            (Some(text), _) => Tab::from_json(text.as_bytes(), &name)?,
            (None, _) => Tab::default(),
        };
        LAST.set(last);
        Ok(Box::new(HostEntry { held: held.into(), tab }))
    }
}

#[async_trait::async_trait(?Send)]
impl Entry for HostEntry {
    fn tab(&mut self) -> &mut Tab {
        &mut self.tab
    }

    async fn save(&mut self) -> Result<(), StoreError> {
        let (held, text) = (self.held.clone(), self.tab.to_json()?);
        LAST.set(Some((text.clone(), self.tab.clone())));
        to_its_end(async move { held.store.set(&held.key, &text).await.map(drop) }).await
    }
}
