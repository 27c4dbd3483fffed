//! The chat completion that a request becomes.

use axum::body::Bytes;
use indexmap::IndexMap;
use serde::Serialize;
use serde_json::{Value, json, value::RawValue};

use super::{conversation::Conversation, fields::Fields, raw};
use crate::{Options, refusal::Refusal};

/// Fields that engines read under the same name.
const PASSED: [&str; 11] = [
    "temperature",
    "top_p",
    "top_k",
    "min_p",
    "seed",
    "frequency_penalty",
    "presence_penalty",
    "repetition_penalty",
    "chat_template_kwargs",
    "cache_salt",
    "prompt_cache_key",
];

#[derive(Serialize)]
pub(crate) struct Function {
    pub(crate) name: String,
    /// Some templates fail on a tool that lacks this or its parameters.
    pub(crate) description: String,
    pub(crate) parameters: Box<RawValue>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) strict: bool,
}

#[derive(Serialize)]
pub(crate) struct Schema<'a> {
    pub(crate) name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) description: Option<String>,
    pub(crate) schema: &'a RawValue,
    pub(crate) strict: bool,
}

pub(crate) struct ChatRequest {
    pub(crate) model: String,
    pub(crate) stream: bool,
    pub(crate) conversation: Conversation,
    pub(crate) tools: IndexMap<String, Function>,
    pub(crate) tool_choice: Option<Value>,
    pub(crate) parallel_calls: bool,
    fields: IndexMap<&'static str, Box<RawValue>>,
}

/// `{"type": kind, kind: value}`, as chat completions wrap things.
fn tagged(kind: &'static str, value: &impl Serialize) -> IndexMap<&'static str, Box<RawValue>> {
    [("type", raw(&kind)), (kind, raw(value))].into()
}

impl Function {
    /// Reads a tool's description and strictness, and its parameters from the field `schema`.
    pub(crate) fn read(tool: &mut Fields, name: String, schema: &str) -> Result<Self, Refusal> {
        let no_parameters = || raw(&json!({"type": "object", "properties": {}}));
        Ok(Self {
            name,
            description: tool.get("description")?.unwrap_or_default(),
            parameters: tool.raw(schema).map_or_else(no_parameters, ToOwned::to_owned),
            strict: tool.get("strict")?.unwrap_or(false),
        })
    }
}

impl ChatRequest {
    /// Takes the fields that mean the same in every API.
    pub(crate) fn begin(request: &mut Fields, options: &Options) -> Result<Self, Refusal> {
        let passed = PASSED.iter().filter_map(|&name| Some((name, request.raw(name)?.to_owned())));
        Ok(Self {
            fields: passed.collect(),
            model: options.aliases.resolve(&request.need::<String>("model")?).into(),
            stream: request.get("stream")?.unwrap_or(false),
            conversation: Conversation::default(),
            tools: IndexMap::new(),
            tool_choice: None,
            parallel_calls: true,
        })
    }

    pub(crate) fn set(&mut self, name: &'static str, value: impl Serialize) {
        self.fields.insert(name, raw(&value));
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.fields.contains_key(name)
    }

    /// Takes the output limit from the field `name`.
    pub(crate) fn limit(&mut self, request: &mut Fields, name: &str) -> Result<(), Refusal> {
        match request.get::<i32>(name)? {
            Some(..=0) => return Err(request.invalid(name, "must be 1 or more")),
            Some(limit) => self.set("max_tokens", limit),
            None => {}
        }
        Ok(())
    }

    /// Open models know three levels, and engines refuse those beyond.
    pub(crate) fn effort(&mut self, effort: &str) {
        let nearest = match effort {
            "minimal" => "low",
            "xhigh" | "max" => "high",
            effort => effort,
        };
        self.set("reasoning_effort", nearest);
    }

    pub(crate) fn answer_in(&mut self, schema: &Schema) {
        self.set("response_format", tagged("json_schema", schema));
    }

    /// Makes the model call the tool that `choice` names.
    pub(crate) fn force(&mut self, choice: &Fields, name: &str) -> Result<(), Refusal> {
        if !self.tools.contains_key(name) {
            return Err(choice.invalid("name", "is not among the tools"));
        }
        self.tool_choice = Some(json!({"type": "function", "function": {"name": name}}));
        Ok(())
    }

    /// Deals with the tools that the API's own servers would run, each with its type. Agents offer a
    /// web search beside their own tools unasked, and work without it.
    pub(crate) fn leave_out(
        &self,
        hosted: Vec<(String, Fields)>,
        options: &Options,
    ) -> Result<(), Refusal> {
        for (kind, tool) in hosted {
            let beside_others = kind.starts_with("web_search") && !self.tools.is_empty();
            if !beside_others && !options.ignore.contains(&kind) {
                let advice =
                    "Offer a function in its place, or start the proxy with --ignore and that type";
                return Err(tool.unsupported("", &format!("a tool of the type `{kind}`"), advice));
            }
            tool.ignore_as(&kind);
        }
        Ok(())
    }

    pub(crate) fn into_body(mut self) -> Bytes {
        self.set("model", self.model.clone());
        self.set("messages", self.conversation.messages());
        if self.stream {
            self.set("stream", true);
            self.set("stream_options", json!({"include_usage": true}));
        }
        // Engines refuse a choice among no tools.
        if !self.tools.is_empty() {
            self.set(
                "tools",
                Vec::from_iter(self.tools.values().map(|tool| tagged("function", tool))),
            );
            self.set("parallel_tool_calls", self.parallel_calls);
            if let Some(choice) = self.tool_choice.take() {
                self.set("tool_choice", choice);
            }
        }
        String::from(Box::<str>::from(raw(&self.fields))).into()
    }
}
