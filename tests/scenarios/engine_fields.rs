//! No field of a request gets work unbilled, another model, or another customer's state.

use axum::{Json, response::IntoResponse};
use infertab_broker::{Error, Route};
use infertab_protocol::{BILLING_HEADER, FaultCode, Outcome, flow::WINDOW};
use serde_json::{Value, json};

use crate::{flow::hear, support::*};

/// Counts as vLLM does. It reasons for `think` tokens, writes `special` tokens that have no text
/// unless they are asked for, and counts a prompt of `prompt_tokens`.
async fn vllm() -> Scripted {
    Scripted::start(json!({"id": "test", "owned_by": "vllm"}), |_, body| {
        let number = |name: &str| body[name].as_u64().unwrap_or(0);
        let reasoning = if body["include_reasoning"] == false { "" } else { "hm " };
        let special = if body["skip_special_tokens"] == false { "<|pad|>" } else { "" };
        let prompt = number("prompt_tokens").max(9);
        let usage = |made: u64| json!({"prompt_tokens": prompt, "completion_tokens": made});
        let mut tokens = vec![("", reasoning); number("think") as usize];
        tokens.push(("42", ""));
        tokens.extend(vec![(special, ""); number("special") as usize]);
        let count = tokens.len() as u64;
        let listed = |made: u64| (body["logprobs"] == true).then(|| json!({"tokens": [made]}));
        if body["stream"] != true {
            let (content, reasoning): (String, String) = tokens.into_iter().unzip();
            let choice = json!({"message": {"content": content, "reasoning": reasoning}, "logprobs": listed(count)});
            return Json(json!({"choices": [choice], "usage": usage(count)})).into_response();
        }
        finished((1..).zip(tokens).map(|(made, (content, reasoning))| {
            let delta = json!({"content": content, "reasoning": reasoning});
            let end = (made == count).then_some("stop");
            json!({"choices": [{"index": 0, "delta": delta, "logprobs": listed(made), "finish_reason": end}], "usage": usage(made)})
        }))
    })
    .await
}

async fn send(world: &World, route: &str, body: impl ToString) -> Response {
    let header = world.handmade(world.chain.domain(), |_, _| {}).encode();
    let request = world.http.post(world.url(route)).header(BILLING_HEADER, header);
    Response::of(request.body(body.to_string())).await
}

async fn shop() -> (World, Scripted) {
    let engine = vllm().await;
    let world = World::on_engines(&[&engine.url], "").await;
    world.header(&world.customer(1).await).await;
    (world, engine)
}

#[tokio::test]
async fn output_that_a_request_would_hide_is_shown_and_billed() {
    let (world, _engine) = shop().await;
    let user = world.device(1).await;
    for (mut fields, tokens) in [
        (json!({"think": 500, "include_reasoning": false}), 501),
        (json!({"think": 2000, "include_reasoning": false}), 2001),
        (json!({"special": 500, "ignore_eos": true}), 501),
        (json!({"special": 500, "min_tokens": 500, "skip_special_tokens": true}), 501),
        (json!({"special": 500, "logit_bias": {"0": 100}}), 501),
        (json!({"special": 500, "allowed_token_ids": [0]}), 501),
    ] {
        for stream in [false, true] {
            (fields["stream"], fields["max_tokens"]) = (json!(stream), json!(tokens));
            let heard = hear(&world, &user, &speech(fields.clone())).await.unwrap();
            assert_eq!(heard.receipt.usage.output_tokens, tokens, "{fields}");
        }
    }
    assert_eq!(world.metric("cut_bills").await, 0.0);
}

#[tokio::test]
async fn a_bill_that_a_bound_cuts_is_counted_and_textless_output_ends_after_a_window() {
    let (world, _engine) = shop().await;
    let user = world.device(1).await;
    let cut = async |bound: &str| {
        let labels = format!(r#"_total{{service="chat",bound="{bound}"}}"#);
        let bills = world.metric(&format!("cut_bills{labels}")).await;
        (bills as u64, world.metric(&format!("unbilled_tokens{labels}")).await as u64)
    };
    let heavy = hear(&world, &user, &speech(json!({"prompt_tokens": 5000}))).await.unwrap();
    assert_eq!(cut("input").await, (1, 5000 - heavy.receipt.usage.input_tokens));
    hear(&world, &user, &speech(json!({"think": 11, "max_tokens": 5}))).await.unwrap();
    assert_eq!(cut("limit").await, (1, 7));

    for (bills, stream) in [(1, true), (2, false)] {
        let silent = speech(json!({"special": 5000, "max_tokens": 9000, "stream": stream}));
        let heard = hear(&world, &user, &silent).await.unwrap();
        assert_eq!(heard.last["infertab_cut"]["code"], "unseen_output");
        assert_eq!(
            (heard.receipt.usage.output_tokens, cut("text").await),
            (34, (bills, bills * (WINDOW + 1)))
        );
    }
    let whole =
        speech(json!({"special": 1099, "max_tokens": 1100, "messages": [{"content": "a"}]}));
    user.inference().settle_fee(world.provider, "chat", coins("0.01")).await.unwrap();
    let refusal = send(&world, "chat/completions", whole).await;
    assert!(refusal.text.contains("no text") && !refusal.text.contains("42"), "{}", refusal.text);
    assert_eq!(cut("text").await.0, 3);
}

#[tokio::test]
async fn tokens_that_cannot_be_billed_cannot_be_read_from_their_probabilities() {
    let (world, _engine) = shop().await;
    // The text, of two bytes, backs a bill for 34 tokens.
    for (special, stream, listed) in [(33, false, 1), (34, false, 0), (99, true, 34)] {
        let fields =
            json!({"special": special, "stream": stream, "logprobs": true, "max_tokens": 100});
        let text = send(&world, "chat/completions", speech(fields)).await.text;
        assert_eq!(text.matches(r#""tokens":["#).count(), listed, "{text}");
    }
}

#[tokio::test]
async fn a_field_that_the_provider_decides_never_reaches_the_engine() {
    let (world, engine) = shop().await;
    let dropped = json!({
        "priority": -9, "keep_alive": -1, "id_slot": 0, "request_id": "a", "rid": "a", "session_id": "a",
        "extra_key": "a", "routed_dp_rank": 1, "bootstrap_room": 1, "verbose": true, "return_progress": true,
        "return_meta_info": true, "_debug_render_only": true, "cache_prompt": true, "chat_parser": "{}", "best_of": 9, "stream_interval": 9999,
        "stream_reasoning": false, "max_new_tokens": 9999, "options": {"num_predict": 9999},
        "sampling_params": {"n": 9}, "speculative.n_max": 99, "lora": [], "use_beam_search": false,
        "Model": "other", "MESSAGES": [], "Keep_Alive": -1, "max_to\u{212a}enſ": 9999, "Cache_Salt": "a",
    });
    let mut body = speech(dropped);
    (body["stream"], body["n"], body["n_cmpl"]) = (json!(true), json!(1), json!(2));
    body["stream_options"] = json!({"include_uſage": false});
    (body["Novel"], body["stop"], body["top_logprobs"]) = (json!(1), json!(["\n"]), json!(20));
    let repeated = format!(r#"{{"model":"other","m\u006fdel":"other",{}"#, &body.to_string()[1..]);
    assert_eq!(send(&world, "chat/completions", repeated).await.status, 200);

    let mut sent = engine.take_requests().remove(0);
    sent.as_object_mut().unwrap().remove("cache_salt").unwrap();
    let options = json!({"include_usage": true, "continuous_usage_stats": true});
    let kept = json!({"Novel": 1, "stop": ["\n"], "top_logprobs": 20, "n": 2, "max_tokens": 32, "stream": true, "stream_options": options});
    assert_eq!(sent, speech(kept));
}

#[tokio::test]
async fn what_cannot_be_billed_is_refused_by_name_before_the_engine() {
    let (world, engine) = shop().await;
    let chat = "chat/completions";
    for (route, name, value) in [
        (chat, "use_beam_search", json!("true")),
        (chat, "stop_regex", json!(".{4000}")),
        (chat, "stop", json!(["a", "a".repeat(257)])),
        (chat, "n_probs", json!(50_000)),
        (chat, "top_logprobs", json!(-1)),
        (chat, "chat_template", json!("{{ 'a' * 9999 }}")),
        (chat, "chat_template_kwargs", json!({"padding": "max_length"})),
        (chat, "mm_processor_kwargs", json!({"min_pixels": 99_000_000})),
        (chat, "lora", json!([{"id": 0, "scale": 1}])),
        (chat, "lora_path", json!("another's")),
        (chat, "session_params", json!({"id": "another's"})),
        (chat, "kv_transfer_params", json!({"prompt_token_ids": [1]})),
        (chat, "custom_logit_processor", json!("code")),
        ("completions", "prompt_embeds", json!(["AA", "AA"])),
        ("embeddings", "padding", json!("max_length")),
        ("embeddings", "lora_path", json!("another's")),
        ("embeddings", "messages", json!([[], []])),
        ("embeddings", "content", json!(["a", "b"])),
    ] {
        let fault = send(&world, route, json!({name: value})).await.fault();
        assert_eq!((fault.status, fault.code), (400, FaultCode::InvalidRequest), "{name}");
        assert!(fault.message.contains(&format!("`{name}`")), "{fault}");
    }
    assert_eq!(engine.take_requests().len(), 0);
}

#[tokio::test]
async fn a_prompt_is_taken_only_if_its_bound_covers_all_that_it_holds() {
    let (world, engine) = shop().await;
    let said = |part: Value| json!({"messages": [{"role": "user", "content": [part]}]}).to_string();
    let tool = |schema: &str| format!(r#"{{"messages":[],"tools":[{{"parameters":{schema}}}]}}"#);
    let (link, long) = ("http://127.0.0.1/a.png", "a".repeat(20_000));
    let picture = |url: &str| json!({"type": "image_url", "image_url": {"url": url}});
    let digits = vec!["9".repeat(300); 9].join(",");
    let referring = |times: usize| {
        let parts = vec![json!({"type": "tool_reference", "name": "f"}); times];
        let tools = json!([{"function": {"name": "f", "description": long}}]);
        json!({"messages": [{"role": "tool", "content": parts}], "tools": tools}).to_string()
    };
    let chats = [
        (referring(1), ""),
        (referring(9), "the prompt holds"),
        (said(picture(link)), ""),
        (said(picture(&long)), ""),
        (said(json!({"type": "input_image", "image_url": long})), ""),
        (
            said(json!({"type": "text", "text": "é\n".repeat(9000), "image_url": null}))
                .replace('é', "\\u00e9"),
            "",
        ),
        (tool(r#"{"maximum":9007199254740991}"#), ""),
        (said(json!({"type": "input_image", "image_url": link})), "cannot be priced"),
        (said(json!({"image_url": link})), "cannot be priced"),
        (said(json!({"image_url": link, "role": "user"})), "cannot be priced"),
        (said(json!({"audio_url": link})), "cannot be priced"),
        (said(json!({"type": "input_video", "input_video": {"url": link}})), "cannot be priced"),
        (said(json!({"type": "text", "uuid": "a", "video_url": link})), "`uuid`"),
        (said(json!({"type": "image_url", "image_url": null, "uuid": "a"})), "`uuid`"),
        (said(json!({"type": "image_url", "image_url": {"content_hash": "a"}})), "`content_hash`"),
        (said(json!({"type": "video_url", "video_url": {"url": link, "fps": 999}})), "`fps`"),
        (said(json!({"type": "prompt_embeds", "data": "AA"})), "`prompt_embeds`"),
        (tool(&picture(&long).to_string()), "the prompt holds"),
        (tool(&format!(r#"{{"enum":[{digits}]}}"#)), "the prompt holds"),
        (tool(&format!(r#"{{"a":{{"b":"{long}"}},"a":{{}}}}"#)), "the prompt holds"),
    ];
    let bare = [
        ("completions", json!({"prompt": vec![123_456; 2000]}), ""),
        ("completions", json!({"prompt": {"multimodal_data": ["AA"]}}), "cannot be priced"),
        ("embeddings", json!({"input": [{"image": link}]}), "cannot be priced"),
    ];
    let chats = chats.map(|(body, words)| ("chat/completions", body, words));
    let bare = bare.map(|(route, body, words)| (route, body.to_string(), words));
    for (route, body, words) in chats.into_iter().chain(bare) {
        let (response, is_taken) = (send(&world, route, &body).await, words.is_empty());
        assert_eq!(
            (response.status, engine.take_requests().len(), response.text.contains(words)),
            (if is_taken { 200 } else { 400 }, is_taken.into(), true),
            "{body:.200}: {}",
            response.text
        );
    }
}

#[tokio::test]
async fn a_dropped_batch_is_billed_for_every_prompt_that_was_begun() {
    let engine = Scripted::start(json!({"id": "test", "owned_by": "vllm"}), |_, _| {
        let usage = json!({"prompt_tokens": 50, "completion_tokens": 1});
        let chunk = |index| json!({"choices": [{"index": index, "text": "a"}], "usage": usage});
        stalled([0, 1, 2, 5].map(chunk))
    })
    .await;
    let world = World::on_engines(&[&engine.url], "").await;
    let body = json!({"prompt": ["a", "b", "c"], "n": 2, "stream": true});
    let receipt = world.drop_after(&world.customer(1).await, Route::Completion, &body, 4).await;
    assert_eq!((receipt.usage.input_tokens, receipt.usage.output_tokens), (150, 4));
}

#[tokio::test]
async fn a_real_llama_cpp_gives_no_answer_away() {
    let dev = Dev::start(&[]).await;
    let world = World::on_engines(&[&dev.engine_url()], "").await;
    let user = world.customer(1).await;
    let format = json!({"type": "json_schema", "json_schema": {"schema": {"const": "Paris"}}});
    let mut failing =
        speech(json!({"ignore_eos": true, "response_format": format, "stream": true}));
    let heard = hear(&world, &user, &failing).await.unwrap();
    assert!(heard.answer.text().contains("Paris"));
    assert_eq!(heard.last["infertab_cut"]["code"], "engine_error");
    assert!(heard.receipt.outcome == Outcome::Completed && heard.receipt.usage.output_tokens > 1);

    (failing["stream"], failing["max_tokens"]) = (json!(false), json!(200));
    // Token 1 starts a turn, and has no text.
    let textless = |limit: u64| speech(json!({"logit_bias": {"1": 100}, "max_tokens": limit}));
    for body in [failing, textless(33)] {
        let refusal = hear(&world, &user, &body).await.err().unwrap();
        assert!(
            matches!(refusal, Error::Refused(fault) if fault.code == FaultCode::InvalidRequest)
        );
    }
    let short = hear(&world, &user, &textless(32)).await.unwrap();
    assert_eq!((&*short.answer.text(), short.receipt.usage.output_tokens), ("", 32));
    assert_eq!(world.claim().await, heard.receipt.fee + short.receipt.fee);
}
