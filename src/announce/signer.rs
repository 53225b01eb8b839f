//! Ed25519 signing keys. Each is derived from a Nostr secret key for one purpose, so that the
//! secret itself is never used with a second algorithm.

use aws_lc_rs::{
    hkdf::{HKDF_SHA256, Salt},
    signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey},
};
use nostr::Keys;

use crate::content::SigningKeyId;

/// An Ed25519 key pair that signs either DHT feed pointers or channel manifests.
pub struct Ed25519Signer(Ed25519KeyPair);

impl Ed25519Signer {
    /// Derives the transport key, which signs the pointer of the DHT feed.
    pub fn transport(keys: &Keys) -> Self {
        Self::derive(keys, b"transport")
    }

    pub fn channel(keys: &Keys) -> Self {
        Self::derive(keys, b"channel")
    }

    /// Derives a key with HKDF. Never change the salt or the purpose strings: every existing key
    /// would change with them.
    fn derive(keys: &Keys, purpose: &[u8]) -> Self {
        let mut seed = [0; 32];
        let secret =
            Salt::new(HKDF_SHA256, b"seedhead").extract(keys.secret_key().as_secret_bytes());
        secret
            .expand(&[purpose], HKDF_SHA256)
            .and_then(|output| output.fill(&mut seed))
            .expect("32 bytes is SHA-256's own length");
        Self(Ed25519KeyPair::from_seed_unchecked(&seed).expect("any 32 bytes are a seed"))
    }

    pub fn id(&self) -> SigningKeyId {
        self.0.public_key().as_ref().try_into().expect("an Ed25519 public key is 32 bytes")
    }

    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        self.0.sign(message).as_ref().to_vec()
    }
}

pub fn is_valid_signature(key: SigningKeyId, message: &[u8], signature: &[u8]) -> bool {
    UnparsedPublicKey::new(&ED25519, key.as_bytes()).verify(message, signature).is_ok()
}
