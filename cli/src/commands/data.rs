//! Commands on local files, which need no wallet and no network.

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use clap::Subcommand;
use infertab_broker::TuningError;
use infertab_protocol::{
    storage::Content,
    tuning::dataset::{self, Summary},
};
use serde_json::json;

use crate::{
    files,
    output::{Output, bytes_bar},
};

#[derive(Subcommand)]
pub(crate) enum Storage {
    /// Print the root by which 0G Storage names a file
    Root {
        /// Any file that is not empty
        file: PathBuf,
    },
}

#[derive(Subcommand)]
pub(crate) enum Dataset {
    /// Check every row, and name the first bad one
    Check {
        /// JSONL or a JSON array of chat, prompt/completion, instruction or text rows, up to 256 MiB
        file: PathBuf,
    },
}

impl Storage {
    pub(super) fn run(self, output: Output) -> Result<()> {
        let Self::Root { file } = self;
        let hash = |source: File| {
            Content::read(bytes_bar("Hashing", source.metadata()?.len()).wrap_read(source))
        };
        let content =
            File::open(&file).and_then(hash).map_err(|error| files::unreadable(&file, &error))?;
        let content = content.with_context(|| {
            format!("{} is empty, and an empty file has no root", file.display())
        })?;
        output.result(&content, content.root.to_string());
        Ok(())
    }
}

impl Dataset {
    pub(super) fn run(self, output: Output) -> Result<()> {
        let Self::Check { file } = self;
        let (bytes, Summary { examples, most_tokens }) = read_dataset(&file)?;
        output.result(
            &json!({"examples": examples, "bytes": bytes.len(), "mostTokens": most_tokens}),
            format!(
                "{} is a valid dataset of {examples} example{}.",
                file.display(),
                if examples == 1 { "" } else { "s" }
            ),
        );
        Ok(())
    }
}

pub(super) fn read_dataset(path: &Path) -> Result<(Vec<u8>, Summary)> {
    let bytes = files::read_bytes(path, dataset::MAX_BYTES)?;
    let summary = dataset::check(&bytes).map_err(TuningError::from)?;
    Ok((bytes, summary))
}
