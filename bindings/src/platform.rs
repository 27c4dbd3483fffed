//! What differs between native targets and wasm32.

#[cfg(not(target_arch = "wasm32"))]
pub use tokio::time::sleep;
#[cfg(target_arch = "wasm32")]
pub use wasmtimer::tokio::sleep;

/// Has an `async fn` return a boxed future, with `?Send` on wasm32. A plain one is compiled anew in
/// each crate that awaits it, along with all that it awaits.
#[doc(hidden)]
pub use async_recursion::async_recursion as boxed;

/// `Send + Sync`, except on wasm32, where JavaScript values are neither.
#[cfg(not(target_arch = "wasm32"))]
pub trait Shareable: Send + Sync {}
#[cfg(not(target_arch = "wasm32"))]
impl<T: Send + Sync> Shareable for T {}

/// `Send + Sync`, except on wasm32, where JavaScript values are neither.
#[cfg(target_arch = "wasm32")]
pub trait Shareable {}
#[cfg(target_arch = "wasm32")]
impl<T> Shareable for T {}

/// An HTTP client that gives up on a peer after `silence`, and follows no redirect, which would
/// carry a billing header to another host. On wasm32 the runtime's `fetch` decides both.
pub fn http_client(silence: std::time::Duration) -> Result<reqwest::Client, crate::ChainError> {
    build(http_builder(silence))
}

/// The settings of [`http_client`], to add to.
pub fn http_builder(silence: std::time::Duration) -> reqwest::ClientBuilder {
    let builder = reqwest::Client::builder();
    #[cfg(not(target_arch = "wasm32"))]
    let builder = builder
        .connect_timeout(std::time::Duration::from_secs(10))
        .read_timeout(silence)
        // vLLM closes an idle connection after five seconds, and a request that meets that is lost.
        .pool_idle_timeout(std::time::Duration::from_secs(4))
        .redirect(reqwest::redirect::Policy::none());
    #[cfg(target_arch = "wasm32")]
    let _ = silence;
    builder
}

/// Makes the client.
pub fn build(builder: reqwest::ClientBuilder) -> Result<reqwest::Client, crate::ChainError> {
    builder.build().map_err(|error| crate::ChainError::HttpClient(crate::root_cause(&error)))
}
