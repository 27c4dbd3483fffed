//! What a provider says, over its signature, that a service runs.

use alloy_primitives::{Address, B256};
use alloy_sol_types::SolStruct;
use serde::{Deserialize, Serialize};

use crate::{Domain, Signature, SigningKey};

mod typed {
    alloy_sol_types::sol! {
        struct ModelStatement {
            address provider;
            string service;
            string model;
            string weights;
            string quantization;
            uint64 contextLength;
            uint64 issuedAt;
        }
    }
}

/// A provider's word on one service. Only an audit shows whether it holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ModelStatement {
    /// The provider.
    pub provider: Address,
    /// The service's name.
    pub service: String,
    /// Its model, as listed.
    pub model: String,
    /// The exact weights. See [`parse_weights`].
    pub weights: String,
    /// The precision that they run in, such as `bf16`, `fp8` or `Q4_K_M`.
    pub quantization: String,
    /// The most tokens in a prompt and its answer, or 0 where that is not known.
    pub context_length: u64,
    /// When it was signed, in Unix seconds.
    pub issued_at: u64,
}

/// A statement, and the signature of the provider's signer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedStatement {
    /// The statement.
    pub message: ModelStatement,
    /// The signature.
    pub signature: Signature,
}

/// Reads a name that can stand for only one set of weights, and gives it in its one spelling.
pub fn parse_weights(text: &str) -> Result<String, &'static str> {
    let name = text.trim().to_lowercase();
    let is_hex = |digits: &str, count| {
        digits.len() == count && digits.bytes().all(|it| it.is_ascii_hexdigit())
    };
    let is_part = |part: &str| {
        (1..=96).contains(&part.len())
            && part.bytes().all(|it| it.is_ascii_alphanumeric() || b"._-".contains(&it))
    };
    let is_exact = match name.split_once(':') {
        Some(("sha256", digits)) => is_hex(digits, 64),
        Some(("hf", rest)) => rest.split_once('@').is_some_and(|(repository, commit)| {
            repository.split_once('/').is_some_and(|(owner, name)| is_part(owner) && is_part(name))
                && is_hex(commit, 40)
        }),
        _ => false,
    };
    let forms = "weights are `sha256:` and the hash of their one file, or `hf:OWNER/NAME@COMMIT` with all 40 digits of the commit";
    is_exact.then_some(name).ok_or(forms)
}

impl ModelStatement {
    /// Whether `quantization` could be the name of one.
    pub fn is_quantization(name: &str) -> bool {
        (1..=32).contains(&name.len())
            && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"._-".contains(&it))
    }

    fn hash(&self) -> B256 {
        typed::ModelStatement {
            provider: self.provider,
            service: self.service.clone(),
            model: self.model.clone(),
            weights: self.weights.clone(),
            quantization: self.quantization.clone(),
            contextLength: self.context_length,
            issuedAt: self.issued_at,
        }
        .eip712_hash_struct()
    }

    /// Signs it in the domain of the provider's receipts.
    pub fn sign(self, domain: &Domain, signer: &SigningKey) -> SignedStatement {
        SignedStatement { signature: signer.sign(domain, self.hash()), message: self }
    }
}

impl SignedStatement {
    /// Whether it is well formed, and is what `signer` says of this provider's service and model.
    pub fn is_about(
        &self,
        domain: &Domain,
        signer: Address,
        (provider, service, model): (Address, &str, &str),
    ) -> bool {
        let said = &self.message;
        (said.provider, &*said.service, &*said.model) == (provider, service, model)
            && parse_weights(&said.weights).as_ref() == Ok(&said.weights)
            && ModelStatement::is_quantization(&said.quantization)
            && self.signature.signer(domain, said.hash()) == Some(signer)
    }
}

#[test]
fn only_a_name_that_cannot_move_names_weights() {
    let (hash, commit) = ("Ab".repeat(32), "0".repeat(40));
    assert_eq!(
        parse_weights(&format!(" SHA256:{hash}")),
        Ok(format!("sha256:{}", "ab".repeat(32)))
    );
    assert!(parse_weights(&format!("hf:Qwen/Qwen3-8B@{commit}")).is_ok());
    for name in ["Qwen/Qwen3-8B", "hf:Qwen/Qwen3-8B@main", &hash, &format!("hf:a b/c@{commit}")] {
        assert!(parse_weights(name).is_err(), "{name}");
    }
}
