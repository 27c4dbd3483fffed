//! Which prompts each payer has lately paid for, as keyed hashes of their beginnings. It gives a
//! cached count that depends on no other customer, where the engine has none to give. No I/O.

use std::{
    collections::HashMap,
    hash::{BuildHasher, Hash, Hasher, RandomState},
    sync::{Mutex, MutexGuard, PoisonError},
};

use infertab_protocol::{B256, Request};

use super::{
    Fields,
    rules::{PROMPT_FIELDS, is_set},
    weight::list,
};

/// A prompt is remembered for at least this long, and at most twice as long.
const GENERATION_SECONDS: u64 = 300;
/// A generation that holds this many hashes ends early.
const MOST_HASHES: usize = 400_000;
/// The bytes between two hashes within one message.
const STEP: usize = 256;
/// More than ordinary text has.
const CHARACTERS_PER_TOKEN: u64 = 5;
/// Beside the prompt's fields, these decide what it comes to and in which cache.
const SCOPE: [&str; 4] = ["model", "cache_salt", "reasoning_effort", "tool_choice"];
/// With these, an engine reads another text or does not use its cache.
const UNCACHED: [&str; 4] = ["truncate_prompt_tokens", "input_ids", "prompt_logprobs", "echo"];

#[derive(Default)]
pub(super) struct History {
    keys: RandomState,
    generations: Mutex<Generations>,
}

/// For each hash, the tokens that the text up to there has at least.
#[derive(Default)]
struct Generations {
    recent: HashMap<u64, u64>,
    older: HashMap<u64, u64>,
    number: u64,
}

/// The hashes of one request's prompt.
pub(crate) struct Prefixes {
    payer: u64,
    hashes: Vec<Prefix>,
    media: u64,
    /// The bytes that hold those media.
    media_bytes: u64,
}

/// A beginning of a prompt's JSON.
#[derive(Clone, Copy, Default)]
struct Prefix {
    hash: u64,
    bytes: u64,
    /// An escape counts as one.
    characters: u64,
}

impl History {
    pub(super) fn prefixes(&self, payer: B256, fields: &Fields, request: &Request) -> Prefixes {
        let mut hasher = self.keys.build_hasher();
        let (texts, others) = PROMPT_FIELDS.split_at(3);
        let text = texts.iter().find_map(|name| fields.raw(name));
        let text = text.filter(|_| !UNCACHED.iter().any(|name| is_set(&fields.get(name))));
        (payer, request.route.path()).hash(&mut hasher);
        for name in others.iter().chain(&SCOPE) {
            fields.raw(name).map(|value| value.get()).hash(&mut hasher);
        }
        // Only one of the three is the prompt, and which is the engine's choice.
        let is_clear = texts.iter().filter(|name| fields.has(name)).count() == 1;
        let messages = text.filter(|_| is_clear).map(|text| {
            list(text).filter(|_| fields.has("messages")).unwrap_or_else(|| vec![text])
        });
        let (mut hashes, mut bytes, mut characters) = (Vec::new(), 0, 0);
        for piece in messages.iter().flatten().flat_map(|text| text.get().as_bytes().chunks(STEP)) {
            hasher.write(piece);
            bytes += piece.len() as u64;
            let escapes = piece.windows(2).filter(|pair| pair == b"\\u").count();
            let starts = piece.iter().filter(|byte| **byte & 0xc0 != 0x80).count();
            characters += starts.saturating_sub(escapes * 5) as u64;
            hashes.push(Prefix { hash: hasher.finish(), bytes, characters });
        }
        let (media, text_bytes) = (request.media, request.bounds.likely_input * 4);
        let media_bytes = if media > 0 { bytes.saturating_sub(text_bytes) } else { 0 };
        Prefixes { payer: self.keys.hash_one(payer), hashes, media, media_bytes }
    }

    /// How many tokens at the start of a prompt its payer has paid for before, and a low guess at
    /// how many follow.
    pub(super) fn repeated(&self, prefixes: &Prefixes, now: u64) -> (u64, u64) {
        let generations = self.at(now);
        let known = |prefix: &Prefix| Some((generations.get(prefix.hash)?, prefix.characters));
        let (tokens, read) = prefixes.hashes.iter().filter_map(known).max().unwrap_or_default();
        let rest = prefixes.whole().characters - read;
        (tokens, rest.saturating_sub(prefixes.media_bytes + STEP as u64) / CHARACTERS_PER_TOKEN)
    }

    /// Whether the payer may have filled the engine's cache for nothing.
    pub(super) fn has_unpaid(&self, prefixes: &Prefixes, now: u64) -> bool {
        self.at(now).get(prefixes.payer).is_some()
    }

    pub(super) fn note_paid(&self, prefixes: &Prefixes, tokens: u64, now: u64) {
        let (length, mut generations) = (prefixes.whole().bytes, self.at(now));
        for Prefix { hash, bytes, .. } in prefixes.hashes.iter().rev() {
            // What follows is taken at its most, so that no padding can earn a discount.
            let rest = match length - bytes {
                0 => 0,
                rest => rest + prefixes.media * Request::MEDIA_TOKENS,
            };
            let Some(least) = tokens.checked_sub(rest) else { break };
            let known = generations.recent.entry(*hash).or_default();
            *known = least.max(*known);
        }
    }

    pub(super) fn note_unpaid(&self, prefixes: &Prefixes, now: u64) {
        self.at(now).recent.insert(prefixes.payer, 0);
    }

    fn at(&self, now: u64) -> MutexGuard<'_, Generations> {
        let mut generations = self.generations.lock().unwrap_or_else(PoisonError::into_inner);
        let number = generations.number.max(now / GENERATION_SECONDS);
        let is_full = generations.recent.len() >= MOST_HASHES;
        for _ in 0..(number - generations.number).clamp(is_full.into(), 2) {
            generations.older = std::mem::take(&mut generations.recent);
        }
        generations.number = number;
        generations
    }
}

impl Prefixes {
    fn whole(&self) -> Prefix {
        self.hashes.last().copied().unwrap_or_default()
    }
}

impl Generations {
    fn get(&self, hash: u64) -> Option<u64> {
        self.recent.get(&hash).max(self.older.get(&hash)).copied()
    }
}

#[cfg(test)]
mod tests {
    use infertab_protocol::Route;

    use super::*;

    #[test]
    fn new_text_counts_alike_whether_or_not_it_is_escaped() {
        let history = History::default();
        for letter in ["я", r"\u044f"] {
            let body = format!(r#"{{"messages": [{{"content": "{}"}}]}}"#, letter.repeat(2000));
            let request = Request::parse(Route::Chat, body.as_bytes(), 1).unwrap();
            let fields = serde_json::from_str(&body).unwrap();
            let (_, new) = history.repeated(&history.prefixes(B256::ZERO, &fields, &request), 0);
            assert!((350..400).contains(&new), "{new}");
        }
    }
}
