//! The routes that providers speak themselves. Only an alias changes a request's body.

use std::sync::Arc;

use axum::{Extension, body::Bytes, extract::State, http::HeaderMap, response::Response};
use indexmap::IndexMap;
use infertab_broker::{Route, routing::RoutedRequest};
use infertab_protocol::{
    Assembly, Usage,
    sse::{DONE, Event},
};
use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};

use crate::{
    body::RequestBody,
    refusal::Refusal,
    relay::{Reply, relay},
    state::{Caller, Shared},
    translate::{now, raw},
};

pub(crate) async fn buy(
    State(shared): State<Arc<Shared>>,
    Extension(Caller(key)): Extension<Caller>,
    route: Route,
    sent: HeaderMap,
    RequestBody(body): RequestBody,
) -> Result<Response, Refusal> {
    let mut routed = RoutedRequest::new(route, body.clone(), key.as_deref())?;
    let asked = routed.request().model.as_deref().unwrap_or_default();
    let (model, stream) =
        (shared.options.aliases.resolve(asked).to_owned(), routed.request().stream);
    if model != asked {
        routed = RoutedRequest::new(route, renamed(&body, &model), key.as_deref())?;
    }
    let reply =
        Verbatim { route, stream, model, id: None, gathered: Assembly::default(), whole: None };
    relay(shared, &sent, routed, reply).await
}

fn renamed(body: &[u8], model: &str) -> Bytes {
    let model = raw(&model);
    let mut fields: IndexMap<String, &RawValue> = serde_json::from_slice(body).unwrap_or_default();
    if let Some(named) = fields.get_mut("model") {
        *named = &model;
    }
    raw(&fields).get().to_owned().into()
}

struct Verbatim {
    route: Route,
    stream: bool,
    model: String,
    /// That of the stream's first chunk.
    id: Option<String>,
    /// The chunks of a stream that the app did not ask for.
    gathered: Assembly,
    whole: Option<String>,
}

#[derive(Default, Deserialize)]
struct Identified {
    id: String,
}

fn event(data: impl ToString) -> String {
    Event::Data(data.to_string()).encode()
}

fn parse(json: &str) -> Result<Value, Refusal> {
    let unreadable = || Refusal::new(502, "bad_answer", "the provider's answer is no JSON object");
    serde_json::from_str(json).ok().filter(Value::is_object).ok_or_else(unreadable)
}

/// Turns a whole chat completion into a chunk.
fn recast(json: &mut Value) {
    json["object"] = json!("chat.completion.chunk");
    for choice in json["choices"].as_array_mut().into_iter().flatten() {
        let Some(mut moved) = choice.as_object_mut().and_then(|choice| choice.remove("message"))
        else {
            continue;
        };
        let calls = moved.get_mut("tool_calls").and_then(Value::as_array_mut).into_iter().flatten();
        for (index, call) in calls.filter_map(Value::as_object_mut).enumerate() {
            call.insert("index".into(), index.into());
        }
        choice["delta"] = moved;
    }
}

impl Reply for Verbatim {
    fn is_stream(&self) -> bool {
        self.stream
    }

    fn open(&mut self) -> String {
        String::new()
    }

    fn chunk(&mut self, json: String) -> Result<String, Refusal> {
        if !self.stream {
            parse(&json)?;
            self.gathered.add(&json);
            return Ok(String::new());
        }
        self.id.get_or_insert_with(|| {
            serde_json::from_str::<Identified>(&json).unwrap_or_default().id
        });
        Ok(event(json))
    }

    fn whole(&mut self, json: String) -> Result<String, Refusal> {
        if !self.stream {
            self.whole = Some(json);
            return Ok(String::new());
        }
        let mut chunk = parse(&json)?;
        if self.route == Route::Chat {
            recast(&mut chunk);
        }
        Ok(event(chunk))
    }

    /// An empty chunk, because LangChain times the chunks that reach it, which comments do not.
    fn keep_alive(&mut self) -> String {
        let (object, field, nothing) = match self.route {
            Route::Chat => ("chat.completion.chunk", "delta", json!({})),
            _ => ("text_completion", "text", json!("")),
        };
        let id = self.id.as_deref().unwrap_or_default();
        let choices = json!([{"index": 0, field: nothing, "finish_reason": null}]);
        event(
            json!({"id": id, "object": object, "created": now(), "model": self.model, "choices": choices}),
        )
    }

    fn lacks_usage(&self) -> bool {
        false
    }

    /// Only a verified stream ends in `[DONE]`.
    fn close(&mut self, _: Usage) -> String {
        if self.stream {
            return event(DONE);
        }
        self.whole.take().unwrap_or_else(|| std::mem::take(&mut self.gathered).finish().to_string())
    }

    fn fail(&mut self, refusal: &Refusal) -> String {
        if self.stream { event(refusal.body()) } else { refusal.body().to_string() }
    }
}
