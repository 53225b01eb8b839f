//! The keys of an encrypted store. This module does no I/O. docs/encryption.md has the format.
//!
//! A store has one data key, which never changes. The key of each file and the name of each object
//! are derived from the data key. The operator's key only wraps (encrypts) the data key, so the
//! operator's key can be changed without rewriting any content.

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey},
    cipher::{AES_256, EncryptingKey, EncryptionContext, UnboundCipherKey},
    hkdf::{HKDF_SHA256, Salt},
};

use crate::{config::MasterKey, content::ObjectId};

/// The length in bytes of the salt at the start of an encrypted file.
pub const SALT_LENGTH: usize = 16;
const BLOCK: u64 = 16;
const FIXED_SIZES: &str = "keys and nonces have the right sizes";

/// The secret from which an encrypted store derives all of its file keys and object names.
pub struct DataKey([u8; 32]);

impl DataKey {
    pub fn generate() -> Self {
        Self(rand::random())
    }

    /// Encrypts the data key with the operator's key. The result is a nonce followed by the
    /// AES-256-GCM ciphertext.
    pub fn wrap(&self, key: &MasterKey) -> Vec<u8> {
        let mut sealed = self.0.to_vec();
        let nonce =
            wrapper(key).seal_in_place_append_tag(Aad::empty(), &mut sealed).expect(FIXED_SIZES);
        [nonce.as_ref(), &sealed[..]].concat()
    }

    /// Decrypts a wrapped data key. `None` if it was wrapped with another key, or has been altered.
    pub fn unwrap(wrapped: &[u8], key: &MasterKey) -> Option<Self> {
        let (nonce, sealed) = wrapped.split_first_chunk::<NONCE_LEN>()?;
        let mut sealed = sealed.to_vec();
        let opened =
            wrapper(key).open_in_place(Nonce::from(nonce), Aad::empty(), &mut sealed).ok()?;
        opened.try_into().ok().map(Self)
    }

    /// The file name of an encrypted object. The same object always gets the same name, but the
    /// name does not reveal the object's hash.
    pub(super) fn name(&self, object: &ObjectId) -> String {
        hex::encode(match object {
            ObjectId::Blob(id) => self.derive(id.as_bytes(), b"blob name"),
            ObjectId::Chunk(digest) => self.derive(digest.as_bytes(), b"chunk name"),
        })
    }

    /// A short identifier that distinguishes this data key from others, and reveals nothing else
    /// about the key.
    pub fn id(&self) -> String {
        hex::encode(&self.derive(&[], b"id")[..8])
    }

    /// The keystream for replica data that is sent to other servers. A salt must never be used for
    /// two different plaintexts.
    pub fn replica_keystream(&self, salt: &[u8; SALT_LENGTH]) -> Keystream {
        self.stream(salt, b"replica key")
    }

    pub(super) fn keystream(&self, salt: &[u8; SALT_LENGTH]) -> Keystream {
        self.stream(salt, b"file key")
    }

    fn stream(&self, salt: &[u8; SALT_LENGTH], purpose: &[u8]) -> Keystream {
        let key = UnboundCipherKey::new(&AES_256, &self.derive(salt, purpose));
        Keystream(key.and_then(EncryptingKey::ctr).expect(FIXED_SIZES))
    }

    fn derive(&self, salt: &[u8], purpose: &[u8]) -> [u8; 32] {
        let secret = Salt::new(HKDF_SHA256, salt).extract(&self.0);
        let mut derived = [0; 32];
        secret
            .expand(&[purpose], HKDF_SHA256)
            .and_then(|it| it.fill(&mut derived))
            .expect(FIXED_SIZES);
        derived
    }
}

fn wrapper(key: &MasterKey) -> RandomizedNonceKey {
    RandomizedNonceKey::new(&AES_256_GCM, &key.0).expect(FIXED_SIZES)
}

/// An AES-256-CTR keystream, whose counter is the number of the block from the start of the file.
pub struct Keystream(EncryptingKey);

impl Keystream {
    /// Encrypts or decrypts, in place, bytes that start at `offset` in the file.
    pub fn apply(&self, offset: u64, bytes: &mut [u8]) {
        let skipped = crate::content::to_usize(offset % BLOCK);
        let (unaligned, aligned) = bytes.split_at_mut(bytes.len().min((16 - skipped) % 16));
        if !unaligned.is_empty() {
            let mut block = [0; 16];
            self.apply_from(offset / BLOCK, &mut block);
            unaligned.iter_mut().zip(&block[skipped..]).for_each(|(byte, key)| *byte ^= key);
        }
        self.apply_from(offset.div_ceil(BLOCK), aligned);
    }

    fn apply_from(&self, block: u64, bytes: &mut [u8]) {
        let counter = EncryptionContext::Iv128(u128::from(block).to_be_bytes().into());
        self.0.less_safe_encrypt(bytes, counter).expect(FIXED_SIZES);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn any_range_is_encrypted_as_it_is_in_the_whole(start in 0..100usize, length in 0..50usize, salt: [u8; SALT_LENGTH]) {
            let keystream = DataKey([1; 32]).keystream(&salt);
            let mut whole = [0; 150];
            let mut part = vec![0; length];
            keystream.apply(0, &mut whole);
            keystream.apply(start as u64, &mut part);
            prop_assert_eq!(&part, &whole[start..start + length]);
        }

        #[test]
        fn only_its_own_key_unwraps_an_unchanged_data_key(at in 0..60usize, bit in 0..8u8, cut in 0..60usize) {
            let key = MasterKey([2; 32]);
            let other = MasterKey([3; 32]);
            let mut wrapped = DataKey([1; 32]).wrap(&key);
            prop_assert_eq!(DataKey::unwrap(&wrapped, &key).unwrap().0, [1; 32]);
            prop_assert!(DataKey::unwrap(&wrapped, &other).is_none() && DataKey::unwrap(&wrapped[..cut], &key).is_none());
            wrapped[at] ^= 1 << bit;
            prop_assert!(DataKey::unwrap(&wrapped, &key).is_none());
        }
    }
}
