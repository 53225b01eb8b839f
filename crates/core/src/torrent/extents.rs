//! Maps byte offsets in a torrent to its files. Bytes that belong to no file are padding, and are
//! all zero.

use std::ops::Range;

/// The byte range that each file occupies in a torrent.
#[derive(Clone, Debug, Default)]
pub struct FileExtents {
    files: Vec<Range<u64>>,
    /// The length of the whole torrent in bytes, including padding.
    pub length: u64,
}

/// A run of a torrent's bytes that lies within one file, or is all padding.
#[derive(Debug, PartialEq)]
pub enum TorrentSegment {
    /// The file's index, and the byte range within that file.
    File(usize, Range<u64>),
    Padding(u64),
}

impl TorrentSegment {
    pub fn length(&self) -> u64 {
        match self {
            Self::File(_, bytes) => bytes.end - bytes.start,
            Self::Padding(length) => *length,
        }
    }
}

impl FileExtents {
    pub fn add_file(&mut self, size: u64) {
        self.files.push(self.length..self.length + size);
        self.length += size;
    }

    /// The byte range that a file occupies in the torrent.
    pub fn file_range(&self, file: usize) -> Range<u64> {
        self.files[file].clone()
    }

    /// Splits a byte range of the torrent at file boundaries. The segments come in order, and none
    /// is empty.
    pub fn segments(&self, mut range: Range<u64>) -> impl Iterator<Item = TorrentSegment> {
        std::iter::from_fn(move || {
            let Range { start, end } = Some(range.clone()).filter(|range| !range.is_empty())?;
            let index = self.files.partition_point(|file| file.end <= start);
            Some(match self.files.get(index) {
                Some(file) if file.start <= start => {
                    range.start = end.min(file.end);
                    TorrentSegment::File(index, start - file.start..range.start - file.start)
                }
                next => {
                    range.start = next.map_or(end, |file| file.start.min(end));
                    TorrentSegment::Padding(range.start - start)
                }
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{TorrentSegment::*, *};

    #[test]
    fn a_range_is_found_across_files_and_padding() {
        let mut extents = FileExtents::default();
        for (size, padding) in [(4, 0), (0, 0), (1, 3), (5, 2)] {
            extents.add_file(size);
            extents.length += padding;
        }
        let cut = |range| extents.segments(range).collect::<Vec<_>>();
        assert_eq!(cut(3..10), [File(0, 3..4), File(2, 0..1), Padding(3), File(3, 0..2)]);
        assert_eq!(cut(4..5), [File(2, 0..1)]);
        assert_eq!(cut(12..15), [File(3, 4..5), Padding(2)]);
    }
}
