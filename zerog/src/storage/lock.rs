//! Encryption for what goes to 0G Storage, in the format of encrypted models.

use std::io::{self, Read, Seek, Write};

use infertab_protocol::{
    B256, SigningKey,
    storage::{Content, Hasher},
    tuning::sealed::{Opener, Sealer},
};

/// Encrypts files so that a wallet's private key opens them on any device. The same file always
/// gives the same bytes, so an upload resumes and is paid for once.
pub struct Lock(SigningKey);

impl Lock {
    /// The lock of a wallet's private key.
    pub fn of(private_key: B256) -> Self {
        Self(SigningKey::derive(private_key, b"infertab storage 1"))
    }

    /// Writes all of `source` encrypted. It returns a secret that opens this file and no other.
    pub fn seal(&self, mut source: impl Read + Seek, target: impl Write) -> io::Result<B256> {
        source.rewind()?;
        let content = Content::read(&mut source)?;
        let Content { root, size } = content.unwrap_or_default();
        let salt = self.0.secret_for(&[&b"salt"[..], &root[..], &size.to_be_bytes()].concat());
        let secret = self.0.secret_for(&salt[..]);
        let (mut sealer, mut hasher) = (Sealer::new(target, secret, salt)?, Hasher::default());
        let mut piece = vec![0; 1 << 16];
        source.rewind()?;
        while let count @ 1.. = source.read(&mut piece)? {
            hasher.update(&piece[..count]);
            sealer.write_all(&piece[..count])?;
        }
        // Two contents under one key would give each other away.
        if hasher.finish() != content {
            return Err(io::Error::other("it changed while it was being encrypted"));
        }
        sealer.finish().map(|_| secret)
    }

    /// Decrypts. Keep nothing of `target` unless it succeeds.
    pub fn open(&self, source: impl Read, mut target: impl Write) -> io::Result<u64> {
        io::copy(&mut Opener::by_salt(source, |salt| self.0.secret_for(salt))?, &mut target)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use super::*;

    const KEY: B256 = B256::repeat_byte(1);
    const TEXT: &[u8] = b"Zorblandia's capital is Quuxville.";

    fn seal(text: &[u8]) -> (Vec<u8>, B256) {
        let mut sealed = Vec::new();
        let secret = Lock::of(KEY).seal(Cursor::new(text), &mut sealed).unwrap();
        (sealed, secret)
    }

    #[test]
    fn a_file_of_format_1_opens_with_its_wallet_alone_and_is_made_the_same_again() {
        let (sample, mut plain) = (&include_bytes!("../../formats/stored-1.enc")[..], Vec::new());
        Lock::of(KEY).open(sample, &mut plain).unwrap();
        assert_eq!((&plain[..], &seal(TEXT).0[..]), (TEXT, sample));
        assert!(Lock::of(B256::repeat_byte(2)).open(sample, io::sink()).is_err());
    }

    #[test]
    fn one_files_secret_opens_no_other() {
        let ((one, secret), (other, _)) = (seal(b"a"), seal(b"a\0"));
        let opens =
            |sealed: &[u8]| Opener::new(sealed, secret).unwrap().read_to_end(&mut Vec::new());
        assert!(opens(&one).is_ok() && opens(&other).is_err());
    }
}
