//! The words that every other module uses: hashes, names, media types, owners and pieces. No I/O.

pub mod address;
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
pub use owner::{Owner, Visibility, parse_public_key};
pub use pieces::{PIECE_SIZE, PieceHasher, PieceHashes, Pieces, Sha1Pieces, in_memory};
pub use target::Target;
pub use time::Timestamp;
pub use type_pattern::TypePattern;

/// How content is laid out on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// One file, named by the content's SHA-256.
    Blob,
    /// One file per piece, named by the piece's BLAKE3 and shared with other content.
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

/// One file in the store: a whole blob, or a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Object {
    Blob(ContentId),
    Chunk(PieceDigest),
}

/// All that is needed to serve some content without asking the catalog again.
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

    /// The object that holds a piece, and the piece's offset in it.
    pub fn locate(&self, index: usize) -> (Object, u64) {
        match self.layout {
            Layout::Blob => (Object::Blob(self.id), self.pieces().span(index).start),
            Layout::Chunked => (Object::Chunk(self.digests[index]), 0),
        }
    }
}
