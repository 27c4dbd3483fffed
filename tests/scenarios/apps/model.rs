//! What a model would say to the recipes. It knows only what its request holds.

use std::time::Duration;

use serde_json::{Value, json};

use super::template::{list, text};

pub(super) const MODEL: &str = "Qwen/Qwen3.5-27B";
pub(super) const SUM: &str = "2+2 is 4.";
pub(super) const CAPITAL: &str = "The capital of France is Paris, «la Ville Lumière» 🗼.";
pub(super) const SUMMARY: &str = "Work on some files";
pub(super) const DONE: &str = "The work is done.";

#[derive(Default)]
pub(super) struct Reply {
    pub(super) reasoning: String,
    pub(super) text: String,
    pub(super) calls: Vec<(&'static str, Value)>,
    /// Where the engine ends it, as at a limit.
    pub(super) cut_at: Option<usize>,
    /// The silence before the first token.
    pub(super) prefill: Duration,
    /// The time for each token of a stream.
    pub(super) pace: Duration,
}

impl Reply {
    /// It reasons for longer than one window of payment.
    pub(super) fn saying(text: &str) -> Self {
        Self {
            reasoning: "Wait, let me check that again. ".repeat(200),
            text: text.into(),
            ..Self::default()
        }
    }

    pub(super) fn calling(tool: &'static str, arguments: Value) -> Self {
        Self { calls: vec![(tool, arguments)], ..Self::saying("") }
    }

    /// For what an agent asks on the side, such as a title or a summary.
    pub(super) fn brief() -> Self {
        Self { text: SUMMARY.into(), ..Self::default() }
    }
}

pub(super) fn said_by(role: &str, request: &Value) -> Vec<String> {
    list(&request["messages"]).iter().filter(|message| message["role"] == role).map(text).collect()
}

pub(super) fn has_tool(request: &Value, name: &str) -> bool {
    list(&request["tools"]).iter().any(|tool| tool["function"]["name"] == name)
}

pub(super) fn has_tools(request: &Value) -> bool {
    !list(&request["tools"]).is_empty()
}

/// Answers the three questions of the SDKs' recipes.
pub(super) fn assistant(request: &Value) -> Reply {
    let question = said_by("user", request).pop().unwrap();
    match said_by("tool", request).pop() {
        Some(result) => Reply::saying(&format!("The forecast: {result}.")),
        None if question.contains("Oslo") && has_tool(request, "weather") => {
            Reply::calling("weather", json!({"city": "Oslo"}))
        }
        None if question.contains("France") => Reply::saying(CAPITAL),
        None => Reply::saying(SUM),
    }
}

/// Reads `notes.txt`, and writes what it saw there to `loud.txt` in capitals.
pub(super) fn copyist(request: &Value) -> Reply {
    let codex = has_tool(request, "exec_command");
    match &said_by("tool", request)[..] {
        _ if !has_tools(request) => Reply::brief(),
        [] if codex => Reply::calling("exec_command", json!({"cmd": "cat notes.txt"})),
        [] => Reply::calling("read", json!({"filePath": "notes.txt"})),
        [seen] => {
            // The agents put headings and line numbers around a file's text.
            let notes = seen.lines().filter_map(|line| Some(&line[line.find("note ")?..]));
            let loud: String = notes.map(|note| note.to_uppercase() + "\n").collect();
            let mut reply = match codex {
                true => Reply::calling(
                    "exec_command",
                    json!({"cmd": format!("cat >loud.txt <<'END'\n{loud}END")}),
                ),
                false => Reply::calling("write", json!({"filePath": "loud.txt", "content": loud})),
            };
            reply.text = "Now I will write the copy.".into();
            reply
        }
        _ => Reply::saying(DONE),
    }
}
