//! Maps the pieces of content to the objects that store them, and verifies a piece's checksum.

use std::io;

use super::stored_file::StoredFile;
use crate::content::{Content, ObjectId, PieceDigest};

/// Where a piece is stored (the object, and the byte range within it), and the checksum that it
/// must have.
#[derive(Clone, Copy)]
pub struct PieceLocation {
    pub object: ObjectId,
    pub offset: u64,
    pub length: usize,
    pub digest: PieceDigest,
}

impl PieceLocation {
    pub fn of(content: &Content, index: usize) -> Self {
        let (object, offset) = content.locate(index);
        Self {
            object,
            offset,
            length: content.pieces().len_of(index),
            digest: content.digests[index],
        }
    }

    /// Groups the pieces of some content by the object that stores them. A chunk that occurs
    /// several times in the content is listed once.
    pub fn by_object(content: &Content) -> Vec<(ObjectId, Vec<Self>)> {
        let mut objects = indexmap::IndexMap::<_, Vec<_>>::new();
        if content.size == 0 {
            objects.insert(ObjectId::Blob(content.id), Vec::new());
        }
        for piece in (0..content.digests.len()).map(|index| Self::of(content, index)) {
            let pieces = objects.entry(piece.object).or_default();
            if pieces.is_empty() || piece.offset > 0 {
                pieces.push(piece);
            }
        }
        objects.into_iter().collect()
    }

    /// Reads the piece from its object's file into an empty `buffer`, and verifies it.
    pub fn read_from(&self, file: &StoredFile, buffer: &mut Vec<u8>) -> io::Result<()> {
        file.read_at(self.offset, self.length, buffer)?;
        self.verify(buffer)
    }

    pub fn verify(&self, bytes: &[u8]) -> io::Result<()> {
        if PieceDigest::of(bytes) != self.digest {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "its checksum is wrong"));
        }
        Ok(())
    }
}
