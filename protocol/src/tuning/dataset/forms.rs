//! The forms of a row, and the keys that rule one out.

use serde::Deserialize;

use super::{
    DatasetError, Sample, Turn,
    chat::{self, MEDIA, REASONING},
    fields::{Fields, Notes, list, shown, string, truth},
    json::flaw,
};

const MAX_ROW_BYTES: usize = 4 << 20;
const SHOWN_KEYS: usize = 12;

const CHATS: [&str; 3] = ["messages", "conversations", "conversation"];
const QUESTIONS: [&str; 5] = ["instruction", "question", "query", "prompt", "input"];
const ANSWERS: [&str; 4] = ["output", "response", "answer", "completion"];
const SYSTEM: [&str; 2] = ["system", "system_prompt"];
const LABELS: [&str; 3] = ["label", "kto_tag", "weight"];
const OTHERS: [&str; 5] = ["text", "context", "history", "tools", "functions"];

/// Keys that change what should be learned, in a way that a job cannot follow.
const REFUSED: [(&[&str], &str); 5] = [
    (
        &[
            "chosen",
            "rejected",
            "chosen_response",
            "rejected_response",
            "chosen_messages",
            "rejected_messages",
        ],
        "compares answers, and a job only imitates them",
    ),
    (
        &["preferred_output", "non_preferred_output", "completions", "labels"],
        "rates answers, and a job only imitates them",
    ),
    (&MEDIA, "holds media, and a job trains on text alone"),
    (&["choices", "options"], "is a part of the question, and would be left out"),
    (
        &["chat_template_kwargs", "completion_mask", "assistant_masks", "loss_mask"],
        "steers the template or the loss, which a job cannot follow",
    ),
];

/// How to read a dataset.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Options {
    /// A known key, such as `instruction`, and the column to read it from.
    pub columns: Vec<(String, String)>,
    /// Keys to leave out, even those that would have a row refused.
    pub ignore: Vec<String>,
    /// Leave bad rows out, and report them.
    pub skip_bad_rows: bool,
}

fn known_keys() -> impl Iterator<Item = &'static str> {
    [&CHATS[..], &QUESTIONS, &ANSWERS, &SYSTEM, &REASONING, &LABELS, &OTHERS].concat().into_iter()
}

/// Whether some form of row gives this key a meaning.
pub fn is_known_key(key: &str) -> bool {
    known_keys().any(|known| known == key) || REFUSED.iter().any(|(keys, _)| keys.contains(&key))
}

impl Options {
    pub(super) fn check(&self) -> Result<(), DatasetError> {
        for (index, (key, _)) in self.columns.iter().enumerate() {
            let cause = if !known_keys().any(|known| known == key) {
                format!("is not one of {}", known_keys().collect::<Vec<_>>().join(", "))
            } else if self.columns[..index].iter().any(|(earlier, _)| earlier == key) {
                "is given twice".into()
            } else {
                continue;
            };
            let cause = format!("a column is mapped as KEY=COLUMN, and `{}` {cause}", shown(key));
            return Err(DatasetError::Unreadable(cause));
        }
        Ok(())
    }

    fn apply(&self, row: &mut Fields, notes: &mut Notes) -> Result<(), String> {
        let keys = if self.columns.is_empty() { String::new() } else { its_keys(row) };
        let take = |(key, column): &(String, String)| {
            let absent = || format!("the row has no column `{}`. {keys}", shown(column));
            Ok((key.clone(), row.remove(column).ok_or_else(absent)?))
        };
        let mapped = self.columns.iter().map(take).collect::<Result<Vec<_>, String>>()?;
        for key in self.ignore.iter().filter(|key| row.remove(key).is_some()) {
            notes.ignore(shown(key));
        }
        for (key, value) in mapped {
            if row.insert(&key, value).is_some() {
                notes.ignore(key);
            }
        }
        Ok(())
    }
}

fn its_keys(row: &Fields) -> String {
    let keys: Vec<_> = row.keys().take(SHOWN_KEYS).map(|key| format!("`{}`", shown(key))).collect();
    if keys.is_empty() { "It is empty".into() } else { format!("It has {}", keys.join(", ")) }
}

#[derive(Clone, Copy)]
enum Form {
    Chat(&'static str),
    Instruction,
    Completion,
    Text,
}

impl Form {
    /// A row can fit several. Those that the first release knew come first, in its order.
    fn of(has: impl Fn(&str) -> bool) -> Option<Self> {
        let any = |keys: &[&'static str]| keys.iter().copied().find(|key| has(key));
        Some(match any(&["messages", "instruction", "completion", "text"]) {
            Some("messages") => Self::Chat("messages"),
            Some("instruction") => Self::Instruction,
            Some("completion") => Self::Completion,
            Some(_) => Self::Text,
            None => match (any(&CHATS), any(&QUESTIONS), any(&ANSWERS)) {
                (Some(key), ..) => Self::Chat(key),
                (None, Some(_), Some(_)) => Self::Instruction,
                _ => return None,
            },
        })
    }
}

pub(super) fn parse(text: &str, options: &Options, notes: &mut Notes) -> Result<Sample, String> {
    let mut row = fields_of(text)?;
    row.fold_case(is_known_key);
    options.apply(&mut row, notes)?;
    for (keys, why) in REFUSED {
        if let Some(key) = row.filled(keys) {
            return Err(format!("`{key}` {why}. To train without it, give --ignore {key}"));
        }
    }
    let is_mapped = |key: &str| options.columns.iter().any(|(mapped, _)| mapped == key);
    let form = Form::of(is_mapped)
        .or(Form::of(|key| row.has(key)))
        .or(Form::of(|key| row.keys().any(|null| null == key)))
        .or(row.has("prompt").then_some(Form::Completion))
        .ok_or_else(|| {
            format!(
                "the row needs `messages`, or `instruction` and `output`, or `prompt` and `completion`, or `text`. {}. Map columns with --column instruction=NAME --column output=NAME",
                its_keys(&row)
            )
        })?;
    check_labels(&mut row, form)?;
    let (sample, first): (_, &[&str]) = match form {
        Form::Chat(key) => (chat_of(chat::turns(&mut row, key, notes)?, &mut row)?, &["messages"]),
        Form::Instruction => {
            notes.needs_converting |= !row.has("instruction");
            (instruction(&mut row)?, &["instruction", "input", "output", "system"])
        }
        Form::Completion if row.is_list("prompt") || row.is_list("completion") => {
            (completed_chat(&mut row, notes)?, &[])
        }
        Form::Completion => {
            let (prompt, completion) = (row.any_text("prompt")?, row.text("completion")?);
            if let Some(key) =
                row.filled(&[&SYSTEM[..], &REASONING, &["tools", "input", "context"]].concat())
            {
                return Err(format!(
                    "`{key}` needs a chat, and a prompt is plain text. Give --column instruction=prompt, or --ignore {key}"
                ));
            }
            (Sample::Completion { prompt, completion }, &["prompt", "completion"])
        }
        Form::Text => (Sample::Text { text: row.text("text")? }, &["text"]),
    };
    // A `text` column is often the other columns, already put together.
    if !matches!(form, Form::Text) && row.filled(&["history"]).is_some() {
        return Err(
            "`history` goes only with `instruction`. To train without it, give --ignore history"
                .into(),
        );
    }
    if let Some(key) = options.columns.iter().find_map(|(key, _)| row.filled(&[key.as_str()])) {
        return Err(format!("a column is mapped to `{key}`, which this row's form does not use"));
    }
    row.finish("", first, notes);
    Ok(sample)
}

fn fields_of(row: &str) -> Result<Fields, String> {
    if row.len() > MAX_ROW_BYTES {
        return Err(format!("the row is longer than the limit of {} MiB", MAX_ROW_BYTES >> 20));
    }
    if !row.starts_with('{') {
        return Err("the row is not a JSON object, such as {\"text\": \"...\"}".into());
    }
    Fields::parse(row).map_err(|error| match error.is_eof() {
        true => {
            "the row's JSON is cut off. Put each example on one line, or all in one array".into()
        }
        false => format!("the row's JSON {}", flaw(&error)),
    })
}

fn check_labels(row: &mut Fields, form: Form) -> Result<(), String> {
    while let Some(key) = row.filled(&LABELS) {
        let cause = match row.take(key).and_then(|label| truth(&label)) {
            _ if key == "label" && matches!(form, Form::Text) => {
                "would not be learned from a `text` row. To teach it, give --column instruction=text --column output=label, or else"
            }
            Some(true) => continue,
            Some(false) => {
                return Err(format!(
                    "`{key}` marks the answer as bad, and a job would teach it. --skip-bad-rows keeps only the good ones"
                ));
            }
            None => "is neither true nor false. To train without it, give",
        };
        return Err(format!("`{key}` {cause} --ignore {key}"));
    }
    Ok(())
}

fn instruction(row: &mut Fields) -> Result<Sample, String> {
    let inputs = ["question", "query", "input", "context"];
    // Beside a `question` alone, a `query` is often the SQL that answers it.
    let inputs = if row.has("instruction") { &inputs[..] } else { &inputs[2..] };
    let mut question = match row.choose(&QUESTIONS) {
        // Beside an instruction that is empty, the input is only half of the question.
        "input" if row.keys().any(|key| key == "instruction") => row.text("instruction")?,
        key => row.text(key)?,
    };
    while let Some(more) = row.optional(inputs)? {
        question = format!("{question}\n\n{more}");
    }
    let mut answer = Turn::new("assistant", row.text(row.choose(&ANSWERS))?);
    row.optional(&REASONING)?.into_iter().for_each(|thought| answer.begin_with_reasoning(&thought));
    let mut messages = Vec::new();
    if row.filled(&["history"]).is_some() {
        for pair in row.list("history")? {
            let texts = list(&pair).and_then(|pair| pair.iter().map(|it| string(it)).collect());
            let [asked, answered]: [String; 2] = texts
                .and_then(|texts: Vec<_>| texts.try_into().ok())
                .filter(|[_, answered]: &[String; 2]| !answered.trim().is_empty())
                .ok_or("`history` must be pairs of a question and an answer that is not empty")?;
            messages.extend([Turn::new("user", asked), Turn::new("assistant", answered)]);
        }
    }
    messages.extend([Turn::new("user", question), answer]);
    chat_of(messages, row)
}

/// As in TRL, nothing of the prompt is learned.
fn completed_chat(row: &mut Fields, notes: &mut Notes) -> Result<Sample, String> {
    let mut side = |key, role| match row.is_list(key) {
        true => chat::turns(row, key, notes).map_err(|cause| format!("in `{key}`, {cause}")),
        false => Ok(vec![Turn::new(role, row.text(key)?)]),
    };
    let mut messages = side("prompt", "user")?;
    messages.iter_mut().for_each(|turn| turn.learn = false);
    let completion = side("completion", "assistant")?;
    if [messages.last(), completion.first()].iter().flatten().all(|it| it.role == "assistant") {
        return Err("the completion goes on in the prompt's last message. Join the two".into());
    }
    messages.extend(completion);
    chat_of(messages, row)
}

/// Adds the row's system prompt, unless the chat has its own, and its tools.
fn chat_of(mut messages: Vec<Turn>, row: &mut Fields) -> Result<Sample, String> {
    if messages.first().is_some_and(|first| first.role != "system")
        && let Some(system) = row.optional(&SYSTEM)?
    {
        messages.insert(0, Turn::new("system", system));
    }
    match messages.iter().position(|message| message.learn) {
        None => Err("the chat has no assistant message to learn from".into()),
        Some(0) => Err("the chat starts with the assistant. Put a message before it".into()),
        Some(_) => Ok(Sample::Chat { messages, tools: chat::tools(row)? }),
    }
}
