//! One request that the broker sends, for `broker.fetch`.

use std::pin::pin;

use futures::future::{Either, select};
use infertab_broker::{Address, Inference, Reply, Route};
use js_sys::Promise;
use serde_json::{Value, json};
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;

use crate::failure::Failure;

#[wasm_bindgen(typescript_custom_section)]
const TYPES: &str = r#"
export interface Listener {
  /** Resolves when the request is to be dropped. */
  readonly cancelled: Promise<void>
  /** A whole response, verified and paid. */
  whole(body: string): void
  /** A stream has begun. */
  begin(): void
  chunk(data: string): void
}
"#;

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(typescript_type = "Listener")]
    pub type Listener;

    #[wasm_bindgen(method, getter)]
    fn cancelled(this: &Listener) -> Promise;
    #[wasm_bindgen(method)]
    fn whole(this: &Listener, body: &str);
    #[wasm_bindgen(method)]
    fn begin(this: &Listener);
    #[wasm_bindgen(method)]
    fn chunk(this: &Listener, data: &str);
}

/// Resolves to the receipt that was paid, or to null when a cancelled request cost nothing.
pub(crate) async fn send(
    inference: Inference,
    provider: Address,
    service: &str,
    route: Route,
    body: &[u8],
    listener: Listener,
) -> Result<Value, Failure> {
    let mut cancelled = JsFuture::from(listener.cancelled());
    let reply =
        match select(pin!(inference.send(provider, service, route, body)), &mut cancelled).await {
            Either::Left((reply, _)) => reply?,
            Either::Right(_) => return Ok(Value::Null),
        };
    let (mut events, settlement) = match reply {
        Reply::Stream(events, settlement) => (events, settlement),
        Reply::Whole { body, receipt } => {
            listener.whole(&String::from_utf8_lossy(&body));
            return Ok(json!(receipt));
        }
    };
    listener.begin();
    while let Either::Left((data, _)) = select(pin!(events.next()), &mut cancelled).await {
        let Some(data) = data? else { break };
        listener.chunk(&data);
    }
    drop(events);
    Ok(json!(settlement.receipt().await))
}
