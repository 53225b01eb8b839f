//! Converts between byte ranges and pieces, and hashes a stream piece by piece.

use std::{mem, ops::Range};

use aws_lc_rs::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY};

use super::PieceDigest;

/// The size of a piece in storage, in the cache and in single-file torrents. It is part of the
/// stored format and must not change.
pub const PIECE_SIZE: u64 = 2 * 1024 * 1024;

/// Converts a length or index that is known to fit in memory, such as an offset in a piece, to
/// `usize`. A larger value saturates.
pub fn to_usize(length: u64) -> usize {
    usize::try_from(length).unwrap_or(usize::MAX)
}

/// The division of `size` bytes into pieces of `length` bytes each. The last piece may be shorter.
#[derive(Clone, Copy, Debug)]
pub struct PieceGeometry {
    size: u64,
    length: u64,
}

impl PieceGeometry {
    pub fn new(size: u64, length: u64) -> Self {
        Self { size, length }
    }

    pub fn count(self) -> usize {
        to_usize(self.size.div_ceil(self.length))
    }

    /// The byte range of piece `index`. The range is empty if there is no such piece.
    pub fn span(self, index: usize) -> Range<u64> {
        let start = self.length.saturating_mul(index as u64).min(self.size);
        start..start.saturating_add(self.length).min(self.size)
    }

    pub fn len_of(self, index: usize) -> usize {
        let span = self.span(index);
        to_usize(span.end - span.start)
    }

    /// The indexes of the pieces that overlap the byte range.
    pub fn covering(self, range: &Range<u64>) -> Range<usize> {
        let pieces = to_usize(range.start / self.length)..to_usize(range.end.div_ceil(self.length));
        if range.is_empty() { 0..0 } else { pieces }
    }

    /// The index of the piece in which `range` starts, and the offsets within that piece that
    /// `range` covers.
    pub fn first_part(self, range: &Range<u64>) -> (usize, Range<usize>) {
        let index = to_usize(range.start / self.length);
        let span = self.span(index);
        let end = range.end.min(span.end);
        (index, to_usize(range.start - span.start)..to_usize(end - span.start))
    }
}

/// Computes the SHA-1 of each piece of a stream, giving the `pieces` string of a torrent.
pub struct Sha1PieceHasher {
    length: usize,
    filled: usize,
    current: Context,
    done: Vec<u8>,
}

impl Sha1PieceHasher {
    pub fn new(length: u64) -> Self {
        let current = Context::new(&SHA1_FOR_LEGACY_USE_ONLY);
        Self { length: to_usize(length), filled: 0, current, done: Vec::new() }
    }

    pub fn update(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min(self.remaining_in_piece()));
            self.current.update(part);
            self.filled += part.len();
            if self.remaining_in_piece() == 0 {
                self.end_piece();
            }
            bytes = rest;
        }
    }

    pub fn finish(mut self) -> Vec<u8> {
        if self.filled > 0 {
            self.end_piece();
        }
        self.done
    }

    fn remaining_in_piece(&self) -> usize {
        self.length - self.filled
    }

    fn end_piece(&mut self) {
        let piece = mem::replace(&mut self.current, Context::new(&SHA1_FOR_LEGACY_USE_ONLY));
        self.done.extend_from_slice(piece.finish().as_ref());
        self.filled = 0;
    }
}

/// The SHA-1 and BLAKE3 hash of every piece of some content, and the CRC-32 of the whole content,
/// which ZIP downloads need.
#[derive(Debug)]
pub struct PieceHashes {
    /// The concatenated SHA-1 hashes, 20 bytes per piece.
    pub sha1: Vec<u8>,
    pub digests: Vec<PieceDigest>,
    pub crc32: u32,
}

impl PieceHashes {
    pub fn hasher() -> PieceHasher {
        PieceHasher {
            sha1: Sha1PieceHasher::new(PIECE_SIZE),
            blake3: Box::default(),
            digests: Vec::new(),
            crc32: crc32fast::Hasher::new(),
        }
    }
}

/// Computes the [`PieceHashes`] of a stream in one pass.
pub struct PieceHasher {
    sha1: Sha1PieceHasher,
    blake3: Box<blake3::Hasher>,
    crc32: crc32fast::Hasher,
    digests: Vec<PieceDigest>,
}

impl PieceHasher {
    pub fn update(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min(self.sha1.remaining_in_piece()));
            self.sha1.update(part);
            self.blake3.update(part);
            self.crc32.update(part);
            if self.blake3.count() == PIECE_SIZE {
                self.end_piece();
            }
            bytes = rest;
        }
    }

    /// A checksum of all bytes hashed so far, including the unfinished piece. A resumable upload
    /// saves it, to verify its partial data after a restart.
    pub fn checksum(&self) -> PieceDigest {
        let mut all = blake3::Hasher::new();
        for digest in &self.digests {
            all.update(digest.as_bytes());
        }
        PieceDigest::from(*all.update(self.blake3.finalize().as_bytes()).finalize().as_bytes())
    }

    pub fn finish(mut self) -> PieceHashes {
        if self.blake3.count() > 0 {
            self.end_piece();
        }
        PieceHashes {
            sha1: self.sha1.finish(),
            digests: self.digests,
            crc32: self.crc32.finalize(),
        }
    }

    fn end_piece(&mut self) {
        self.digests.push(PieceDigest::from(*self.blake3.finalize().as_bytes()));
        self.blake3.reset();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::content::InfoHash;

    #[test]
    fn both_hashes_cut_at_the_same_places() {
        let bytes: Vec<u8> = (0..=250).cycle().take(to_usize(2 * PIECE_SIZE + 1)).collect();
        let mut hasher = PieceHashes::hasher();
        bytes.chunks(700_001).for_each(|part| hasher.update(part));
        let hashes = hasher.finish();
        let expected: Vec<_> = bytes.chunks(to_usize(PIECE_SIZE)).map(PieceDigest::of).collect();
        assert_eq!(hashes.digests, expected);
        assert_eq!(hashes.sha1.len(), 60);
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn parts_tile_a_range(size in 1..500u64, length in 1..70u64, a in 0..500u64, b in 0..500u64) {
            let pieces = PieceGeometry::new(size, length);
            let mut range = a.min(b).min(size)..a.max(b).min(size);
            while !range.is_empty() {
                let (index, part) = pieces.first_part(&range);
                prop_assert!(index < pieces.count() && !part.is_empty() && part.end <= pieces.len_of(index));
                prop_assert_eq!(pieces.span(index).start + part.start as u64, range.start);
                range.start += part.len() as u64;
            }
            prop_assert_eq!(range.start, range.end);
        }

        #[test]
        fn framing_does_not_change_the_hashes(bytes: Vec<u8>, length in 1..40usize, frame in 1..50usize) {
            let mut hasher = Sha1PieceHasher::new(length as u64);
            bytes.chunks(frame).for_each(|part| hasher.update(part));
            let expected: Vec<u8> = bytes.chunks(length).flat_map(|p| *InfoHash::of(p).as_bytes()).collect();
            prop_assert_eq!(hasher.finish(), expected);
        }
    }
}
