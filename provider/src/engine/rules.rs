//! What becomes of each request field that could get work unbilled, pick another model or reach
//! another customer's state. A field that is not named here passes, and is billed by the engine's
//! counts. No I/O.

use infertab_protocol::{
    Answer, Fault, Request, Route,
    form::{self, CHOICE_FIELDS, LIMIT_FIELDS},
};
use serde_json::{Value, json};

use super::{Fields, errors::invalid, facts::Kind};

/// The fields from which engines make a prompt. The first four can hold media.
pub(super) const PROMPT_FIELDS: [&str; 10] = [
    "messages",
    "prompt",
    "input",
    "content",
    "tools",
    "functions",
    "documents",
    "response_format",
    "chat_template_kwargs",
    "suffix",
];
/// The longest stop string, in bytes. An answer ends before its stop string, which is unbilled.
const LONGEST_STOP: usize = 256;
const MOST_ALTERNATIVES: i64 = 256;
/// Biases that add up to more can make a model write any token.
const STRONG_BIAS: f64 = 20.0;

#[derive(Clone, Copy)]
enum Rule {
    /// The answer is as good without it.
    Drop,
    /// It would change the answer, so it is not dropped in silence, unless it is empty or off.
    Refuse(&'static str),
    /// Only some values are refused, each with its reason.
    Check(fn(&Value) -> Option<String>),
}

const OTHER_MODEL: &str = "it picks an adapter that is not on sale. Name yours in `model`";
const HIDES_OUTPUT: &str = "it makes tokens that the answer does not show. Leave it out";
pub(super) const GROWS_INPUT: &str =
    "it can make the prompt longer than it is priced. Leave it out";
pub(super) const SHARED_STATE: &str = "it reaches what the engine keeps for others. Leave it out";
const EXTENSION: &str = "it runs an extension of the engine, which is not on sale. Leave it out";

/// From the sources of vLLM, SGLang, llama.cpp and Ollama. A rule holds on every engine, since a
/// proxy can hide which one it is.
const RULES: &[(Rule, &[&str])] = &[
    // Output that is made and not shown cannot be billed, since the customer cannot check it.
    (Rule::Drop, &["include_reasoning", "best_of"]),
    (Rule::Drop, &["chat_parser", "chat_format", "parse_tool_calls", "response_fields"]),
    (Rule::Refuse(HIDES_OUTPUT), &["use_beam_search", "stop_regex"]),
    (Rule::Check(long_stop), &["stop"]),
    // Output that is held back runs past its window, and is unbilled if the stream is dropped.
    (Rule::Drop, &["stream_interval", "stream_reasoning"]),
    // The limits and options of the engines' own APIs, which a proxy may pass on.
    (Rule::Drop, &["max_new_tokens", "num_predict", "sampling_params", "options", "extra_body"]),
    // Work that no token counts.
    (Rule::Drop, &["speculative", "speculative.n_max", "speculative.n_min", "speculative.p_min"]),
    (Rule::Check(many_alternatives), &["logprobs", "top_logprobs", "n_probs"]),
    (Rule::Refuse(EXTENSION), &["vllm_xargs", "custom_logit_processor", "custom_params"]),
    (Rule::Refuse(EXTENSION), &["logits_processors"]),
    // Input that the bounds do not weigh.
    (Rule::Refuse(GROWS_INPUT), &["chat_template", "prompt_embeds"]),
    (Rule::Refuse(GROWS_INPUT), &["mm_processor_kwargs", "media_io_kwargs", "use_audio_in_video"]),
    (Rule::Refuse(GROWS_INPUT), &["images_config", "video_config"]),
    (Rule::Refuse(GROWS_INPUT), &["max_dynamic_patch", "min_dynamic_patch"]),
    (Rule::Check(pads), &["padding"]),
    (Rule::Check(overrides_template), &["chat_template_kwargs"]),
    (Rule::Refuse(OTHER_MODEL), &["lora", "lora_path"]),
    // Other customers' requests and caches.
    (Rule::Refuse(SHARED_STATE), &["session_params", "kv_transfer_params", "ec_transfer_params"]),
    (Rule::Drop, &["id_slot", "session_id", "request_id", "rid", "extra_key"]),
    (Rule::Drop, &["verbose", "return_progress", "return_meta_info", "_debug_render_only"]),
    (Rule::Drop, &["return_cached_tokens_details", "return_spec_tokens_details"]),
    // What the provider decides: who goes first, on which machine, and what stays in memory.
    (Rule::Drop, &["priority", "keep_alive", "cache_prompt", "n_cache_reuse", "custom_labels"]),
    (Rule::Drop, &["bootstrap_host", "bootstrap_port", "bootstrap_room", "disagg_local_prefill"]),
    (Rule::Drop, &["data_parallel_rank", "routed_dp_rank", "disagg_prefill_dp_rank"]),
];

/// Fields that the gateway writes itself.
const WRITTEN: [&str; 5] = ["model", "stream", "stream_options", "include_usage", "cache_salt"];
/// With these, a model can be made to write special tokens, which engines leave out of the text.
const STEERING: [&str; 4] = ["ignore_eos", "min_tokens", "logit_bias", "allowed_token_ids"];
const GRAMMARS: [&str; 4] = ["response_format", "json_schema", "grammar", "tools"];

/// Applies the rules to a request that may go to servers of these `kinds`.
pub(super) fn apply(fields: &mut Fields, request: &Request, kinds: &[Kind]) -> Result<(), Fault> {
    fields.retain(|name| !is_lookalike(name));
    for (rule, name) in named().filter(|(_, name)| fields.has(name)).collect::<Vec<_>>() {
        let refusal = match rule {
            Rule::Drop => None,
            Rule::Refuse(reason) => is_set(&fields.get(name)).then(|| reason.into()),
            Rule::Check(check) => check(&fields.get(name)),
        };
        match (refusal, rule) {
            (Some(reason), _) => return Err(refused(name, &reason)),
            (None, Rule::Check(_)) => {}
            (None, _) => fields.remove(name),
        }
    }
    if request.route == Route::Embedding {
        return check_embedding(fields);
    }
    if kinds.contains(&Kind::LlamaCpp) {
        check_for_llama_cpp(fields, request)?;
    }
    if STEERING.iter().any(|name| is_set(&fields.get(name)))
        && (fields.has("skip_special_tokens") || kinds.iter().any(|kind| kind.is_vllm_or_sglang()))
    {
        fields.set("skip_special_tokens", &json!(false));
    }
    Ok(())
}

fn named() -> impl Iterator<Item = (Rule, &'static str)> {
    RULES.iter().flat_map(|(rule, names)| names.iter().map(|name| (*rule, *name)))
}

/// Ollama matches keys without regard to case, so it would obey a `Max_Tokens` that nobody priced.
pub(super) fn is_lookalike(name: &str) -> bool {
    // Through upper case, so that `ſ` is an `s`, as it is to Go.
    let folded = name.to_uppercase().to_lowercase();
    let others = [&LIMIT_FIELDS[..], &CHOICE_FIELDS, &WRITTEN, &PROMPT_FIELDS].into_iter();
    let mut decided = named().map(|(_, name)| name).chain(others.flatten().copied());
    folded != name && decided.any(|decided| decided == folded)
}

pub(super) fn refused(name: &str, reason: &str) -> Fault {
    invalid(format!("this service does not take this `{name}`: {reason}"))
}

pub(super) fn is_set(value: &Value) -> bool {
    match value {
        Value::Null => false,
        Value::Bool(flag) => *flag,
        Value::Number(number) => number.as_f64() != Some(0.0),
        Value::String(text) => !text.is_empty(),
        Value::Array(items) => !items.is_empty(),
        Value::Object(fields) => !fields.is_empty(),
    }
}

fn long_stop(stop: &Value) -> Option<String> {
    let stops = stop.as_array().map_or(std::slice::from_ref(stop), Vec::as_slice);
    let is_long = stops.iter().filter_map(Value::as_str).any(|stop| stop.len() > LONGEST_STOP);
    is_long.then(|| format!("a stop string may have at most {LONGEST_STOP} bytes"))
}

fn many_alternatives(count: &Value) -> Option<String> {
    let is_many = !(0..=MOST_ALTERNATIVES).contains(&form::number(count)?);
    is_many.then(|| format!("ask for 0 to {MOST_ALTERNATIVES} alternatives to each token"))
}

fn pads(padding: &Value) -> Option<String> {
    (is_set(padding) && padding != "do_not_pad").then(|| GROWS_INPUT.into())
}

/// Beside the template's variables, vLLM takes the tokenizer's own arguments here.
fn overrides_template(arguments: &Value) -> Option<String> {
    let mut names = ["chat_template", "padding", "tokenizer_kwargs"].into_iter();
    let name = names.find(|name| is_set(&arguments[name]))?;
    Some(format!("its `{name}` can make the prompt longer than it is priced. Leave that out"))
}

/// A batch is priced by the length of `input`. vLLM and llama.cpp each have another name for it.
fn check_embedding(fields: &Fields) -> Result<(), Fault> {
    let mut batches = [("messages", fields.get("messages")[0].is_array())]
        .into_iter()
        .chain([("content", fields.get("content").is_array())]);
    match batches.find(|(_, is_batch)| *is_batch) {
        Some((name, _)) => Err(refused(name, "send a batch as `input`")),
        None => Ok(()),
    }
}

fn check_for_llama_cpp(fields: &Fields, request: &Request) -> Result<(), Fault> {
    let has_grammar = || GRAMMARS.iter().any(|name| is_set(&fields.get(name)));
    if !request.stream && is_set(&fields.get("ignore_eos")) && has_grammar() {
        let reason = "beside a format or tools, the engine writes the whole answer and then fails. Leave it out";
        return Err(refused("ignore_eos", reason));
    }
    // llama.cpp cannot be asked to show special tokens. It adds up the biases of one token.
    let bias: f64 = match fields.get("logit_bias") {
        Value::Object(biases) => biases.values().map(raise).sum(),
        Value::Array(pairs) => pairs.iter().map(|pair| raise(&pair[1])).sum(),
        _ => 0.0,
    };
    let without_text = Answer::default().most_tokens();
    if bias > STRONG_BIAS && request.limit > without_text {
        let reason = format!(
            "it can force tokens that have no text. Keep the sum of positive biases within {STRONG_BIAS}, or `max_tokens` within {without_text}"
        );
        return Err(refused("logit_bias", &reason));
    }
    Ok(())
}

fn raise(bias: &Value) -> f64 {
    bias.as_f64().unwrap_or(0.0).max(0.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_rule_in_the_right_table() {
        let page = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/reference/engines.md");
        let page = std::fs::read_to_string(page).unwrap();
        let (fields, _) = page.split_once("## Counts").unwrap();
        let (overridden, refused) = fields.split_once("**refused**").unwrap();
        for (rule, name) in named() {
            let table = if matches!(rule, Rule::Drop) { overridden } else { refused };
            assert!(table.contains(&format!("`{name}`")), "{name}");
        }
    }
}
