//! The few changes that the gateway makes to a request. No I/O.

use infertab_protocol::{
    Fault, Request, Route,
    form::{self, CHOICE_FIELDS, LIMIT_FIELDS},
};
use serde_json::{Value, json};

use super::{Fields, errors::invalid, facts::Kind, rules};

/// The usage that the customer asked to see in a stream.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ShownUsage {
    pub(crate) at_end: bool,
    pub(crate) continuous: bool,
    /// llama.cpp's running counts, when the gateway and not the customer asked for them.
    pub(crate) hide_timings: bool,
}

/// A request as the engine is to get it.
pub(crate) struct Prepared {
    pub(crate) fields: Fields,
    pub(crate) shown: ShownUsage,
    /// How many answers to each prompt it asks for.
    pub(crate) answers_each: u64,
}

/// A server that the body may go to.
#[derive(Clone, Copy)]
pub(super) struct Target {
    pub(super) kind: Kind,
    /// As the server itself states it.
    pub(super) context: Option<u64>,
}

/// The customer's body within the rules, with the model, an output limit and usage reports.
/// Whatever decides the cost is written in the one form that all engines read alike.
pub(super) fn prepare(
    mut fields: Fields,
    request: &Request,
    model: &str,
    targets: &[Target],
) -> Result<Prepared, Fault> {
    let llama_cpp = targets.iter().any(|target| target.kind == Kind::LlamaCpp);
    if llama_cpp && request.choices > 1 && (!request.stream || request.prompts > 1) {
        return Err(unmeterable());
    }
    let kinds: Vec<_> = targets.iter().map(|target| target.kind).collect();
    rules::apply(&mut fields, request, &kinds)?;
    fields.set("model", &json!(model));
    let answers_each = CHOICE_FIELDS.iter().filter_map(|name| form::count(&fields.get(name))).max();
    if request.route != Route::Embedding {
        CHOICE_FIELDS.iter().for_each(|name| fields.remove(name));
        fields.put("n", answers_each);
        write_limit(&mut fields, request, targets);
    }
    let shown = match request.stream {
        true => ask_for_stream(&mut fields, llama_cpp)?,
        false => {
            // vLLM refuses the options without a stream, and llama.cpp ignores them.
            fields.remove("stream_options");
            fields.put("stream", fields.has("stream").then_some(false));
            ShownUsage::default()
        }
    };
    Ok(Prepared { fields, shown, answers_each: answers_each.unwrap_or(1) })
}

fn write_limit(fields: &mut Fields, request: &Request, targets: &[Target]) {
    // This is how vLLM is asked to score a prompt. To other engines, 0 can mean no limit.
    let scores = request.route == Route::Completion
        && form::flag(&fields.get("echo")) == Some(true)
        && targets.iter().all(|target| target.kind == Kind::Vllm);
    // These refuse a limit above their context, and stop at the context by themselves.
    let strict_context =
        |target: &Target| target.context.filter(|_| target.kind.is_vllm_or_sglang());
    let contexts: Option<Vec<u64>> = targets.iter().map(strict_context).collect();
    let context = contexts.and_then(|contexts| contexts.into_iter().max());
    let limit = match (context.filter(|context| *context <= request.limit), request.route) {
        // Their text completions stop at 16 tokens without a number, and also with a null.
        (Some(context), Route::Completion) => Some(context),
        // Without a number, vLLM would stop at the model's own default.
        (Some(context), _) if request.has_limit => Some(context),
        (Some(_), _) => None,
        (None, _) => Some(request.limit).filter(|limit| *limit < Request::NO_LIMIT),
    };
    for name in LIMIT_FIELDS {
        let own = form::number(&fields.get(name)).and_then(|own| u64::try_from(own).ok());
        let own = own.map(|own| own.max((!scores).into()));
        // Engines differ in which names they honour, but all honour the first.
        let own = own.or(limit.filter(|_| name == "max_tokens"));
        let kept = own.filter(|own| limit.is_some() || *own < context.unwrap_or(request.limit));
        fields.put(name, kept.map(|own| own.min(limit.unwrap_or(own))));
    }
    if request.route == Route::Completion && !fields.has("max_tokens") {
        fields.set("max_tokens", &Value::Null);
    }
}

fn ask_for_stream(fields: &mut Fields, llama_cpp: bool) -> Result<ShownUsage, Fault> {
    let is_on = |value: &Value| form::flag(value) == Some(true);
    // A stream that stands in for a whole answer must end with the usage that one has.
    let stands_in = !is_on(&fields.get("stream"));
    let mut options = if stands_in { Value::Null } else { fields.get("stream_options") };
    match &mut options {
        Value::Null => {}
        Value::Object(options) => options.retain(|name, _| !rules::is_lookalike(name)),
        _ => return Err(invalid("`stream_options` must be an object".into())),
    }
    let at_end = stands_in || is_on(&options["include_usage"]);
    let continuous = at_end && is_on(&options["continuous_usage_stats"]);
    // Running counts let dropped streams be billed exactly.
    options["include_usage"] = json!(true);
    options["continuous_usage_stats"] = json!(true);
    fields.set("stream", &json!(true));
    fields.set("stream_options", &options);
    let hide_timings = llama_cpp && fields.get("timings_per_token") != true;
    if llama_cpp {
        fields.set("timings_per_token", &json!(true));
    }
    Ok(ShownUsage { at_end, continuous, hide_timings })
}

/// llama.cpp counts only the first choice of a whole response, and the first prompt of a batch.
pub(crate) fn unmeterable() -> Fault {
    invalid("this service's engine cannot count the tokens of several answers in one response. Send one prompt for each request, and stream it when `n` is above 1".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    const VLLM: Target = Target { kind: Kind::Vllm, context: Some(2048) };
    const LLAMA: Target = Target { kind: Kind::LlamaCpp, context: Some(2048) };
    const UNKNOWN: Target = Target { kind: Kind::Other, context: None };

    fn sent(route: Route, body: &Value, default: u64, targets: &[Target]) -> Value {
        let body = body.to_string();
        let request = Request::parse(route, body.as_bytes(), default as u32).unwrap();
        let prepared = prepare(serde_json::from_str(&body).unwrap(), &request, "m", targets)
            .unwrap()
            .fields
            .to_json();
        let mut sent: Value = serde_json::from_str(&prepared).unwrap();
        assert_eq!(sent.as_object_mut().unwrap().remove("model").unwrap(), "m");
        sent
    }

    #[test]
    fn a_limit_is_left_out_only_where_the_context_or_nothing_bounds_the_answer() {
        use Route::*;
        let (none, limit) = (json!({}), |limit: u64| json!({"max_tokens": limit}));
        let larger = Target { context: Some(64_000), ..VLLM };
        for (route, body, default, targets, expected) in [
            (Chat, &none, 2048, &[VLLM][..], none.clone()),
            (Chat, &none, 2047, &[VLLM], limit(2047)),
            (Chat, &none, 2048, &[LLAMA], limit(2048)),
            (Chat, &none, 2048, &[VLLM, UNKNOWN], limit(2048)),
            (Chat, &none, Request::NO_LIMIT, &[UNKNOWN], none.clone()),
            (
                Chat,
                &json!({"max_completion_tokens": 32_000}),
                9,
                &[VLLM],
                json!({"max_tokens": 2048, "max_completion_tokens": 2048}),
            ),
            (
                Chat,
                &json!({"max_tokens": 5, "n_predict": 32_000}),
                9,
                &[VLLM],
                json!({"max_tokens": 5, "n_predict": 2048}),
            ),
            (Chat, &limit(32_000), 9, &[VLLM, larger], limit(32_000)),
            (Completion, &limit(32_000), 9, &[VLLM], limit(2048)),
            (Completion, &none, Request::NO_LIMIT, &[UNKNOWN], json!({"max_tokens": null})),
        ] {
            assert_eq!(sent(route, body, default, targets), expected, "{body} {default}");
        }
    }

    #[test]
    fn no_engine_can_read_more_than_was_priced() {
        for (body, expected) in [
            (json!({"max_tokens": -1, "n_predict": "-1"}), json!({"max_tokens": 100})),
            (json!({"max_tokens": "7", "n_predict": -1}), json!({"max_tokens": 7})),
            (json!({"n_predict": 7.9}), json!({"max_tokens": 7, "n_predict": 7})),
            (json!({"max_tokens": 0, "n": "2", "best_of": null}), json!({"max_tokens": 1, "n": 2})),
            (
                json!({"MAX_TOKENS": 900, "max_to\u{212a}enſ": 900, "N": 9, "Model": "x"}),
                json!({"max_tokens": 100}),
            ),
            (
                json!({"stream": "no", "stream_options": {}}),
                json!({"max_tokens": 100, "stream": false}),
            ),
        ] {
            assert_eq!(sent(Route::Chat, &body, 100, &[UNKNOWN]), expected, "{body}");
        }
        let score = json!({"echo": true, "max_tokens": 0});
        assert_eq!(sent(Route::Completion, &score, 100, &[VLLM]), score);
    }

    #[test]
    fn a_stream_that_stands_in_for_a_whole_answer_ends_with_its_usage() {
        for (body, at_end) in
            [("{}", true), (r#"{"stream":false}"#, true), (r#"{"stream":1}"#, false)]
        {
            let mut request = Request::parse(Route::Chat, body.as_bytes(), 9).unwrap();
            request.stream = true;
            let sent =
                prepare(serde_json::from_str(body).unwrap(), &request, "m", &[VLLM]).unwrap();
            assert_eq!(
                (sent.fields.get("stream"), sent.shown.at_end),
                (json!(true), at_end),
                "{body}"
            );
        }
    }
}
