//! Datasets as people save them, and the one form that a trainer reads.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, value::RawValue};

use crate::text;

/// The largest dataset, in bytes.
pub const MAX_BYTES: u64 = 256 << 20;
const MAX_ROW_BYTES: usize = 4 << 20;
/// A chat template's default system prompt, and its markup around each message.
const TOKENS_PER_EXAMPLE: u64 = 256;
const TOKENS_PER_MESSAGE: u64 = 32;

/// One example.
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

/// One message of a chat.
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

/// Why a dataset is refused. It never quotes the data.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum DatasetError {
    #[error("it is larger than the limit of {} MiB. Split it", MAX_BYTES >> 20)]
    TooLarge,
    #[error("it holds no examples")]
    Empty,
    #[error("it is {0}. Save the examples as plain JSONL")]
    OtherFormat(&'static str),
    #[error(transparent)]
    Encoding(#[from] text::EncodingError),
    #[error("line {line}: {cause}")]
    Row { line: usize, cause: String },
}

/// Checks a dataset.
pub fn check(bytes: &[u8]) -> Result<Summary, DatasetError> {
    read(bytes, drop)
}

/// Hands each example to `each`, until a row is bad.
pub fn read(bytes: &[u8], mut each: impl FnMut(Example)) -> Result<Summary, DatasetError> {
    let text = decode(bytes)?;
    let mut summary = Summary::default();
    let mut take = |row: &str| {
        let line = || text[..row.as_ptr().addr() - text.as_ptr().addr()].matches('\n').count() + 1;
        let example = parse(row).map_err(|cause| DatasetError::Row { line: line(), cause })?;
        summary.examples += 1;
        summary.most_tokens += example.most_tokens();
        each(example);
        Ok::<_, DatasetError>(())
    };
    // Files that were joined together have a byte-order mark at each seam.
    let rows = text.split('\n').map(|row| row.trim_start_matches('\u{feff}').trim());
    let mut rows = rows.filter(|row| !row.is_empty());
    if text.trim_start().starts_with('[') {
        let rows: Vec<&RawValue> =
            serde_json::from_str(&text).map_err(|error| DatasetError::Row {
                line: error.line(),
                cause: format!("the JSON array {}", flaw(&error)),
            })?;
        rows.iter().try_for_each(|row| take(row.get()))?;
    } else {
        rows.try_for_each(take)?;
    }
    if summary.examples == 0 { Err(DatasetError::Empty) } else { Ok(summary) }
}

fn decode(bytes: &[u8]) -> Result<String, DatasetError> {
    match bytes {
        _ if bytes.len() as u64 > MAX_BYTES => return Err(DatasetError::TooLarge),
        [0x1f, 0x8b, ..] => return Err(DatasetError::OtherFormat("compressed with gzip")),
        [b'P', b'K', 3, 4, ..] => return Err(DatasetError::OtherFormat("a zip or Office file")),
        [b'P', b'A', b'R', b'1', ..] => return Err(DatasetError::OtherFormat("a Parquet file")),
        _ => {}
    }
    text::decode(bytes).map_err(|error| match std::str::from_utf8(bytes) {
        Err(flaw) if !bytes.contains(&0) => DatasetError::Row {
            line: bytes[..flaw.valid_up_to()].split(|byte| *byte == b'\n').count(),
            cause: error.to_string(),
        },
        _ => error.into(),
    })
}

fn flaw(error: &serde_json::Error) -> String {
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or_default();
    format!("is not valid at column {} ({cause})", error.column())
}

fn parse(row: &str) -> Result<Example, String> {
    if row.len() > MAX_ROW_BYTES {
        return Err(format!("the row is longer than the limit of {} MiB", MAX_ROW_BYTES >> 20));
    }
    if !row.starts_with('{') {
        return Err("the row is not a JSON object, such as {\"text\": \"...\"}".into());
    }
    let row: Map<String, Value> =
        serde_json::from_str(row).map_err(|error| match error.is_eof() {
            true => "the row's JSON is cut off. Put each example on one line, or all in one array"
                .into(),
            false => format!("the row's JSON {}", flaw(&error)),
        })?;
    // Tables that are exported as JSON have null in the columns that a row does not use.
    let has = |name: &str| row.get(name).is_some_and(|value| !value.is_null());
    let any = |name: &str| match row.get(name) {
        Some(Value::String(text)) => Ok(text.clone()),
        None | Some(Value::Null) => Err(format!("`{name}` is missing")),
        Some(_) => Err(format!("`{name}` must be a string")),
    };
    let some = |name: &str| match any(name)? {
        text if text.trim().is_empty() => Err(format!("`{name}` is empty")),
        text => Ok(text),
    };
    if has("messages") {
        chat(&row["messages"])
    } else if has("instruction") {
        let input = if has("input") { any("input")? } else { String::new() };
        let mut question = some("instruction")?;
        if !input.trim().is_empty() {
            question = format!("{question}\n\n{input}");
        }
        let system =
            some("system").ok().map(|content| Message { role: "system", content, learn: false });
        let user = Message { role: "user", content: question, learn: false };
        let answer = Message { role: "assistant", content: some("output")?, learn: true };
        Ok(Example::Chat { messages: system.into_iter().chain([user, answer]).collect() })
    } else if has("completion") || (has("prompt") && !has("text")) {
        Ok(Example::Completion { prompt: any("prompt")?, completion: some("completion")? })
    } else if has("text") {
        Ok(Example::Text { text: some("text")? })
    } else {
        Err("the row needs `messages`, or `prompt` and `completion`, or `instruction` and `output`, or `text`".into())
    }
}

fn chat(messages: &Value) -> Result<Example, String> {
    let given = messages.as_array().ok_or("`messages` must be a list")?;
    let numbered = given.iter().zip(1..).map(|(given, number): (_, u32)| {
        message(given).map_err(|cause| format!("message {number} {cause}"))
    });
    let messages: Vec<Message> = numbered.collect::<Result<_, _>>()?;
    match messages.iter().position(|message| message.learn) {
        None => Err("the chat has no assistant message to learn from".into()),
        Some(0) => Err("the chat starts with the assistant. Put a message before it".into()),
        Some(_) => Ok(Example::Chat { messages }),
    }
}

fn message(given: &Value) -> Result<Message, &'static str> {
    if given["tool_calls"].as_array().is_some_and(|calls| !calls.is_empty()) {
        return Err("has tool calls, which cannot be trained on");
    }
    let role = match given["role"].as_str().map(|role| role.trim().to_lowercase()).as_deref() {
        Some("system" | "developer") => "system",
        Some("user") => "user",
        Some("assistant") => "assistant",
        _ => return Err("needs a `role` of system, user or assistant"),
    };
    let content: String = match &given["content"] {
        Value::String(text) => text.clone(),
        Value::Array(parts) => {
            let texts = parts.iter().map(|part| part["text"].as_str());
            texts.collect::<Option<_>>().ok_or("has a part that is not text")?
        }
        _ => return Err("needs a `content` that is text"),
    };
    let learn = role == "assistant" && given["weight"].as_f64() != Some(0.0);
    if learn && content.trim().is_empty() {
        return Err("is the assistant's, and is empty");
    }
    Ok(Message { role, content, learn })
}

impl Example {
    /// A token is at least a byte.
    fn most_tokens(&self) -> u64 {
        let piece = |text: &str| text.len() as u64 + TOKENS_PER_MESSAGE;
        match self {
            Self::Chat { messages } => {
                TOKENS_PER_EXAMPLE
                    + messages.iter().map(|message| piece(&message.content)).sum::<u64>()
            }
            Self::Completion { prompt, completion } => piece(prompt) + completion.len() as u64,
            Self::Text { text } => piece(text),
        }
    }
}

impl Summary {
    /// The highest `most_tokens` of any dataset of this size: its shortest chat row, repeated.
    pub fn most_tokens_in(bytes: u64) -> u64 {
        bytes.saturating_mul(11)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const ROWS: [&str; 4] = [
        r#"{"messages": [{"role": "User ", "content": "Où?"}, {"role": "assistant", "content": [{"type": "text", "text": "Ici 🙂"}]}]}"#,
        r#"{"prompt": "1+1=", "completion": "2", "id": 7, "messages": null}"#,
        r#"{"instruction": "Shout", "input": "hi", "output": "HI", "text": "unused"}"#,
        "{\"text\": \"one\\r\\ntwo\u{2028}three\"}",
    ];

    fn examples(bytes: &[u8]) -> Value {
        let mut all = Vec::new();
        assert_eq!(read(bytes, |example| all.push(example)).unwrap().examples, all.len() as u64);
        json!(all)
    }

    #[test]
    fn every_saved_form_gives_the_same_examples() {
        let said = |role: &str, content: &str| json!({"role": role, "content": content, "learn": role == "assistant"});
        let expected = json!([
            {"messages": [said("user", "Où?"), said("assistant", "Ici 🙂")]},
            {"prompt": "1+1=", "completion": "2"},
            {"messages": [said("user", "Shout\n\nhi"), said("assistant", "HI")]},
            {"text": "one\r\ntwo\u{2028}three"},
        ]);
        let joined =
            ["\n", "\r\n", "\r", "\n \n\n", "\n\u{feff}"].map(|between| ROWS.join(between));
        for text in joined.into_iter().chain([format!("\n[\r\n  {}\n]", ROWS.join(",\n  "))]) {
            for text in [text.clone(), format!("\u{feff}{text}\r\n\r\n")] {
                let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [text.as_bytes(), &little, &big] {
                    assert_eq!(examples(bytes), expected, "{text}");
                }
            }
        }
    }

    #[test]
    fn a_bad_row_is_named_by_line_and_cause_and_never_quoted() {
        let chat = |message: &str| {
            format!(r#"{{"messages": [{{"role": "user", "content": "SECRET"}}, {message}]}}"#)
        };
        for (row, cause) in [
            (r#"{"text": "SECRET"#.to_owned(), "cut off"),
            ("{'text': 'SECRET'}".into(), "not valid at column 2"),
            ("SECRET,answer".into(), "not a JSON object"),
            (r#"{"question": "SECRET"}"#.into(), "needs `messages`"),
            (r#"{"prompt": "SECRET"}"#.into(), "`completion` is missing"),
            (r#"{"instruction": "SECRET", "output": 4}"#.into(), "`output` must be a string"),
            (r#"{"text": " "}"#.into(), "`text` is empty"),
            (chat(r#"{"role": "SECRET", "content": ""}"#), "message 2 needs a `role`"),
            (chat(r#"{"role": "assistant", "tool_calls": [{}]}"#), "message 2 has tool calls"),
            (chat(r#"{"role": "assistant", "content": "a", "weight": 0}"#), "no assistant message"),
            (format!(r#"{{"text": "{}"}}"#, "a".repeat(MAX_ROW_BYTES)), "limit of 4 MiB"),
        ] {
            let message =
                check(format!("{}\r\n\r\n{row}", ROWS[0]).as_bytes()).unwrap_err().to_string();
            assert!(message.starts_with("line 3: ") && message.contains(cause), "{message}");
            assert!(!message.contains("SECRET"), "{message}");
        }
    }

    #[test]
    fn other_faults_name_their_cause() {
        for (bytes, cause) in [
            (&b"[\n{\"text\": \"a\"},\n{\n\"text\": 1}]"[..], "line 3: `text` must be a string"),
            (b"[\n{\"text\": \"a\"},\n]", "line 3: the JSON array is not valid"),
            (b"{\"text\": \"a\"}\n{\"text\": \"caf\xe9\"}", "line 2: it is not UTF-8"),
            (b"\x1f\x8b\x08", "gzip"),
            (b" \n\n", "no examples"),
            (b"[]", "no examples"),
        ] {
            let message = check(bytes).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }

    #[test]
    fn the_densest_dataset_is_within_the_bound_for_its_size() {
        let row = br#"{"instruction":"a","output":"b"}"#;
        assert!(check(row).unwrap().most_tokens <= Summary::most_tokens_in(row.len() as u64));
    }
}
