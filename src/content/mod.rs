//! The core types that all other modules use: hashes, names, media types, owners and piece
//! arithmetic. This module does no I/O.

pub mod address;
mod derived_name;
mod digest;
mod media_type;
mod name;
mod owner;
mod pieces;
pub mod portable;
mod target;
mod time;
pub mod token;
mod type_pattern;

pub use digest::{
    ContentHasher, ContentId, EventId, ImportId, InfoHash, PieceDigest, Secret, SigningKeyId,
    UploadId,
};
pub use media_type::MediaType;
pub use name::{FileName, RelativePath, printable};
pub use owner::{Owner, UserId, Visibility, parse_public_key};
pub use pieces::{PIECE_SIZE, PieceHasher, PieceHashes, Pieces, Sha1Pieces, in_memory};
pub use target::Target;
pub use time::Timestamp;
pub use type_pattern::TypePattern;

/// How content is stored: as a single file, or split into chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// One file, named after the content's SHA-256.
    Blob,
    /// One file per piece, named after the piece's BLAKE3 hash. Contents that have an identical
    /// piece share its file.
    Chunked,
}

impl Layout {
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

impl std::str::FromStr for Layout {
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
pub enum Object {
    Blob(ContentId),
    Chunk(PieceDigest),
}

/// The metadata of one immutable sequence of stored bytes. It has everything that is needed to
/// serve those bytes without another catalog query.
#[derive(Clone, Debug)]
pub struct Content {
    pub id: ContentId,
    pub size: u64,
    pub layout: Layout,
    pub media_type: MediaType,
    pub created_at: Timestamp,
    pub digests: Vec<PieceDigest>,
}

impl Content {
    pub fn pieces(&self) -> Pieces {
        Pieces::new(self.size, PIECE_SIZE)
    }

    /// The stored object that contains piece `index`, and the piece's byte offset in that object.
    pub fn locate(&self, index: usize) -> (Object, u64) {
        match self.layout {
            Layout::Blob => (Object::Blob(self.id), self.pieces().span(index).start),
            Layout::Chunked => (Object::Chunk(self.digests[index]), 0),
        }
    }
}
