//! Shards and manifests as the blobs that other servers hold. No I/O. docs/replicas.md has the format.

use std::sync::Arc;

use bytes::Bytes;
use nostr::Keys;
use serde::{Deserialize, Serialize};

use super::{coding::Coding, manifest::Manifest};
use crate::{config::Size, content::PieceDigest, store::Vault};

/// A gateway makes no replicas of these, or two that host each other would never stop.
pub const MEDIA_TYPE: &str = "application/vnd.seedhead.replica";
pub const MAX_MANIFEST: Size = Size(128_000_000);
const SHARD_MARK: &[u8; 16] = b"seedhead-shard-1";
pub const SHARD_HEADER: usize = 32;
const MANIFEST_MARK: &str = "seedhead-manifest";
const PLAIN: &str = "plain";

/// How one content's shards are made. The same stripe always gives the same shards.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scheme {
    #[serde(flatten)]
    pub coding: Coding,
    /// Random, so that no shard is another file's too, to be deleted with that.
    pub nonce: PieceDigest,
    /// The id of the data key that they are encrypted with.
    pub key: Option<String>,
}

impl Scheme {
    fn salt(&self, stripe: usize, number: usize) -> [u8; 16] {
        let (mut hasher, mut salt) = (blake3::Hasher::new_keyed(self.nonce.as_bytes()), [0; 16]);
        hasher.update(&(stripe as u64).to_be_bytes()).update(&(number as u64).to_be_bytes());
        hasher.finalize_xof().fill(&mut salt);
        salt
    }

    pub fn blobs(&self, vault: Option<&Vault>, stripe: usize, bytes: &[u8]) -> Vec<Bytes> {
        let blob = |(number, mut shard): (usize, Vec<u8>)| {
            let salt = self.salt(stripe, number);
            vault.inspect(|vault| vault.replica_keystream(&salt).apply(0, &mut shard));
            [SHARD_MARK, &salt, &shard[..]].concat().into()
        };
        self.coding.encode(bytes).into_iter().enumerate().map(blob).collect()
    }

    /// Whether a blob was made by this scheme for this place.
    pub fn has_made(&self, (stripe, number): (usize, usize), blob: &[u8]) -> bool {
        blob.strip_prefix(SHARD_MARK)
            .is_some_and(|rest| rest.starts_with(&self.salt(stripe, number)))
    }

    /// The stripe, from blobs with their numbers.
    pub fn stripe(
        &self,
        vault: Option<&Vault>,
        stripe: usize,
        length: usize,
        blobs: &[(usize, Bytes)],
    ) -> Option<Vec<u8>> {
        let shard = |(number, blob): &(usize, Bytes)| {
            let salt = self.salt(stripe, *number);
            let mut shard = blob.get(SHARD_HEADER..)?.to_vec();
            vault.inspect(|vault| vault.replica_keystream(&salt).apply(0, &mut shard));
            Some((*number, shard))
        };
        self.coding.decode(length, &blobs.iter().map(shard).collect::<Option<Vec<_>>>()?)
    }
}

/// The store's data key, and its wrapping by the operator's key.
#[derive(Clone)]
pub struct Lock {
    pub vault: Arc<Vault>,
    pub wrapped: String,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("it is no manifest")]
    Other,
    #[error("it is forged or damaged")]
    Forged,
    #[error("it is from a newer Seedhead")]
    Newer,
    #[error("it is encrypted with another key")]
    Locked,
}

/// Only the gateway ever checks a manifest, so a key of its own does for a signature.
pub struct Seal([u8; 32]);

impl Seal {
    pub fn new(keys: &Keys) -> Self {
        Self(blake3::derive_key(
            "seedhead 2026 replica manifest",
            keys.secret_key().as_secret_bytes(),
        ))
    }

    /// Its length is odd and a shard's is even, which is how a restore finds it in a server's list. The same
    /// manifest always gives the same blob.
    pub fn close(&self, manifest: &Manifest, lock: Option<&Lock>) -> Bytes {
        let mut body = serde_json::to_vec(manifest).expect("a manifest is plain data");
        let head = format!("{MANIFEST_MARK} 1 {}\n", lock.map_or(PLAIN, |lock| &lock.wrapped));
        body.extend(if (head.len() + body.len()).is_multiple_of(2) { "\n" } else { " \n" }.bytes());
        let mut salt = Vec::new();
        if let Some(Lock { vault, .. }) = lock {
            let mut drawn = [0; 16];
            blake3::Hasher::new_keyed(&self.0)
                .update(b"salt")
                .update(&body)
                .finalize_xof()
                .fill(&mut drawn);
            vault.replica_keystream(&drawn).apply(0, &mut body);
            salt.extend(drawn);
        }
        let mut blob = [head.as_bytes(), &salt, &body].concat();
        blob.extend(blake3::keyed_hash(&self.0, &blob).as_bytes());
        blob.into()
    }

    /// `unlock` gets the wrapped data key.
    pub fn open(
        &self,
        blob: &[u8],
        unlock: impl FnOnce(&str) -> Option<Arc<Vault>>,
    ) -> Result<(Manifest, Option<Lock>), Refusal> {
        if !blob.starts_with(MANIFEST_MARK.as_bytes()) {
            return Err(Refusal::Other);
        }
        let (sealed, seal) = blob.split_last_chunk::<32>().ok_or(Refusal::Forged)?;
        if blake3::keyed_hash(&self.0, sealed) != *seal {
            return Err(Refusal::Forged);
        }
        let end = sealed.iter().position(|&byte| byte == b'\n').ok_or(Refusal::Newer)?;
        let head = String::from_utf8_lossy(&sealed[MANIFEST_MARK.len()..end]);
        let wrapped = head.strip_prefix(" 1 ").ok_or(Refusal::Newer)?;
        let (mut body, mut lock) = (sealed[end + 1..].to_vec(), None);
        if wrapped != PLAIN {
            let vault = unlock(wrapped).ok_or(Refusal::Locked)?;
            let salt = *body.first_chunk().ok_or(Refusal::Newer)?;
            body.drain(..16);
            vault.replica_keystream(&salt).apply(0, &mut body);
            lock = Some(Lock { vault, wrapped: wrapped.into() });
        }
        let manifest: Manifest = serde_json::from_slice(&body).map_err(|_| Refusal::Newer)?;
        if manifest.is_sound() { Ok((manifest, lock)) } else { Err(Refusal::Forged) }
    }
}
