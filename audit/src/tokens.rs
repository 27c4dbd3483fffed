//! The tokens of an answer, and the logprobs that its provider gave for them.

use infertab_protocol::Answer;
use serde::Deserialize;
use serde_json::Value;

use crate::{Error, Reference, reference::Candidate};

const ALTERNATIVES: usize = 5;
/// A stop string loses its tokens, and with them what they held of the answer.
const UNSPELLED_BYTES: usize = 16;
/// The end of a turn, a stop string, and the marks around reasoning.
const UNSHOWN_BYTES: usize = 96;

/// A token as a provider names it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Name {
    Id(u32),
    Text(String),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Token {
    pub(crate) id: u32,
    /// The likeliest tokens in its place, on the provider's word.
    pub(crate) reported: Vec<(Name, f64)>,
}

struct Entry {
    name: Name,
    /// All the text that it stands for, where that is given.
    text: Option<String>,
    reported: Vec<(Name, f64)>,
}

impl Name {
    fn of(id: &Value, token: &str) -> Self {
        let written = token.strip_prefix("token_id:").and_then(|digits| digits.parse().ok());
        u32::deserialize(id).ok().or(written).map_or_else(|| Self::Text(token.into()), Self::Id)
    }

    pub(crate) fn is(&self, candidate: &Candidate) -> bool {
        match self {
            Self::Id(id) => *id == candidate.id,
            Self::Text(text) => *text == candidate.text,
        }
    }
}

fn likeliest(alternatives: impl Iterator<Item = (Name, Option<f64>)>) -> Vec<(Name, f64)> {
    let mut all: Vec<_> =
        alternatives.filter_map(|(name, logprob)| Some((name, logprob?))).collect();
    all.sort_by(|one, other| other.1.total_cmp(&one.1));
    let mut kept = Vec::new();
    for (name, logprob) in all {
        if kept.len() < ALTERNATIVES && kept.iter().all(|(other, _)| *other != name) {
            kept.push((name, logprob));
        }
    }
    kept
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// In a chat's form, or in the older one of completions.
fn entries(logprobs: &Value) -> Vec<Entry> {
    let named = |it: &Value| Name::of(&it["id"], it["token"].as_str().unwrap_or_default());
    let of_chat = list(&logprobs["content"]).map(|entry| Entry {
        name: named(entry),
        text: Vec::deserialize(&entry["bytes"])
            .ok()
            .and_then(|bytes| String::from_utf8(bytes).ok()),
        reported: likeliest(
            list(&entry["top_logprobs"]).map(|it| (named(it), it["logprob"].as_f64())),
        ),
    });
    let older =
        list(&logprobs["tokens"]).zip(list(&logprobs["top_logprobs"])).map(|(token, top)| {
            let top = top.as_object().into_iter().flatten();
            let top = top.map(|(token, logprob)| (Name::of(&Value::Null, token), logprob.as_f64()));
            Entry {
                name: Name::of(&Value::Null, token.as_str().unwrap_or_default()),
                text: None,
                reported: likeliest(top),
            }
        });
    of_chat.chain(older).collect()
}

/// Whether `spelled` is the answer that was delivered, and little else.
fn spells(spelled: &str, parts: &[&str]) -> bool {
    let shown = |part: &&str| {
        let part = part.trim().trim_end_matches('\u{fffd}');
        let needed = part.len() - UNSPELLED_BYTES.min(part.len() / 2);
        spelled.contains(&part[..part.floor_char_boundary(needed)])
    };
    parts.iter().all(shown) && spelled.len() <= parts.concat().len() + UNSHOWN_BYTES
}

impl Reference {
    /// The reported tokens if they spell the answer, since text can be cut into tokens in several
    /// ways. Otherwise its text is cut anew, and nothing that was reported counts.
    pub(crate) async fn tokens_of(&self, response: &Value) -> Result<Vec<Token>, Error> {
        let mut answer = Answer::default();
        answer.absorb(&response["choices"]);
        let (text, extras) = (answer.text(), answer.extras());
        if let Some(tokens) =
            self.reported(&response["choices"][0]).await?.filter(|it| !it.is_empty())
        {
            let ids: Vec<_> = tokens.iter().map(|token| token.id).collect();
            if self.text_of(&ids).await?.is_some_and(|spelled| spells(&spelled, &[&extras, &text]))
            {
                return Ok(tokens);
            }
        }
        if !extras.is_empty() {
            return Err(Error::Unfit(
                "it has reasoning or calls, and no tokens that spell it".into(),
            ));
        }
        let ids = self.ids_of(text.trim_end_matches('\u{fffd}')).await?;
        Ok(ids.into_iter().map(|id| Token { id, reported: Vec::new() }).collect())
    }

    async fn reported(&self, choice: &Value) -> Result<Option<Vec<Token>>, Error> {
        let entries = entries(&choice["logprobs"]);
        if let Ok(ids) = Vec::<u32>::deserialize(&choice["token_ids"]) {
            let is_aligned = entries.len() == ids.len();
            let mut reported =
                entries.into_iter().filter(|_| is_aligned).map(|entry| entry.reported);
            return Ok(Some(
                ids.into_iter()
                    .map(|id| Token { id, reported: reported.next().unwrap_or_default() })
                    .collect(),
            ));
        }
        let mut tokens = Vec::new();
        for Entry { name, text, reported } in entries {
            let ids = match (name, text) {
                // llama.cpp gives a character of several tokens one entry, which is the last one's.
                (Name::Id(id), Some(text))
                    if !text.is_ascii() && self.text_of(&[id]).await?.as_ref() != Some(&text) =>
                {
                    Some(self.ids_of(&text).await?).filter(|ids| ids.last() == Some(&id))
                }
                (Name::Id(id), _) => Some(vec![id]),
                (Name::Text(text), _) => {
                    Some(self.ids_of(&text).await?).filter(|ids| ids.len() == 1)
                }
            };
            let Some([before @ .., id]) = ids.as_deref() else { return Ok(None) };
            tokens.extend(before.iter().map(|&id| Token { id, reported: Vec::new() }));
            tokens.push(Token { id: *id, reported });
        }
        Ok(Some(tokens))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn tokens_of_another_or_a_shorter_text_do_not_pass_for_an_answer() {
        let text = "The capital of France is Paris, which lies on the Seine.";
        assert!(spells(&format!("{text}<|im_end|>"), &["", text]) && spells(&text[..50], &[text]));
        assert!(spells(&format!("<think>\nHm.\n</think>\n\n{text}"), &["Hm.", text]));
        for other in [&text[..20], &text.replace("Paris", "Lyon"), &text.repeat(3), ""] {
            assert!(!spells(other, &[text]), "{other}");
        }
        assert!(!spells("No", &["Yes"]));
    }

    #[test]
    fn each_engines_form_gives_five_alternatives_at_most_and_none_twice() {
        let top = |it: &Value| entries(it).remove(0).reported;
        let named = [1, 1, 2, 3, 4, 5, 6].map(|id| json!({"id": id, "token": "", "logprob": -id}));
        let expected: Vec<_> = (1..=5).map(|id| (Name::Id(id), -f64::from(id))).collect();
        assert_eq!(top(&json!({"content": [{"top_logprobs": named}]})), expected);
        let older = json!({"tokens": ["a"], "top_logprobs": [{"a": -2, "token_id:1": -1}]});
        assert_eq!(top(&older), [(Name::Id(1), -1.0), (Name::Text("a".into()), -2.0)]);
    }
}
