//! Whether a server that is up would serve a sale: it takes the provider's key, and has the model.

use infertab_protocol::Route;
use reqwest::RequestBuilder;
use serde_json::json;

/// How llama.cpp's router and LiteLLM say, with a 400, that they lack a model.
const NO_SUCH_MODEL: [&str; 2] = ["not found", "Invalid model"];

/// What a server's last check showed for one model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    /// The server lists the model, or nothing speaks against it yet.
    Listed,
    /// It does not list the model, but it took a request. llama.cpp and SGLang take any name.
    Tried,
    KeyRefused,
    NoModel,
}

impl Access {
    /// Why a sale would fail.
    pub(super) fn obstacle(self) -> Option<&'static str> {
        match self {
            Self::Listed | Self::Tried => None,
            Self::KeyRefused => Some("refuses the provider's key"),
            Self::NoModel => Some("does not have the model"),
        }
    }

    pub(super) fn log(self, engine: &str, model: &str, listed: &[String]) {
        match self {
            Self::Listed => tracing::info!(engine, model, "an engine serves the model"),
            Self::Tried => tracing::warn!(
                engine,
                model,
                ?listed,
                "an engine takes requests for a model that it does not list. Check `model`"
            ),
            Self::KeyRefused => {
                tracing::error!(engine, "an engine refuses the key. Check `engine_key_env`");
            }
            Self::NoModel => {
                tracing::error!(engine, model, ?listed, "an engine lacks the model. Check `model`");
            }
        }
    }
}

/// Asks for one token. A server may lack a route, so the model is missing only if all say so.
/// `None` when the server is too busy or too broken to tell.
pub(super) async fn try_model(
    post: impl Fn(&str) -> RequestBuilder,
    model: &str,
) -> Option<Access> {
    for route in Route::ALL {
        let messages = json!([{"role": "user", "content": "Hi"}]);
        let body = match route {
            Route::Chat => json!({"model": model, "messages": messages, "max_tokens": 1}),
            Route::Completion => json!({"model": model, "prompt": "Hi", "max_tokens": 1}),
            _ => json!({"model": model, "input": "Hi"}),
        };
        let request = post(route.path()).json(&body);
        let reply = match request.send().await {
            Ok(reply) => reply,
            // Refusals are quick, so a slow server has taken it.
            Err(error) => return error.is_timeout().then_some(Access::Tried),
        };
        let status = reply.status().as_u16();
        let text = reply.text().await.unwrap_or_default();
        match status {
            401 | 403 => return Some(Access::KeyRefused),
            404 => {}
            400 if NO_SUCH_MODEL.iter().any(|words| text.contains(words)) => {}
            429 | 502..=504 => return None,
            _ => return Some(Access::Tried),
        }
    }
    Some(Access::NoModel)
}
