//! The replica manifest, which holds everything that a restore needs to know about one content or
//! one folder.

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};

use super::format::{AuthenticatedReplicaDocument, ShardScheme};
use crate::{
    catalog::ReplicaBlob,
    config::MAX_SHARDS,
    content::{
        ContentId, FileName, FileOrTorrentHash, InfoHash, MediaType, Owner, PieceGeometry,
        RelativePath, Timestamp, Visibility,
    },
    torrent::{InfoDict, Torrent, TorrentFile},
};

/// The document on the replica servers that describes one content or one folder, so that it can be
/// restored without the catalog.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReplicaManifest {
    /// Of two manifests for the same content or folder, the one with the higher version is current.
    pub version: u64,
    /// Whether the gateway that wrote this manifest also writes an index. Gateways of format 1 did
    /// not.
    #[serde(default)]
    pub is_indexed: bool,
    #[serde(flatten)]
    pub subject: ManifestSubject,
}

/// What a replica manifest describes: one content, or one folder.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ManifestSubject {
    Content(ContentManifest),
    Folder(FolderManifest),
}

/// The part of a replica manifest that describes content: its files, its torrents, and where its
/// shards are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ContentManifest {
    pub sha256: ContentId,
    pub size: u64,
    #[serde(rename = "type", with = "as_text")]
    pub media_type: MediaType,
    /// The files that hold this content. Empty if the content is only in folders.
    pub files: Vec<ManifestFileEntry>,
    pub torrents: BTreeMap<InfoHash, ManifestTorrentEntry>,
    pub coding: ShardScheme,
    pub stripes: Vec<Vec<ShardLocation>>,
}

/// One shard in a replica manifest: its number within the stripe, its blob's hash, and its server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ShardLocation {
    pub number: usize,
    pub sha256: ContentId,
    pub server: String,
}

/// The owner, name, visibility and upload time of a file or a collection, as a replica manifest
/// stores them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ManifestOwnership {
    #[serde(with = "as_hex")]
    pub owner: Owner,
    pub name: FileName,
    pub visibility: Visibility,
    pub uploaded: Timestamp,
}

/// One owner's file, as a replica manifest stores it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ManifestFileEntry {
    #[serde(flatten)]
    pub hold: ManifestOwnership,
    #[serde(rename = "type", with = "as_text")]
    pub media_type: MediaType,
    pub infohash: Option<InfoHash>,
    /// All torrents that the file holds, including those made for its earlier names.
    pub torrents: Vec<InfoHash>,
}

/// The part of a replica manifest that describes a folder: its torrent, and each owner's collection
/// of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FolderManifest {
    pub infohash: InfoHash,
    pub torrent: ManifestTorrentEntry,
    pub holders: Vec<ManifestCollectionEntry>,
}

/// One owner's collection of a folder, as a replica manifest stores it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ManifestCollectionEntry {
    #[serde(flatten)]
    pub hold: ManifestOwnership,
    pub paths: Vec<RelativePath>,
}

/// A torrent as a replica manifest stores it, with enough detail to rebuild the same infohash.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ManifestTorrentEntry {
    name: String,
    piece_length: u64,
    /// The path, content hash and size of each file.
    pub files: Vec<(String, ContentId, u64)>,
    /// The info dictionary in base64, or `None` if it can be rebuilt from the name and the content.
    info: Option<String>,
    is_imported: bool,
}

impl ManifestTorrentEntry {
    pub fn of(torrent: &Torrent) -> Self {
        let is_imported = torrent.is_imported();
        Self {
            name: torrent.summary.name.clone(),
            piece_length: torrent.piece_length,
            files: torrent
                .files()
                .iter()
                .map(|file| (file.path.clone(), file.content, file.size))
                .collect(),
            info: (is_imported || torrent.summary.is_folder)
                .then(|| STANDARD.encode(&torrent.info)),
            is_imported,
        }
    }

    /// Rebuilds the torrent. `sha1` is the SHA-1 piece hashes of its first file. Returns `None` if
    /// the result does not have the expected `infohash`.
    pub fn torrent(&self, infohash: InfoHash, sha1: &[u8]) -> Option<Torrent> {
        let file = |(path, content, size): &(String, _, _)| TorrentFile {
            path: path.clone(),
            content: *content,
            size: *size,
        };
        let name = self.name.clone();
        let files: Vec<_> = self.files.iter().map(file).collect();
        let mut torrent = match &self.info {
            Some(info) => Torrent::from_info(
                name,
                self.piece_length,
                files,
                STANDARD.decode(info).ok()?.into(),
            ),
            None => Torrent::single(name, files.first()?.content, files.first()?.size, sha1),
        };
        if self.is_imported {
            let info = InfoDict::parse(torrent.info.clone()).ok()?;
            torrent = torrent.with_imported_info(&info);
        }
        (torrent.summary.infohash == infohash).then_some(torrent)
    }
}

impl ReplicaManifest {
    pub fn target(&self) -> FileOrTorrentHash {
        match &self.subject {
            ManifestSubject::Content(content) => FileOrTorrentHash::Content(content.sha256),
            ManifestSubject::Folder(folder) => FileOrTorrentHash::Torrent(folder.infohash),
        }
    }
}

impl AuthenticatedReplicaDocument for ReplicaManifest {
    const MAGIC: &'static str = "seedhead-manifest";

    fn is_consistent(&self) -> bool {
        match &self.subject {
            ManifestSubject::Content(content) => {
                let coding = content.coding.coding;
                [coding.data_shards, coding.parity_shards]
                    .iter()
                    .all(|count| (1..=MAX_SHARDS).contains(count))
                    && content.stripes.len() == content.stripe_ranges().count()
                    && content.stripes.iter().flatten().all(|shard| shard.number < coding.shards())
            }
            ManifestSubject::Folder(FolderManifest { torrent, holders, .. }) => {
                !torrent.files.is_empty()
                    && holders.iter().all(|holder| holder.paths.len() == torrent.files.len())
            }
        }
    }
}

impl ContentManifest {
    /// Returns the division of the content into stripes.
    pub fn stripe_ranges(&self) -> PieceGeometry {
        PieceGeometry::new(self.size, self.coding.coding.stripe_length())
    }

    pub fn shards(&self, stripe: usize) -> impl Iterator<Item = ReplicaBlob> {
        self.stripes[stripe].iter().map(move |ShardLocation { number, sha256, server }| {
            ReplicaBlob {
                server: server.clone(),
                sha256: *sha256,
                stripe_and_index: Some((stripe, *number)),
                is_live: true,
            }
        })
    }
}

mod as_text {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    use crate::content::MediaType;

    pub fn serialize<S: Serializer>(media_type: &MediaType, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(media_type.as_str())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<MediaType, D::Error> {
        String::deserialize(from)?.parse().map_err(D::Error::custom)
    }
}

/// Serializes an owner as its stored bytes in hex. Unlike an owner's usual text form, this keeps
/// the owners of unsigned uploads distinct.
mod as_hex {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    use crate::content::Owner;

    pub fn serialize<S: Serializer>(owner: &Owner, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&hex::encode(owner.as_bytes()))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Owner, D::Error> {
        hex::decode(String::deserialize(from)?).map_err(D::Error::custom)?[..]
            .try_into()
            .map_err(D::Error::custom)
    }
}
