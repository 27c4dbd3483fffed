//! Receipts out to a file, and back in to be checked.

use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
    path::Path,
};

use anyhow::{Result, anyhow, ensure};
use infertab_bindings::Preset;
use infertab_broker::journal::{Coverage, Exported, Journal};
use infertab_markets::{dvmcp, lightning};
use infertab_protocol::{Address, Amount, B256, Proof, keccak256, text};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    files,
    output::{Output, line_out, table},
    settings::{LIGHTNING_MARKETS, is_on_ledger},
};

const MAX_FILE: u64 = 1 << 30;
const FAULTS_SHOWN: usize = 20;

pub(super) async fn export(journal: &Journal, during: Range<u64>, output: Output) -> Result<()> {
    let mut all = Vec::new();
    let write = |one: Exported| match one {
        // What was free, or paid from credit, has nothing to prove.
        _ if by_lightning(&one.market) && one.proof["preimage"].is_null() => {}
        // Nor has an answer that nobody signed.
        _ if Coverage::of(&one.proof) == Some(Coverage::Nothing) => {}
        _ if output.json => all.push(one),
        _ => line_out(&one),
    };
    journal.export(during, write).await?;
    if output.json {
        output.result(&all, "");
    }
    Ok(())
}

fn by_lightning(market: &str) -> bool {
    LIGHTNING_MARKETS.contains(&market) || market == dvmcp::MARKET
}

/// What a proof that holds shows.
struct Shown {
    id: B256,
    provider: String,
    signer: String,
    unit: String,
    fee: Amount,
    /// False when the signature was over another form of the request than the one that was sent.
    is_bound: bool,
}

#[derive(Default, Serialize)]
struct Sum {
    provider: String,
    signer: String,
    unit: String,
    receipts: u64,
    fee: Amount,
}

fn check(record: &Value) -> Result<Shown> {
    let version = record["version"].as_u64().unwrap_or(Exported::VERSION.into());
    ensure!(
        version == u64::from(Exported::VERSION),
        "it has format {version}, and this infertab reads format {}. Upgrade infertab",
        Exported::VERSION
    );
    let damaged = |error| anyhow!("it is not a whole receipt: {error}");
    let Exported { market, proof, .. } = Exported::deserialize(record).map_err(damaged)?;
    if by_lightning(&market) {
        let proof = lightning::Proof::deserialize(proof).map_err(damaged)?;
        ensure!(proof.holds(), "its preimage is not the invoice's");
        let lightning::Proof { provider, invoice, .. } = proof;
        return Ok(Shown {
            id: invoice.hash,
            provider,
            signer: invoice.payee,
            unit: "sats".into(),
            fee: invoice.amount.amount(),
            is_bound: true,
        });
    }
    if market == infertab_zerog::MARKET {
        #[derive(Deserialize)]
        struct Claimed {
            provider: Address,
            signer: Address,
            fee: Amount,
            /// The same embeddings are signed with the same text each time.
            #[serde(default)]
            id: String,
            /// Earlier releases accepted only what was bound, and did not say so.
            signed: Option<Coverage>,
        }
        let (Claimed { provider, signer, fee, id, signed }, proof) = (
            Claimed::deserialize(&proof).map_err(damaged)?,
            infertab_zerog::Proof::deserialize(&proof).map_err(damaged)?,
        );
        ensure!(proof.signer() == Some(signer), "it is not signed by {signer}");
        return Ok(Shown {
            id: keccak256(proof.text + &id),
            provider: provider.to_string(),
            signer: signer.to_string(),
            unit: "0G, which no signature covers".into(),
            fee,
            is_bound: signed.is_none_or(|signed| signed == Coverage::Request),
        });
    }
    ensure!(is_on_ledger(&market), "the market `{market}` is unknown");
    let proof = Proof::deserialize(proof).map_err(damaged)?;
    proof.check()?;
    let provider = proof.header.payment.grant.message.provider.to_string();
    let unit = unit_of(proof.chain_id, proof.contract);
    let receipt = proof.receipt.message;
    Ok(Shown {
        id: receipt.voucher,
        provider,
        signer: proof.signer.to_string(),
        unit,
        fee: receipt.fee,
        is_bound: true,
    })
}

/// A receipt names no currency, so with no node to ask, only a known ledger's can be told.
fn unit_of(chain_id: u64, serving: Address) -> String {
    let is_its =
        |preset: &&Preset| (preset.chain_id, preset.ledger.create(1)) == (chain_id, serving);
    Preset::ALL.iter().find(is_its).map(Preset::currency).unwrap_or_default().to_string()
}

pub(super) fn verify(path: &Path, signers: &[String], output: Output) -> Result<bool> {
    let text = text::decode(&files::read_bytes(path, MAX_FILE)?)
        .map_err(|error| files::unreadable(path, &error))?;
    let (mut sums, mut seen, mut faults) = (BTreeMap::<_, Sum>::new(), HashSet::new(), Vec::new());
    let (mut number, mut not_bound) = (0, Vec::new());
    for value in serde_json::Deserializer::from_str(&text).into_iter::<Value>() {
        let value = value.map_err(|error| {
            anyhow!("{} is not what `infertab usage export` writes: {error}", path.display())
        })?;
        for record in value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice) {
            number += 1;
            let checked = check(record).and_then(|shown| {
                ensure!(
                    signers.is_empty() || signers.contains(&shown.signer),
                    "its signer is {}",
                    shown.signer
                );
                ensure!(seen.insert(shown.id), "it repeats an earlier one");
                Ok(shown)
            });
            match checked {
                Ok(Shown { provider, signer, unit, fee, is_bound, .. }) => {
                    not_bound.extend((!is_bound).then_some(number));
                    let sum = sums.entry((provider.clone(), signer.clone())).or_insert(Sum {
                        provider,
                        signer,
                        unit,
                        ..Sum::default()
                    });
                    (sum.receipts, sum.fee) = (sum.receipts + 1, sum.fee + fee);
                }
                Err(error) => faults.push((number, text::one_line(&error.to_string()))),
            }
        }
    }
    ensure!(number > 0, "{} holds no receipts", path.display());

    let (sums, valid) = (sums.into_values().collect::<Vec<_>>(), number - faults.len());
    let mut lines = vec![format!("{valid} of {number} receipts are valid.")];
    if !not_bound.is_empty() {
        let count = not_bound.len();
        lines.push(format!("Not bound to the request: {count} of them. The provider signed the answer, but another form of the request than was sent."));
    }
    lines.extend(
        faults.iter().take(FAULTS_SHOWN).map(|(number, why)| format!("✗ receipt {number}: {why}")),
    );
    if !sums.is_empty() {
        let rows = sums.iter().map(|sum| {
            vec![
                sum.provider.clone(),
                sum.signer.clone(),
                sum.receipts.to_string(),
                format!("{} {}", sum.fee, sum.unit),
            ]
        });
        lines.push(format!("\n{}", table(&["PROVIDER", "SIGNER", "RECEIPTS", "FEES"], rows)));
    }
    if !sums.is_empty() && signers.is_empty() {
        lines.push("\nOnly the chain shows that a signer is its provider's. Pin the ones that you know with --signer.".into());
    }
    let invalid: Vec<_> =
        faults.iter().map(|(number, why)| json!({"receipt": number, "reason": why})).collect();
    let document =
        json!({"valid": valid, "notBound": not_bound, "invalid": invalid, "signers": sums});
    output.result(&document, lines.join("\n"));
    Ok(faults.is_empty())
}
