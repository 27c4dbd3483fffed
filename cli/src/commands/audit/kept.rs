//! Evidence from the home folder or from an export, with its signatures checked.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow};
use infertab_broker::evidence::EvidenceFolder;
use infertab_protocol::{Address, Evidence, text};
use serde_json::{json, value::RawValue};

use crate::{
    files,
    output::{Output, note},
};

const MAX_FILE: u64 = 1 << 30;
const FAULTS_SHOWN: usize = 20;

/// The answers of one provider and model, the oldest first.
pub(super) struct Group {
    pub(super) provider: Address,
    pub(super) model: String,
    pub(super) answers: Vec<Evidence>,
    pub(super) files: Vec<PathBuf>,
}

impl Group {
    pub(super) fn signers(&self) -> Vec<Address> {
        let signers: std::collections::BTreeSet<_> =
            self.answers.iter().map(|it| it.signer).collect();
        signers.into_iter().collect()
    }
}

fn grouped(all: Vec<(Evidence, Option<PathBuf>)>) -> Vec<Group> {
    let mut groups = BTreeMap::new();
    for (evidence, file) in all {
        let (provider, model) = (evidence.provider, evidence.model().to_owned());
        let new = Group { provider, model: model.clone(), answers: Vec::new(), files: Vec::new() };
        let group = groups.entry((model, provider)).or_insert(new);
        group.answers.push(evidence);
        group.files.extend(file);
    }
    groups.values_mut().for_each(|group| group.answers.sort_by_key(|it| it.at));
    groups.into_values().collect()
}

pub(super) fn in_folder(folder: &EvidenceFolder) -> Vec<Group> {
    let read = |path: PathBuf| {
        // A running proxy may have just replaced it.
        match Evidence::parse(&std::fs::read_to_string(&path).ok()?) {
            Ok(evidence) => Some((evidence, Some(path))),
            Err(error) => {
                note(format!("warning: {} is left out: {error}", path.display()));
                None
            }
        }
    };
    grouped(folder.files().into_iter().flatten().filter_map(read).collect())
}

/// `None` once it has printed why some of the evidence does not hold.
pub(super) fn in_file(
    path: &Path,
    signers: &[Address],
    output: Output,
) -> Result<Option<Vec<Group>>> {
    let text = text::decode(&files::read_bytes(path, MAX_FILE)?)
        .map_err(|it| files::unreadable(path, &it))?;
    let records: Vec<&str> = match text.trim_start().starts_with('[') {
        true => {
            let damaged = |error: serde_json::Error| {
                anyhow!("{} is not valid JSON at line {}", path.display(), error.line())
            };
            serde_json::from_str::<Vec<&RawValue>>(&text)
                .map_err(damaged)?
                .into_iter()
                .map(RawValue::get)
                .collect()
        }
        false => text
            .split('\n')
            .map(|line| line.trim_start_matches('\u{feff}').trim())
            .filter(|it| !it.is_empty())
            .collect(),
    };
    let (mut valid, mut faults) = (Vec::new(), Vec::new());
    for (record, number) in records.into_iter().zip(1u64..) {
        match Evidence::parse(record) {
            Ok(evidence) if signers.is_empty() || signers.contains(&evidence.signer) => {
                valid.push((evidence, None))
            }
            Ok(evidence) => faults
                .push((number, format!("its signer {} is not among those given", evidence.signer))),
            Err(error) => faults.push((number, error.to_string())),
        }
    }
    if faults.is_empty() {
        return Ok(Some(grouped(valid)));
    }
    let lines: String = faults
        .iter()
        .take(FAULTS_SHOWN)
        .map(|(number, why)| format!("\n  answer {number}: {why}"))
        .collect();
    let invalid: Vec<_> =
        faults.iter().map(|(number, why)| json!({"answer": number, "reason": why})).collect();
    let text = format!(
        "{} of {} answers do not hold, so nothing was scored:{lines}",
        faults.len(),
        faults.len() + valid.len()
    );
    output.result(&json!({"valid": valid.len(), "invalid": invalid}), text);
    Ok(None)
}
