//! A private and bounded sample of answers: a folder for each provider and model, and a file for each answer.

use std::{
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use infertab_protocol::{Evidence, keccak256};

use crate::store::disk::private_folder;

const MOST_GROUPS: usize = 64;
const MOST_BYTES_PER_GROUP: u64 = 64 << 20;

/// Where answers are kept with their prompts. Any number of processes may share it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EvidenceFolder {
    /// The folder, which only its owner can read.
    pub path: PathBuf,
    /// The most answers for one provider and model. Default: 100.
    pub most_answers: usize,
    /// How long an answer is kept. Default: 30 days.
    pub lifetime: Duration,
}

/// With the time of each one's last change, the oldest first.
fn entries(folder: &Path) -> Vec<(PathBuf, fs::Metadata)> {
    let all = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut all: Vec<_> = all.filter_map(|it| Some((it.path(), it.metadata().ok()?))).collect();
    all.sort_by_key(|(_, facts)| facts.modified().ok());
    all
}

impl EvidenceFolder {
    /// The largest request and response that are kept, together.
    pub const MOST_BYTES: usize = 16 << 20;

    /// With the default bounds.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), most_answers: 100, lifetime: Duration::from_hours(30 * 24) }
    }

    /// Adds an answer. Those that make room for it are picked by its salt, so that a provider cannot
    /// tell which of its answers are still held.
    pub fn keep(&self, evidence: &Evidence) -> io::Result<()> {
        let name = keccak256([&evidence.provider[..], evidence.model().as_bytes()].concat());
        let group = self.path.join(&format!("{name:x}")[..32]);
        if !group.exists() {
            let groups = entries(&self.path);
            let surplus = (groups.len() + 1).saturating_sub(MOST_GROUPS);
            groups[..surplus].iter().for_each(|(path, _)| drop(fs::remove_dir_all(path)));
        }
        private_folder(&group)?;

        let (text, mut held) = (serde_json::to_vec(evidence)?, self.unexpired(&group));
        let size = |held: &[(_, fs::Metadata)]| held.iter().map(|(_, it)| it.len()).sum::<u64>();
        while !held.is_empty()
            && (held.len() >= self.most_answers
                || size(&held) + text.len() as u64 > MOST_BYTES_PER_GROUP)
        {
            fs::remove_file(held.swap_remove(evidence.salt as usize % held.len()).0).ok();
        }
        let mut draft = tempfile::NamedTempFile::new_in(&group)?;
        draft.write_all(&text)?;
        draft.persist(group.join(format!("{:x}.json", evidence.receipt.message.voucher)))?;
        Ok(())
    }

    /// A group's answers. It removes those past their time, and what a crash has left.
    fn unexpired(&self, group: &Path) -> Vec<(PathBuf, fs::Metadata)> {
        let mut files = entries(group);
        files.retain(|(path, facts)| {
            let age = facts.modified().ok().and_then(|at| at.elapsed().ok()).unwrap_or_default();
            (age < self.lifetime || fs::remove_file(path).is_err())
                && path.extension().is_some_and(|it| it == "json")
        });
        files
    }

    /// The files of each provider and model, the oldest first. Each is for [`Evidence::parse`].
    pub fn files(&self) -> Vec<Vec<PathBuf>> {
        let files = |(group, _): (PathBuf, _)| {
            self.unexpired(&group).into_iter().map(|(path, _)| path).collect()
        };
        entries(&self.path)
            .into_iter()
            .map(files)
            .filter(|files: &Vec<_>| !files.is_empty())
            .collect()
    }
}
