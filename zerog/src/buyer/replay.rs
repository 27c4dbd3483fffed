//! Noticing a signed answer that comes a second time, for another question.
//!
//! A signature that is not bound to the request fits any request. What was signed for another
//! customer, or too long ago, cannot be told from a fresh answer.

use std::collections::VecDeque;

use infertab_protocol::{Address, Route, keccak256};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Buyer;
use crate::{Error, Proof};

const REMEMBERED: usize = 256;

/// Short hashes of a provider's last signed texts, each with that of the question it came for.
#[derive(Default, Serialize, Deserialize)]
struct Signed(VecDeque<(u64, u64)>);

impl Signed {
    /// Notes a text. True if it first came for another question.
    fn repeats(&mut self, text: u64, question: u64) -> bool {
        if let Some((_, first)) = self.0.iter().find(|(seen, _)| *seen == text) {
            return *first != question;
        }
        self.0.push_front((text, question));
        self.0.truncate(REMEMBERED);
        false
    }
}

fn short_hash(bytes: impl AsRef<[u8]>) -> u64 {
    keccak256(bytes)[..8].iter().fold(0, |hash, byte| hash << 8 | u64::from(*byte))
}

/// Embeddings have no id, so two requests that differ only in a field which the provider strips
/// are honestly signed with one text.
fn question(route: Route, body: &[u8]) -> u64 {
    if route != Route::Embedding {
        return short_hash(body);
    }
    let request: Value = serde_json::from_slice(body).unwrap_or_default();
    short_hash(request["input"].to_string())
}

impl Buyer {
    /// Notes a proof. True if the provider has already given it for another request.
    pub(super) async fn has_seen(
        &self,
        provider: Address,
        proof: &Proof,
        route: Route,
        body: &[u8],
    ) -> Result<bool, Error> {
        let (text, question) = (short_hash(&proof.text), question(route, body));
        let repeats = move |signed: &mut Signed| signed.repeats(text, question);
        Ok(self.0.journal.note(format!("0g signed {provider}"), repeats).await?)
    }
}

#[test]
fn a_text_may_come_again_only_for_the_same_question() {
    let embedding = |body: &str| question(Route::Embedding, body.as_bytes());
    let mut signed = Signed::default();
    assert!(!signed.repeats(0, embedding(r#"{"input": "a"}"#)));
    assert!(!signed.repeats(0, embedding(r#"{"input": "a", "user": "b"}"#)));
    assert!(signed.repeats(0, embedding(r#"{"input": "b"}"#)));
    assert!((1..1000).all(|text| !signed.repeats(text, text)));
    assert_eq!(signed.0.len(), REMEMBERED);
}
