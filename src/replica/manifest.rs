//! All that a restore needs to know of one content or one folder.

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};

use super::format::{Scheme, Sealed};
use crate::{
    catalog::ReplicaBlob,
    config::MAX_SHARDS,
    content::{
        ContentId, FileName, InfoHash, MediaType, Owner, Pieces, RelativePath, Target, Timestamp,
        Visibility,
    },
    torrent::{Info, Torrent, TorrentFile},
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// Of two for the same thing, the higher one counts.
    pub version: u64,
    /// Whether the gateway that wrote it also writes an index. Those of format 1 did not.
    #[serde(default)]
    pub is_indexed: bool,
    #[serde(flatten)]
    pub subject: Subject,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Subject {
    Content(Coded),
    Folder(Folder),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Coded {
    pub sha256: ContentId,
    pub size: u64,
    #[serde(rename = "type", with = "as_text")]
    pub media_type: MediaType,
    /// None if it is only in folders.
    pub files: Vec<HeldFile>,
    pub torrents: BTreeMap<InfoHash, Layout>,
    pub coding: Scheme,
    pub stripes: Vec<Vec<Shard>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shard {
    pub number: usize,
    pub sha256: ContentId,
    pub server: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hold {
    #[serde(with = "as_hex")]
    pub owner: Owner,
    pub name: FileName,
    pub visibility: Visibility,
    pub uploaded: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HeldFile {
    #[serde(flatten)]
    pub hold: Hold,
    #[serde(rename = "type", with = "as_text")]
    pub media_type: MediaType,
    pub infohash: Option<InfoHash>,
    /// With those of its earlier names.
    pub torrents: Vec<InfoHash>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Folder {
    pub infohash: InfoHash,
    pub torrent: Layout,
    pub holders: Vec<HeldFolder>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HeldFolder {
    #[serde(flatten)]
    pub hold: Hold,
    pub paths: Vec<RelativePath>,
}

/// A torrent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    name: String,
    piece_length: u64,
    /// The path, content and size of each.
    pub files: Vec<(String, ContentId, u64)>,
    /// In base64, unless it follows from the name and the content.
    info: Option<String>,
    is_imported: bool,
}

impl Layout {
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

    /// `sha1` is that of its first file's pieces. None unless it gives this infohash.
    pub fn torrent(&self, infohash: InfoHash, sha1: &[u8]) -> Option<Torrent> {
        let file = |(path, content, size): &(String, _, _)| TorrentFile {
            path: path.clone(),
            content: *content,
            size: *size,
        };
        let (name, files): (_, Vec<_>) = (self.name.clone(), self.files.iter().map(file).collect());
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
            let info = Info::parse(torrent.info.clone()).ok()?;
            torrent = torrent.made_by_others(&info);
        }
        (torrent.summary.infohash == infohash).then_some(torrent)
    }
}

impl Manifest {
    pub fn target(&self) -> Target {
        match &self.subject {
            Subject::Content(content) => Target::Content(content.sha256),
            Subject::Folder(folder) => Target::Torrent(folder.infohash),
        }
    }
}

impl Sealed for Manifest {
    const MARK: &'static str = "seedhead-manifest";

    fn is_sound(&self) -> bool {
        match &self.subject {
            Subject::Content(content) => {
                let coding = content.coding.coding;
                [coding.data_shards, coding.parity_shards]
                    .iter()
                    .all(|count| (1..=MAX_SHARDS).contains(count))
                    && content.stripes.len() == content.spans().count()
                    && content.stripes.iter().flatten().all(|shard| shard.number < coding.shards())
            }
            Subject::Folder(Folder { torrent, holders, .. }) => {
                !torrent.files.is_empty()
                    && holders.iter().all(|held| held.paths.len() == torrent.files.len())
            }
        }
    }
}

impl Coded {
    /// Its stripes.
    pub fn spans(&self) -> Pieces {
        Pieces::new(self.size, self.coding.coding.stripe_length())
    }

    pub fn shards(&self, stripe: usize) -> impl Iterator<Item = ReplicaBlob> {
        self.stripes[stripe].iter().map(move |Shard { number, sha256, server }| ReplicaBlob {
            server: server.clone(),
            sha256: *sha256,
            place: Some((stripe, *number)),
            is_held: true,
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

/// Unlike an owner's own text, this tells unsigned uploads apart.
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
