//! Files on 0G Storage.

use std::{
    fs::File,
    io::{self, BufReader, Read, Seek},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use infertab_protocol::{Amount, B256, storage::Content};
use infertab_zerog::storage::{FRAGMENT_SIZE, Plan, Storage as Network};
use serde_json::json;

use crate::{
    files,
    output::{Output, bytes_bar, note, spinner, waiting},
    questions,
    settings::{Settings, Uploader},
};

#[derive(Subcommand)]
pub(crate) enum Storage {
    /// Print the root by which 0G Storage names a file
    Root {
        /// Any file that is not empty
        file: PathBuf,
    },
    /// Pay for a file and upload it. Anyone can then read it, unless it is encrypted. Run it again to resume
    Upload {
        /// Any file that is not empty
        file: PathBuf,
        /// Encrypt it, so that only this wallet can read it
        #[arg(long)]
        encrypt: bool,
        /// Upload it in the clear without asking
        #[arg(long, conflicts_with = "encrypt")]
        public: bool,
        /// Cut a larger file into fragments of this size, a power of two
        #[arg(long, value_name = "BYTES", default_value_t = FRAGMENT_SIZE)]
        fragment_size: u64,
    },
    /// Download a file, and check each segment against its root. Run it again to resume
    Download {
        /// Its root, or the roots of its fragments with commas between them
        #[arg(value_parser = parse_roots)]
        roots: std::vec::Vec<B256>,
        /// Where it goes
        file: PathBuf,
        /// Its length as stored. Without it, nodes can misreport how many zeros it ends in
        #[arg(long, value_name = "BYTES")]
        size: Option<u64>,
        /// Decrypt a file that this wallet has uploaded with --encrypt
        #[arg(long)]
        decrypt: bool,
    },
}

fn parse_roots(text: &str) -> Result<Vec<B256>, &'static str> {
    let roots = text.split(',').map(|root| root.trim().parse());
    roots.collect::<Result<_, _>>().map_err(|_| "a root is 0x and 64 hex digits")
}

impl Storage {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<()> {
        match self {
            Self::Root { file } => {
                let content = root(&file)?;
                output.result(&content, content.root.to_string());
            }
            Self::Upload { file: path, encrypt, public, fragment_size } => {
                let mut file = open(&path)?;
                let uploader = settings.uploader().await?;
                if encrypt {
                    file = uploader.seal(file).map_err(|error| files::unreadable(&path, &error))?.0;
                }
                let plan = waiting("Hashing", Plan::of(file, fragment_size)).await?;
                if !encrypt && !public {
                    uploader.ask_to_publish(&plan, &path).await?;
                }
                let (fee, roots, size) = (uploader.upload(&plan).await?, plan.roots(), plan.size());
                let name = roots.iter().map(B256::to_string).collect::<Vec<_>>().join(",");
                output.result(
                    &json!({"roots": roots, "size": size, "fee": fee, "encrypted": encrypt}),
                    &name,
                );
                let flag = if encrypt { " --decrypt" } else { "" };
                note(format!(
                    "Keep that name. `infertab storage download NAME FILE --size {size}{flag}` brings the file back."
                ));
            }
            Self::Download { roots, file, size, decrypt } => {
                ensure!(!file.exists(), files::already_there(&file));
                let network = settings.storage(None)?;
                let size = match decrypt {
                    true => download_decrypted(settings, &network, &roots, size, &file).await?,
                    false => download(&network, &roots, size, &file).await?,
                };
                let text = format!("Wrote {size} bytes to {}.", file.display());
                output.result(&json!({"file": file.to_string_lossy(), "size": size}), text);
            }
        }
        Ok(())
    }
}

fn root(path: &Path) -> Result<Content> {
    let hash = |source: File| {
        Content::read(bytes_bar("Hashing", source.metadata()?.len()).wrap_read(source))
    };
    let content =
        File::open(path).and_then(hash).map_err(|error| files::unreadable(path, &error))?;
    content.with_context(|| format!("{} is empty, and an empty file has no root", path.display()))
}

/// An upload reads its file twice, so a pipe will not do.
fn open(path: &Path) -> Result<File> {
    let facts = path.metadata().map_err(|error| files::unreadable(path, &error))?;
    ensure!(
        facts.is_file(),
        "{} is not a plain file. Save it, or pack it with tar",
        path.display()
    );
    ensure!(facts.len() > 0, "{} is empty, and an empty file cannot be stored", path.display());
    File::open(path).map_err(|error| files::unreadable(path, &error))
}

pub(super) async fn download(
    network: &Network,
    roots: &[B256],
    size: Option<u64>,
    path: &Path,
) -> Result<u64> {
    let bar = bytes_bar("Downloading from 0G Storage", 0);
    let progress = |held, all| {
        bar.set_length(all);
        bar.set_position(held);
    };
    Ok(network.download(roots, size, path, progress).await?)
}

/// The encrypted file stays until it has been decrypted, so a wrong wallet costs no second download.
async fn download_decrypted(
    settings: &Settings,
    network: &Network,
    roots: &[B256],
    size: Option<u64>,
    path: &Path,
) -> Result<u64> {
    let lock = settings.storage_lock()?;
    let name = format!("{:x}", infertab_protocol::keccak256(roots.concat()));
    let sealed = path.with_added_extension(format!("{}.encrypted", &name[..16]));
    if !sealed.exists() {
        download(network, roots, size, &sealed).await?;
    }
    let _spinner = spinner("Decrypting");
    let decrypt = || -> io::Result<_> {
        let folder = std::path::absolute(path)?.with_file_name("");
        let mut draft = tempfile::NamedTempFile::new_in(folder)?;
        let size = lock.open(BufReader::new(File::open(&sealed)?), &mut draft)?;
        draft.as_file().sync_all()?;
        draft.persist_noclobber(path)?;
        std::fs::remove_file(&sealed).map(|()| size)
    };
    decrypt().map_err(|error| {
        anyhow::anyhow!("cannot decrypt {} with this wallet: {error}", sealed.display())
    })
}

impl Uploader {
    /// The encrypted copy, which has no name and goes when it is closed, and the secret that opens it.
    pub(super) fn seal(&self, source: impl Read + Seek) -> io::Result<(File, B256)> {
        let (_spinner, mut sealed) = (spinner("Encrypting"), self.scratch_file()?);
        self.lock.seal(source, &mut sealed).map(|secret| (sealed, secret))
    }

    pub(super) async fn ask_to_publish(&self, plan: &Plan, path: &Path) -> Result<()> {
        let fee = waiting("Asking the nodes", self.network.fee(plan, &self.payer)).await?;
        let question = format!(
            "Anyone will be able to read {}, and it cannot be taken back. Upload it in the clear for {fee} 0G?",
            path.display()
        );
        questions::agree(&question, "nothing was uploaded", "--public")
    }

    pub(super) async fn upload(&self, plan: &Plan) -> Result<Amount> {
        let bar = bytes_bar("Uploading to 0G Storage", plan.size());
        let fee = self.network.upload(plan, &self.payer, |held| bar.set_position(held)).await?;
        note(match fee.is_zero() {
            true => "It is on 0G Storage, at no new cost.".into(),
            false => format!("It is on 0G Storage, for {fee} 0G and gas."),
        });
        Ok(fee)
    }
}
