//! Encodes shards, manifests and the index as the blobs that replica servers store. No I/O.
//! docs/reference/replicas.md has the format.

use std::sync::Arc;

use bytes::Bytes;
use nostr::Keys;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::coding::ErasureCoding;
use crate::{
    config::ByteCount,
    content::{ContentId, PieceDigest},
    store::DataKey,
};

/// The media type of every replica blob. A gateway never replicates files of this type, because two
/// gateways that store each other's replicas would otherwise copy them back and forth for ever.
pub const MEDIA_TYPE: &str = "application/vnd.seedhead.replica";
pub const MAX_MANIFEST_SIZE: ByteCount = ByteCount(128_000_000);
const SHARD_MAGIC: &[u8; 16] = b"seedhead-shard-1";
pub const SHARD_HEADER_SIZE: usize = 32;
const POINTER_MAGIC: &[u8; 18] = b"seedhead-pointer-1";
const PLAIN: &str = "plain";

/// The parameters with which one content's shards are encoded and encrypted. Encoding is
/// deterministic: the same scheme and stripe always give the same shards.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ShardScheme {
    #[serde(flatten)]
    pub coding: ErasureCoding,
    /// A random value that makes this content's shards unique. Otherwise two files could share a
    /// shard, and deleting one file would delete the other's shard.
    pub nonce: PieceDigest,
    /// The id of the data key that encrypts the shards, or `None` if they are not encrypted.
    pub key: Option<String>,
}

impl ShardScheme {
    fn salt(&self, stripe: usize, number: usize) -> [u8; 16] {
        let mut hasher = blake3::Hasher::new_keyed(self.nonce.as_bytes());
        let mut salt = [0; 16];
        hasher.update(&(stripe as u64).to_be_bytes()).update(&(number as u64).to_be_bytes());
        hasher.finalize_xof().fill(&mut salt);
        salt
    }

    /// Encodes stripe number `stripe` into one blob per shard, encrypted if `cipher_key` is given.
    pub fn blobs(&self, cipher_key: Option<&DataKey>, stripe: usize, bytes: &[u8]) -> Vec<Bytes> {
        let blob = |(number, mut shard): (usize, Vec<u8>)| {
            let salt = self.salt(stripe, number);
            cipher_key
                .inspect(|cipher_key| cipher_key.replica_keystream(&salt).apply(0, &mut shard));
            [SHARD_MAGIC, &salt, &shard[..]].concat().into()
        };
        self.coding.encode(bytes).into_iter().enumerate().map(blob).collect()
    }

    /// Whether the blob's header shows that this scheme made it for this stripe and shard number.
    pub fn matches_blob(&self, (stripe, number): (usize, usize), blob: &[u8]) -> bool {
        blob.strip_prefix(SHARD_MAGIC)
            .is_some_and(|rest| rest.starts_with(&self.salt(stripe, number)))
    }

    /// Decrypts and decodes a stripe from pairs of shard number and blob.
    pub fn stripe(
        &self,
        cipher_key: Option<&DataKey>,
        stripe: usize,
        length: usize,
        blobs: &[(usize, Bytes)],
    ) -> Option<Vec<u8>> {
        let shard = |(number, blob): &(usize, Bytes)| {
            let salt = self.salt(stripe, *number);
            let mut shard = blob.get(SHARD_HEADER_SIZE..)?.to_vec();
            cipher_key
                .inspect(|cipher_key| cipher_key.replica_keystream(&salt).apply(0, &mut shard));
            Some((*number, shard))
        };
        self.coding.decode(length, &blobs.iter().map(shard).collect::<Option<Vec<_>>>()?)
    }
}

/// The store's data key, both ready for use and wrapped (encrypted) by the operator's master key.
#[derive(Clone)]
pub struct UnlockedDataKey {
    pub cipher_key: Arc<DataKey>,
    pub wrapped: String,
}

impl UnlockedDataKey {
    /// A hash of the wrapped key, which changes when the operator's master key is rotated.
    pub fn fingerprint(&self) -> ContentId {
        ContentId::of(self.wrapped.as_bytes())
    }
}

/// Why a blob could not be opened as a manifest or an index.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ReplicaDocumentError {
    #[error("it is no manifest")]
    WrongType,
    #[error("it is forged or damaged")]
    Forged,
    #[error("it is from a newer Seedhead")]
    NewerFormat,
    #[error("it is encrypted with another key")]
    WrongKey,
}

/// A JSON document that is stored on replica servers, authenticated with the gateway's [`ReplicaMacKey`].
pub trait AuthenticatedReplicaDocument: Serialize + DeserializeOwned {
    /// The text at the start of the blob, which identifies the type of document.
    const MAGIC: &'static str;

    /// Whether the document's counts and indexes are consistent. This is checked once, when the
    /// blob is opened, so that later code can rely on it.
    fn is_consistent(&self) -> bool {
        true
    }
}

/// The secret key that authenticates manifests and the index with a keyed hash. A signature is not
/// needed, because only this gateway ever verifies them.
pub struct ReplicaMacKey([u8; 32]);

impl ReplicaMacKey {
    pub fn new(keys: &Keys) -> Self {
        Self(blake3::derive_key(
            "seedhead 2026 replica manifest",
            keys.secret_key().as_secret_bytes(),
        ))
    }

    /// Returns the marker blob whose presence on a server says that hex digit `position` of the
    /// pointer in `slot` is `digit`. See `index/pointer.rs`.
    pub fn pointer_blob(&self, slot: u32, position: u8, digit: u8) -> Bytes {
        let place = [&slot.to_be_bytes()[..], &[position, digit]].concat();
        let hash = blake3::keyed_hash(&self.0, &[&POINTER_MAGIC[..], &place].concat());
        [&POINTER_MAGIC[..], hash.as_bytes()].concat().into()
    }

    /// Serializes and authenticates a document, and encrypts it if a data key is given. The same
    /// document always gives the same blob.
    ///
    /// The blob is padded to an odd length, while every shard has an even length. That is how a
    /// restore picks out the documents in a server's list of blobs.
    pub fn seal<T: AuthenticatedReplicaDocument>(
        &self,
        value: &T,
        data_key: Option<&UnlockedDataKey>,
    ) -> Bytes {
        let mut body = serde_json::to_vec(value).expect("what is sealed is plain data");
        let head =
            format!("{} 1 {}\n", T::MAGIC, data_key.map_or(PLAIN, |data_key| &data_key.wrapped));
        body.extend(if (head.len() + body.len()).is_multiple_of(2) { "\n" } else { " \n" }.bytes());
        let mut salt = Vec::new();
        if let Some(UnlockedDataKey { cipher_key, .. }) = data_key {
            let mut random_salt = [0; 16];
            blake3::Hasher::new_keyed(&self.0)
                .update(b"salt")
                .update(&body)
                .finalize_xof()
                .fill(&mut random_salt);
            cipher_key.replica_keystream(&random_salt).apply(0, &mut body);
            salt.extend(random_salt);
        }
        let mut blob = [head.as_bytes(), &salt, &body].concat();
        blob.extend(blake3::keyed_hash(&self.0, &blob).as_bytes());
        blob.into()
    }

    /// Verifies, decrypts and parses a sealed blob. If the blob is encrypted, `unlock` is called
    /// with the wrapped data key from its header, and must return the unwrapped key.
    pub fn open<T: AuthenticatedReplicaDocument>(
        &self,
        blob: &[u8],
        unlock: impl FnOnce(&str) -> Option<Arc<DataKey>>,
    ) -> Result<(T, Option<UnlockedDataKey>), ReplicaDocumentError> {
        if !blob.starts_with(T::MAGIC.as_bytes()) {
            return Err(ReplicaDocumentError::WrongType);
        }
        let (sealed, seal) = blob.split_last_chunk::<32>().ok_or(ReplicaDocumentError::Forged)?;
        if blake3::keyed_hash(&self.0, sealed) != *seal {
            return Err(ReplicaDocumentError::Forged);
        }
        let end = sealed
            .iter()
            .position(|&byte| byte == b'\n')
            .ok_or(ReplicaDocumentError::NewerFormat)?;
        let head = String::from_utf8_lossy(&sealed[T::MAGIC.len()..end]);
        let wrapped = head.strip_prefix(" 1 ").ok_or(ReplicaDocumentError::NewerFormat)?;
        let mut body = sealed[end + 1..].to_vec();
        let mut data_key = None;
        if wrapped != PLAIN {
            let cipher_key = unlock(wrapped).ok_or(ReplicaDocumentError::WrongKey)?;
            let salt = *body.first_chunk().ok_or(ReplicaDocumentError::NewerFormat)?;
            body.drain(..16);
            cipher_key.replica_keystream(&salt).apply(0, &mut body);
            data_key = Some(UnlockedDataKey { cipher_key, wrapped: wrapped.into() });
        }
        let value: T =
            serde_json::from_slice(&body).map_err(|_| ReplicaDocumentError::NewerFormat)?;
        if value.is_consistent() {
            Ok((value, data_key))
        } else {
            Err(ReplicaDocumentError::Forged)
        }
    }
}
