//! 0G's encrypted model: a signature of the tags, an IV, and chunks of AES-256-GCM.

use std::{
    fs::File,
    io::{Read, Write},
    path::Path,
};

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use alloy::primitives::{Keccak256, Signature};
use infertab_protocol::{Address, B256};
use tempfile::NamedTempFile;

use crate::Error;

const CHUNK: u64 = 64 << 20;
const TAG: usize = 16;

/// A file beside `path`, which takes its name only when it is whole.
pub(crate) fn draft(path: &Path) -> Result<NamedTempFile, Error> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    NamedTempFile::new_in(folder.unwrap_or(Path::new("."))).map_err(Error::file(path))
}

/// No existing file is replaced.
pub(crate) fn keep(draft: NamedTempFile, path: &Path) -> Result<(), Error> {
    draft
        .as_file()
        .sync_all()
        .and_then(|()| Ok(draft.persist_noclobber(path).map(drop)?))
        .map_err(Error::file(path))
}

pub(crate) fn decrypt(
    wallet_key: B256,
    secret: &[u8],
    signer: Address,
    from: &Path,
    to: &Path,
) -> Result<(), Error> {
    let key = ecies::decrypt(&wallet_key[..], secret)
        .ok()
        .and_then(|key| Aes256Gcm::new_from_slice(&key).ok());
    let cipher =
        key.ok_or(Error::Invalid("the secret on chain is not a key for this wallet".into()))?;
    let damaged =
        || Error::Invalid(format!("{} is damaged, or is not this task's model", from.display()));
    let (mut source, mut plain) = (File::open(from).map_err(Error::file(from))?, draft(to)?);
    let (mut signature, mut iv) = ([0; 65], [0; 16]);
    source
        .read_exact(&mut signature)
        .and_then(|()| source.read_exact(&mut iv[4..]))
        .map_err(|_| damaged())?;
    let (mut sales, mut tags, mut chunk) = (u128::from_be_bytes(iv), Keccak256::new(), Vec::new());
    while (&mut source)
        .take(CHUNK + TAG as u64)
        .read_to_end(&mut chunk)
        .map_err(Error::file(from))?
        > 0
    {
        tags.update(chunk.last_chunk::<TAG>().ok_or_else(damaged)?);
        let [_, _, _, _, nonce @ ..] = sales.to_be_bytes();
        cipher.decrypt_in_place(&nonce.into(), &[], &mut chunk).map_err(|_| damaged())?;
        plain.write_all(&chunk).map_err(Error::file(to))?;
        sales += 1;
        chunk.clear();
    }
    // Only this shows that no chunk is missing from the end.
    let signed_by = Signature::from_raw_array(&signature)
        .and_then(|signature| signature.recover_address_from_prehash(&tags.finalize()));
    if signed_by.ok() != Some(signer) {
        return Err(Error::Invalid(format!(
            "{} is cut short, or is not signed by {signer}",
            from.display()
        )));
    }
    keep(plain, to)
}
