//! What a relay means by the words of an `OK`, a `CLOSED` or a `NOTICE`.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    Duplicate,
    NeedsAuth,
    /// An ephemeral event that nobody has subscribed to.
    NoListener,
    TooManySubscriptions,
    TooFast,
    TooLarge,
    Other,
}

impl Refusal {
    /// NIP-01 has prefixes for some. For the others, these are the words that relays use.
    pub(super) fn read(words: &str) -> Self {
        let words = words.to_lowercase();
        let has = |parts: &[&str]| parts.iter().any(|part| words.contains(part));
        match words.split(':').next().unwrap_or_default() {
            "duplicate" => Self::Duplicate,
            "auth-required" => Self::NeedsAuth,
            "mute" => Self::NoListener,
            _ if has(&["too many", "maximum"]) && has(&["subscription", "reqs"]) => {
                Self::TooManySubscriptions
            }
            _ if has(&["rate-limit", "rate limit", "slow down", "too fast"]) => Self::TooFast,
            _ if has(&["too large", "too long", "too big", "max size"]) => Self::TooLarge,
            _ => Self::Other,
        }
    }
}

#[test]
fn the_words_of_known_relays_are_understood() {
    for (words, meaning) in [
        ("duplicate: have this event", Refusal::Duplicate),
        ("auth-required: you must auth", Refusal::NeedsAuth),
        ("mute: no one was listening for this", Refusal::NoListener),
        ("ERROR: too many concurrent REQs", Refusal::TooManySubscriptions),
        ("rate-limited: too many REQs", Refusal::TooManySubscriptions),
        ("Maximum concurrent subscription count reached", Refusal::TooManySubscriptions),
        ("rate-limited: slow down", Refusal::TooFast),
        ("invalid: event too large: 70000", Refusal::TooLarge),
        ("blocked: not on the list", Refusal::Other),
    ] {
        assert_eq!(Refusal::read(words), meaning, "{words}");
    }
}
