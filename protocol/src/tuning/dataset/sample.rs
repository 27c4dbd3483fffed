//! An example, whichever form it came in.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// A chat template's default system prompt, and its markup around each message.
const TOKENS_PER_EXAMPLE: u64 = 256;
const TOKENS_PER_MESSAGE: u64 = 32;
/// What a template says about how to call tools.
const TOKENS_FOR_TOOLS: u64 = 512;
/// Some templates indent the JSON of tools and calls.
const TOKENS_PER_JSON_BYTE: u64 = 2;

/// One example. Its JSON is what a trainer reads.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Sample {
    /// The model learns the turns that say so. `tools` is the JSON of OpenAI's list.
    #[non_exhaustive]
    Chat {
        messages: Vec<Turn>,
        #[serde(skip_serializing_if = "Option::is_none")]
        tools: Option<String>,
    },
    /// The model learns the completion.
    Completion { prompt: String, completion: String },
    /// The model learns all of it.
    Text { text: String },
}

/// One message of a [`Sample`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Turn {
    /// `system`, `user`, `assistant` or `tool`.
    pub role: &'static str,
    /// Its text. Reasoning comes first, between `<think>` and `</think>`.
    pub content: String,
    /// Whether the model learns it.
    pub learn: bool,
    /// The tools that the assistant calls.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tool_calls: Vec<ToolCall>,
    /// The call that a tool answers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tool_call_id: Option<String>,
    /// The name of the tool that answers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

/// A call of a tool.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ToolCall {
    /// What its result refers to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// The tool.
    pub name: String,
    /// The text of a JSON object.
    pub arguments: String,
}

/// A [`Sample`] without tools.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
#[allow(missing_docs)]
pub enum Example {
    /// The model learns the assistant's messages. Instruction rows become this.
    Chat { messages: Vec<Message> },
    /// The model learns the completion.
    Completion { prompt: String, completion: String },
    /// The model learns all of it.
    Text { text: String },
}

/// One message of an [`Example`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Message {
    /// `system`, `user` or `assistant`.
    pub role: &'static str,
    /// Its text.
    pub content: String,
    /// Whether the model learns it.
    pub learn: bool,
}

/// What a dataset holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// How many examples.
    pub examples: u64,
    /// No tokenizer makes more of one epoch than this.
    pub most_tokens: u64,
}

impl Turn {
    /// The assistant's are learned.
    pub(super) fn new(role: &'static str, content: String) -> Self {
        let learn = role == "assistant";
        Self { role, content, learn, tool_calls: Vec::new(), tool_call_id: None, name: None }
    }

    /// The form that most reasoning models write, and that any provider passes on.
    pub(super) fn begin_with_reasoning(&mut self, reasoning: &str) {
        self.content = format!("<think>\n{}\n</think>\n\n{}", reasoning.trim(), self.content);
    }

    /// As OpenAI's datasets have it.
    fn to_message(&self) -> Value {
        let mut message = json!({"role": self.role, "content": self.content});
        if self.role == "assistant" && !self.learn {
            message["weight"] = json!(0);
        }
        if !self.tool_calls.is_empty() {
            message["tool_calls"] = self.tool_calls.iter().map(ToolCall::to_call).collect();
        }
        for (key, text) in [("tool_call_id", &self.tool_call_id), ("name", &self.name)] {
            if let Some(text) = text {
                message[key] = json!(text);
            }
        }
        message
    }

    fn most_tokens(&self) -> u64 {
        let length = |text: &Option<String>| text.as_ref().map_or(0, |text| text.len() as u64);
        let call = |call: &ToolCall| {
            let json = (call.name.len() + call.arguments.len()) as u64;
            TOKENS_PER_MESSAGE + length(&call.id) + json * TOKENS_PER_JSON_BYTE
        };
        let calls: u64 = self.tool_calls.iter().map(call).sum();
        let answered = length(&self.tool_call_id) + length(&self.name);
        TOKENS_PER_MESSAGE + self.content.len() as u64 + calls + answered
    }
}

impl ToolCall {
    fn to_call(&self) -> Value {
        let function = json!({"name": self.name, "arguments": self.arguments});
        let mut call = json!({"type": "function", "function": function});
        if let Some(id) = &self.id {
            call["id"] = json!(id);
        }
        call
    }
}

impl Sample {
    /// Whether it lists, calls or hears from tools, which not every trainer can render.
    pub fn uses_tools(&self) -> bool {
        let Self::Chat { messages, tools } = self else { return false };
        tools.is_some() || messages.iter().any(|it| it.role == "tool" || !it.tool_calls.is_empty())
    }

    /// One line of a dataset, which reads back as this.
    pub(super) fn to_row(&self) -> String {
        let Self::Chat { messages, tools } = self else { return json!(self).to_string() };
        let messages: Value = messages.iter().map(Turn::to_message).collect();
        match tools {
            Some(tools) => format!(r#"{{"messages":{messages},"tools":{tools}}}"#),
            None => format!(r#"{{"messages":{messages}}}"#),
        }
    }

    /// A token is at least a byte.
    fn most_tokens(&self) -> u64 {
        match self {
            Self::Chat { messages, tools } => {
                let listed = tools.as_ref().map_or(0, |tools| {
                    TOKENS_FOR_TOOLS + tools.len() as u64 * TOKENS_PER_JSON_BYTE
                });
                TOKENS_PER_EXAMPLE + listed + messages.iter().map(Turn::most_tokens).sum::<u64>()
            }
            Self::Completion { prompt, completion } => {
                TOKENS_PER_MESSAGE + (prompt.len() + completion.len()) as u64
            }
            Self::Text { text } => TOKENS_PER_MESSAGE + text.len() as u64,
        }
    }
}

impl TryFrom<Sample> for Example {
    type Error = String;

    fn try_from(sample: Sample) -> Result<Self, String> {
        let plain = |Turn { role, content, learn, .. }| Message { role, content, learn };
        Ok(match sample {
            _ if sample.uses_tools() => {
                return Err("the row has tools or tool calls, which this trainer cannot use".into());
            }
            Sample::Chat { messages, .. } => {
                Self::Chat { messages: messages.into_iter().map(plain).collect() }
            }
            Sample::Completion { prompt, completion } => Self::Completion { prompt, completion },
            Sample::Text { text } => Self::Text { text },
        })
    }
}

impl Summary {
    pub(super) fn add(&mut self, sample: &Sample) {
        self.examples += 1;
        self.most_tokens += sample.most_tokens();
    }

    /// The highest `most_tokens` of any dataset of this size: its shortest chat row, repeated.
    pub fn most_tokens_in(bytes: u64) -> u64 {
        bytes.saturating_mul(11)
    }
}
