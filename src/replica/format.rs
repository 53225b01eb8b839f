//! Shards, manifests and the index as the blobs that other servers hold. No I/O. docs/replicas.md has the format.

use std::sync::Arc;

use bytes::Bytes;
use nostr::Keys;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::coding::Coding;
use crate::{
    config::Size,
    content::{ContentId, PieceDigest},
    store::Vault,
};

/// A gateway makes no replicas of these, or two that host each other would never stop.
pub const MEDIA_TYPE: &str = "application/vnd.seedhead.replica";
pub const MAX_MANIFEST: Size = Size(128_000_000);
const SHARD_MARK: &[u8; 16] = b"seedhead-shard-1";
pub const SHARD_HEADER: usize = 32;
const POINTER_MARK: &[u8; 18] = b"seedhead-pointer-1";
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

impl Lock {
    /// Changes when the operator's key is rotated.
    pub fn fingerprint(&self) -> ContentId {
        ContentId::of(self.wrapped.as_bytes())
    }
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

/// JSON that is stored under the gateway's seal.
pub trait Sealed: Serialize + DeserializeOwned {
    /// What its blob starts with.
    const MARK: &'static str;

    /// Whether its numbers agree, so that nothing which reads it need doubt them.
    fn is_sound(&self) -> bool {
        true
    }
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

    /// A blob whose only meaning is that it exists: see `index/pointer.rs`.
    pub fn pointer_blob(&self, slot: u32, position: u8, digit: u8) -> Bytes {
        let place = [&slot.to_be_bytes()[..], &[position, digit]].concat();
        let hash = blake3::keyed_hash(&self.0, &[&POINTER_MARK[..], &place].concat());
        [&POINTER_MARK[..], hash.as_bytes()].concat().into()
    }

    /// Its length is odd and a shard's is even, which is how a restore finds it in a server's list. The same
    /// value always gives the same blob.
    pub fn close<T: Sealed>(&self, value: &T, lock: Option<&Lock>) -> Bytes {
        let mut body = serde_json::to_vec(value).expect("what is sealed is plain data");
        let head = format!("{} 1 {}\n", T::MARK, lock.map_or(PLAIN, |lock| &lock.wrapped));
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
    pub fn open<T: Sealed>(
        &self,
        blob: &[u8],
        unlock: impl FnOnce(&str) -> Option<Arc<Vault>>,
    ) -> Result<(T, Option<Lock>), Refusal> {
        if !blob.starts_with(T::MARK.as_bytes()) {
            return Err(Refusal::Other);
        }
        let (sealed, seal) = blob.split_last_chunk::<32>().ok_or(Refusal::Forged)?;
        if blake3::keyed_hash(&self.0, sealed) != *seal {
            return Err(Refusal::Forged);
        }
        let end = sealed.iter().position(|&byte| byte == b'\n').ok_or(Refusal::Newer)?;
        let head = String::from_utf8_lossy(&sealed[T::MARK.len()..end]);
        let wrapped = head.strip_prefix(" 1 ").ok_or(Refusal::Newer)?;
        let (mut body, mut lock) = (sealed[end + 1..].to_vec(), None);
        if wrapped != PLAIN {
            let vault = unlock(wrapped).ok_or(Refusal::Locked)?;
            let salt = *body.first_chunk().ok_or(Refusal::Newer)?;
            body.drain(..16);
            vault.replica_keystream(&salt).apply(0, &mut body);
            lock = Some(Lock { vault, wrapped: wrapped.into() });
        }
        let value: T = serde_json::from_slice(&body).map_err(|_| Refusal::Newer)?;
        if value.is_sound() { Ok((value, lock)) } else { Err(Refusal::Forged) }
    }
}
