//! An answer's blocks as output items.

use async_openai::types::responses::{
    AssistantRole, CompactionBody, FunctionCallStatus, FunctionToolCall, InputTokenDetails,
    OutputItem, OutputMessage, OutputMessageContent, OutputStatus, OutputTextContent,
    OutputTokenDetails, ReasoningItem, ReasoningItemContent, ReasoningTextContent, RefusalContent,
    ResponseUsage, SummaryPart, SummaryTextContent, ToolSearchCall, ToolSearchExecutionType,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use infertab_protocol::Usage;
use serde_json::{Value, json};

use super::{
    history::item_id,
    tools::{INPUT, Kind, Tool, Tools},
};
use crate::translate::{Block, Call};

/// Marks an `encrypted_content` as ours. It is only encoded, since the answer is the app's own.
const SEAL: &str = "infertab.1.";

fn seal(text: &str) -> String {
    format!("{SEAL}{}", BASE64_STANDARD.encode(text))
}

pub(super) fn unseal(sealed: &str) -> Option<String> {
    String::from_utf8(BASE64_STANDARD.decode(sealed.strip_prefix(SEAL)?).ok()?).ok()
}

/// How the app wants its items.
pub(super) struct Output {
    /// The random part of every id.
    pub(super) id: String,
    pub(super) tools: Tools,
    /// Whether the text is a summary of the conversation, which the app keeps in its place.
    pub(super) compacts: bool,
    /// Apps that ask for a summary of the reasoning show nothing else, so they get all of it as one.
    pub(super) as_summary: bool,
    /// Whether reasoning also comes as `encrypted_content`.
    pub(super) sealed: bool,
}

impl Output {
    /// The item for `block`, as far as `text`. With no text, it is the item as it opens.
    pub(super) fn item(
        &self,
        index: usize,
        block: &Block,
        text: Option<&str>,
        status: OutputStatus,
    ) -> Value {
        let (id, text) = (|prefix| item_id(prefix, &self.id, index), text.map(String::from));
        let message = |part: Option<OutputMessageContent>| {
            let (content, role) = (Vec::from_iter(part), AssistantRole::Assistant);
            OutputItem::Message(OutputMessage { id: id("msg"), role, content, status, phase: None })
        };
        json!(match block {
            Block::Text(_) if self.compacts => OutputItem::Compaction(CompactionBody {
                id: id("cmp"),
                encrypted_content: seal(&text.unwrap_or_default()),
                created_by: None,
            }),
            Block::Text(_) => message(text.map(|text| {
                let logprobs = Some(Vec::new());
                OutputMessageContent::OutputText(OutputTextContent {
                    text,
                    annotations: Vec::new(),
                    logprobs,
                })
            })),
            Block::Refusal(_) => message(
                text.map(|refusal| OutputMessageContent::Refusal(RefusalContent { refusal }))
            ),
            Block::Reasoning(_) => OutputItem::Reasoning(self.reasoning(id("rs"), text, status)),
            Block::Call(call) => return self.call(index, call, text.is_some(), status),
        })
    }

    fn reasoning(&self, id: String, text: Option<String>, status: OutputStatus) -> ReasoningItem {
        let sealed = text.as_ref().filter(|_| self.sealed && status != OutputStatus::InProgress);
        let encrypted_content = sealed.map(|text| seal(text));
        let (summary, content) = if self.as_summary { (text, None) } else { (None, text) };
        let summary = summary.map(|text| SummaryPart::SummaryText(SummaryTextContent { text }));
        let content =
            content.map(|text| ReasoningItemContent::ReasoningText(ReasoningTextContent { text }));
        let (summary, content) = (Vec::from_iter(summary), Some(Vec::from_iter(content)));
        ReasoningItem { id: Some(id), summary, content, encrypted_content, status: Some(status) }
    }

    /// A call whose arguments do not fit its tool stays a function call. The app then tells the
    /// model so, and does not run half of a patch.
    fn call(&self, index: usize, call: &Call, filled: bool, status: OutputStatus) -> Value {
        let Tool { kind, namespace, name } = self.tools.called(&call.name);
        let (id, call_id) = (|prefix| item_id(prefix, &self.id, index), call.id.clone());
        let shown = |text: &str| if filled { text.to_owned() } else { String::new() };
        let arguments: Value = serde_json::from_str(&call.arguments).unwrap_or_default();
        match (kind, arguments[INPUT].as_str()) {
            // The crate's type for this one cannot be built outside it.
            (Kind::Custom, Some(input)) => {
                let mut item = json!({"type": "custom_tool_call", "id": id("ctc"), "call_id": call_id, "name": name, "input": shown(input), "status": status});
                if let Some(namespace) = namespace {
                    item["namespace"] = json!(namespace);
                }
                item
            }
            (Kind::Search, _) if arguments.is_object() => {
                json!(OutputItem::ToolSearchCall(ToolSearchCall {
                    id: id("tsc"),
                    call_id: Some(call_id),
                    execution: ToolSearchExecutionType::Client,
                    arguments,
                    status: if filled {
                        FunctionCallStatus::Completed
                    } else {
                        FunctionCallStatus::InProgress
                    },
                    created_by: None,
                }))
            }
            _ => json!(OutputItem::FunctionCall(FunctionToolCall {
                id: Some(id("fc")),
                call_id,
                namespace,
                name,
                arguments: shown(&call.arguments),
                status: Some(status),
                caller: None,
                r#async: None,
            })),
        }
    }
}

pub(super) fn usage(usage: Usage, reasoning_tokens: u64) -> ResponseUsage {
    let count = |tokens: u64| u32::try_from(tokens).unwrap_or(u32::MAX);
    let (input_tokens, output_tokens) = (count(usage.input_tokens), count(usage.output_tokens));
    let cached_tokens = count(usage.cached_tokens);
    ResponseUsage {
        input_tokens,
        input_tokens_details: InputTokenDetails { cached_tokens, cache_write_tokens: Some(0) },
        output_tokens,
        output_tokens_details: OutputTokenDetails { reasoning_tokens: count(reasoning_tokens) },
        total_tokens: input_tokens.saturating_add(output_tokens),
    }
}
