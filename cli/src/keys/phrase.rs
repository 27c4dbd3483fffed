//! Seed phrases (BIP-39), as people copy them out of a wallet. No message here quotes a word.

use alloy::signers::local::{
    MnemonicBuilder, PrivateKeySigner,
    coins_bip39::{English, Wordlist},
};
use anyhow::{Result, anyhow, bail, ensure};
use zeroize::Zeroizing;

/// Whether `text` is meant as a phrase, and not as a key in hex.
pub(crate) fn is_phrase(text: &str) -> bool {
    text.trim().contains(|c: char| c.is_whitespace() || c == ',')
}

/// The account that MetaMask and Foundry number `index`, counting from 0. Capitals, line breaks,
/// commas and the numbers of a list are ignored.
pub(crate) fn key_of(text: &str, index: u32) -> Result<PrivateKeySigner> {
    let lower = Zeroizing::new(text.to_lowercase());
    let words: Vec<_> =
        lower.split(|c: char| !c.is_alphabetic()).filter(|it| !it.is_empty()).collect();
    ensure!(
        [12, 15, 18, 21, 24].contains(&words.len()),
        "a seed phrase has 12, 15, 18, 21 or 24 words, and this has {}. A private key is 64 hex digits with no spaces",
        words.len()
    );
    if let Some(place) = words.iter().position(|word| English::get_index(word).is_err()) {
        bail!(
            "word {} of the seed phrase is not in BIP-39's English list. Check its spelling",
            place + 1
        );
    }
    MnemonicBuilder::try_from_phrase_nth(words.join(" "), index).map_err(|_| {
        anyhow!("the seed phrase fails its checksum. Check each word, and their order")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn phrase(last: &str) -> String {
        format!("{}{last}", "test ".repeat(11))
    }

    #[test]
    fn a_phrase_gives_one_key_however_it_was_copied() {
        let plain = phrase("junk");
        let numbered = plain.split(' ').zip(1..).map(|(word, n)| format!("{n}. {word}\r\n"));
        let copies = [
            format!("\u{feff}{}\n", plain.to_uppercase()),
            plain.replace(' ', ","),
            plain.replace(' ', "\u{a0}"),
            format!("\"{plain}\""),
            numbered.collect(),
        ];
        for copy in copies {
            assert!(is_phrase(&copy));
            assert_eq!(key_of(&copy, 1).unwrap(), infertab_dev::PROVIDER_KEY.parse().unwrap());
        }
        assert!(!is_phrase(&format!(" {}\n", infertab_dev::USER_KEY)));
    }

    #[test]
    fn a_mistake_is_named_and_no_word_is_quoted() {
        for (last, cause) in [("", "this has 11"), ("junq", "word 12"), ("zoo", "checksum")] {
            let message = key_of(&phrase(last), 0).unwrap_err().to_string();
            assert!(message.contains(cause) && !message.contains("test"), "{message}");
        }
    }
}
