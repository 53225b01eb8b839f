//! The core types that all other modules use: hashes, names, media types, owners and piece
//! arithmetic. This module does no I/O.

pub mod address;
pub mod auth_header;
mod derived_name;
mod digest;
mod media_type;
mod name;
mod owner;
mod pieces;
pub mod portable;
mod schemas;
mod target;
mod time;
mod type_pattern;

pub use digest::{
    ContentHasher, ContentId, EventId, ImportId, InfoHash, PieceDigest, SecretToken, SigningKeyId,
    UploadId,
};
pub use media_type::MediaType;
pub use name::{FileName, RelativePath, printable};
pub use owner::{Owner, UserId, Visibility, parse_public_key};
pub use pieces::{PIECE_SIZE, PieceGeometry, PieceHasher, PieceHashes, Sha1PieceHasher, to_usize};
pub use target::FileOrTorrentHash;
pub use time::Timestamp;
pub use type_pattern::MediaTypePattern;

/// How content is stored: as a single file, or split into chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChunkingMode {
    /// One file, named after the content's SHA-256.
    Blob,
    /// One file per piece, named after the piece's BLAKE3 hash. Contents that have an identical
    /// piece share its file.
    Chunked,
}

impl ChunkingMode {
    pub fn of(size: u64, chunk_threshold: u64) -> Self {
        if size >= chunk_threshold.max(1) { Self::Chunked } else { Self::Blob }
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Blob => "blob",
            Self::Chunked => "chunked",
        }
    }
}

impl std::str::FromStr for ChunkingMode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "blob" => Ok(Self::Blob),
            "chunked" => Ok(Self::Chunked),
            _ => Err(format!("{text:?} is not a storage layout")),
        }
    }
}

/// Identifies one stored file or S3 object: either a blob, which is a whole content, or a chunk,
/// which is one piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ObjectId {
    Blob(ContentId),
    Chunk(PieceDigest),
}

/// The metadata of one immutable sequence of stored bytes. It has everything that is needed to
/// serve those bytes without another catalog query.
#[derive(Clone, Debug)]
pub struct Content {
    pub id: ContentId,
    pub size: u64,
    pub layout: ChunkingMode,
    pub media_type: MediaType,
    pub created_at: Timestamp,
    pub digests: Vec<PieceDigest>,
}

impl Content {
    pub fn pieces(&self) -> PieceGeometry {
        PieceGeometry::new(self.size, PIECE_SIZE)
    }

    /// The stored object that contains piece `index`, and the piece's byte offset in that object.
    pub fn locate(&self, index: usize) -> (ObjectId, u64) {
        match self.layout {
            ChunkingMode::Blob => (ObjectId::Blob(self.id), self.pieces().span(index).start),
            ChunkingMode::Chunked => (ObjectId::Chunk(self.digests[index]), 0),
        }
    }
}
