//! The encrypted form of a model, and of its secret.
//!
//! A file is `infertab`, a version byte and a 32-byte salt, then chunks of 64 KiB under AES-256-GCM
//! in the STREAM construction. Each nonce holds its chunk's number and whether it is the last, so
//! nothing can be cut off, added or reordered. Only the last chunk is short, and it may be empty.

use std::io::{self, Read, Write};

use aead_stream::{DecryptorBE32, EncryptorBE32};
use aes_gcm::{Aes256Gcm, Key};
use alloy_primitives::{B256, Bytes, FixedBytes, keccak256};

use crate::SigningKey;

const MAGIC: &[u8] = b"infertab";
const VERSION: u8 = 1;
const HEADER: usize = MAGIC.len() + 1 + 32;
const CHUNK: usize = 64 << 10;
const TAG: usize = 16;

/// Each salt gives a file its own key, so the nonces need no random part.
fn file_key(secret: B256, header: &[u8]) -> Key<Aes256Gcm> {
    keccak256([&secret[..], header].concat()).0.into()
}

fn invalid(reason: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason.into())
}

/// Encrypts what is written to it. The result is whole only after [`finish`](Self::finish).
pub struct Sealer<W> {
    target: W,
    stream: EncryptorBE32<Aes256Gcm>,
    chunk: Vec<u8>,
}

impl<W: Write> Sealer<W> {
    /// Starts a file. `salt` must be random, or another for each content.
    pub fn new(mut target: W, secret: B256, salt: B256) -> io::Result<Self> {
        let header = [MAGIC, &[VERSION], &salt[..]].concat();
        target.write_all(&header)?;
        let stream = EncryptorBE32::new(&file_key(secret, &header), &Default::default());
        Ok(Self { target, stream, chunk: Vec::with_capacity(CHUNK + TAG) })
    }

    /// Writes the last chunk.
    pub fn finish(mut self) -> io::Result<W> {
        self.stream.encrypt_last_in_place(b"", &mut self.chunk).map_err(too_long)?;
        self.target.write_all(&self.chunk)?;
        Ok(self.target)
    }
}

fn too_long(_: aes_gcm::Error) -> io::Error {
    invalid("the model is too large to encrypt")
}

impl<W: Write> Write for Sealer<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = bytes.len().min(CHUNK - self.chunk.len());
        self.chunk.extend_from_slice(&bytes[..taken]);
        if self.chunk.len() == CHUNK {
            self.stream.encrypt_next_in_place(b"", &mut self.chunk).map_err(too_long)?;
            self.target.write_all(&self.chunk)?;
            self.chunk.clear();
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.target.flush()
    }
}

/// Decrypts as it is read. The file is known to be whole only once it has been read to its end.
pub struct Opener<R> {
    source: R,
    /// Gone after the last chunk, and after a bad one.
    stream: Option<DecryptorBE32<Aes256Gcm>>,
    whole: bool,
    chunk: io::Cursor<Vec<u8>>,
}

impl<R: Read> Opener<R> {
    /// Reads the header.
    pub fn new(source: R, secret: B256) -> io::Result<Self> {
        Self::by_salt(source, |_| secret)
    }

    /// The same, for a secret that follows from the file's salt.
    pub fn by_salt(mut source: R, secret: impl FnOnce(&[u8]) -> B256) -> io::Result<Self> {
        let mut header = Vec::new();
        source.by_ref().take(HEADER as u64).read_to_end(&mut header)?;
        match header.strip_prefix(MAGIC) {
            Some([VERSION, ..]) => {}
            Some([other, ..]) => {
                return Err(invalid(format!(
                    "it has format {other}, and this infertab reads format {VERSION}. Upgrade infertab"
                )));
            }
            _ => return Err(invalid("it is not a model or a file that infertab has encrypted")),
        }
        let key = file_key(secret(&header[MAGIC.len() + 1..]), &header);
        let stream = DecryptorBE32::new(&key, &Default::default());
        Ok(Self { source, stream: Some(stream), whole: false, chunk: io::Cursor::default() })
    }

    fn next_chunk(&mut self) -> io::Result<()> {
        let damaged = || invalid("it is damaged or cut short, or the secret is not its own");
        let mut chunk = std::mem::take(&mut self.chunk).into_inner();
        let mut stream = self.stream.take().ok_or_else(damaged)?;
        chunk.clear();
        if self.source.by_ref().take((CHUNK + TAG) as u64).read_to_end(&mut chunk)? == CHUNK + TAG {
            stream.decrypt_next_in_place(b"", &mut chunk).map_err(|_| damaged())?;
            self.stream = Some(stream);
        } else {
            stream.decrypt_last_in_place(b"", &mut chunk).map_err(|_| damaged())?;
            self.whole = true;
        }
        self.chunk = io::Cursor::new(chunk);
        Ok(())
    }
}

impl<R: Read> Read for Opener<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if !self.whole && self.chunk.position() == self.chunk.get_ref().len() as u64 {
            self.next_chunk()?;
        }
        self.chunk.read(buffer)
    }
}

/// The key pair to which a customer's model secrets are encrypted.
#[derive(Clone, Debug)]
pub struct ModelKey(SigningKey);

impl ModelKey {
    /// The key that belongs to a wallet's signature, which the wallet can make again on any device.
    pub fn of_signature(signature: &[u8]) -> Self {
        Self(SigningKey::derive(keccak256(signature), b"model key"))
    }

    /// What goes into an order.
    pub fn public(&self) -> FixedBytes<33> {
        self.0.public_key()
    }

    /// The secret in a release, if it was encrypted to this key.
    pub fn decrypt(&self, encrypted: &[u8]) -> Option<B256> {
        B256::try_from(&ecies::decrypt(&self.0.to_bytes()[..], encrypted).ok()?[..]).ok()
    }
}

/// Encrypts a secret with ECIES, unless `key` is no point on the curve.
pub fn encrypt_secret(key: FixedBytes<33>, secret: B256) -> Option<Bytes> {
    ecies::encrypt(&key[..], &secret[..]).ok().map(Into::into)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECRET: B256 = B256::repeat_byte(7);

    fn seal(plain: &[u8]) -> Vec<u8> {
        let mut sealer = Sealer::new(Vec::new(), SECRET, B256::repeat_byte(1)).unwrap();
        plain.chunks(10_007).for_each(|piece| sealer.write_all(piece).unwrap());
        sealer.finish().unwrap()
    }

    fn open(sealed: &[u8], secret: B256) -> io::Result<Vec<u8>> {
        let mut plain = Vec::new();
        Opener::new(sealed, secret)?.read_to_end(&mut plain).map(|_| plain)
    }

    fn plain(size: usize) -> Vec<u8> {
        (0..size).map(|i| (i % 251) as u8).collect()
    }

    #[test]
    fn every_size_around_a_chunk_comes_back() {
        for size in [0, 1, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK] {
            assert_eq!(open(&seal(&plain(size)), SECRET).unwrap(), plain(size));
        }
    }

    #[test]
    fn truncation_reordering_and_every_other_change_is_noticed() {
        let sealed = seal(&plain(2 * CHUNK + 5));
        let (header, body) = sealed.split_at(HEADER);
        let chunks: Vec<&[u8]> = body.chunks(CHUNK + TAG).collect();
        let mut changed: Vec<Vec<u8>> =
            [&[][..], &[0], &[0, 1], &[0, 2], &[1, 0, 2], &[0, 0, 2], &[0, 1, 2, 2]]
                .map(|order: &[usize]| {
                    [header, &order.iter().map(|i| chunks[*i]).collect::<Vec<_>>().concat()]
                        .concat()
                })
                .into();
        changed.push(sealed[..sealed.len() - 1].into());
        for at in [0, MAGIC.len(), HEADER - 1, HEADER, sealed.len() - 1] {
            changed.push_mut(sealed.clone())[at] ^= 2;
        }
        for bytes in changed {
            assert_eq!(open(&bytes, SECRET).unwrap_err().kind(), io::ErrorKind::InvalidData);
        }
        assert!(open(&sealed, B256::ZERO).is_err());
    }

    #[test]
    fn only_the_customers_key_opens_a_secret() {
        let key = ModelKey::of_signature(b"mine");
        let encrypted = encrypt_secret(key.public(), SECRET).unwrap();
        assert_eq!(encrypted.len(), 129, "the contract takes no other length");
        assert_eq!(ModelKey::of_signature(b"mine").decrypt(&encrypted), Some(SECRET));
        assert_eq!(ModelKey::of_signature(b"other").decrypt(&encrypted), None);
        assert_eq!(encrypt_secret(FixedBytes::ZERO, SECRET), None);
    }
}
