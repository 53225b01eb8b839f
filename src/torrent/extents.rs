//! Where a torrent's files lie among its bytes. What lies between them is padding, which is zeros.

use std::ops::Range;

#[derive(Clone, Debug, Default)]
pub struct Extents {
    files: Vec<Range<u64>>,
    /// Of the whole torrent, with its padding.
    pub length: u64,
}

/// A stretch of a torrent's bytes.
#[derive(Debug, PartialEq)]
pub enum Stretch {
    /// Which file, and which of its bytes.
    File(usize, Range<u64>),
    Padding(u64),
}

impl Stretch {
    pub fn length(&self) -> u64 {
        match self {
            Self::File(_, bytes) => bytes.end - bytes.start,
            Self::Padding(length) => *length,
        }
    }
}

impl Extents {
    pub fn add_file(&mut self, size: u64) {
        self.files.push(self.length..self.length + size);
        self.length += size;
    }

    pub fn of(&self, file: usize) -> Range<u64> {
        self.files[file].clone()
    }

    /// In order, and none of them empty.
    pub fn cut(&self, mut range: Range<u64>) -> impl Iterator<Item = Stretch> {
        std::iter::from_fn(move || {
            let Range { start, end } = Some(range.clone()).filter(|range| !range.is_empty())?;
            let index = self.files.partition_point(|file| file.end <= start);
            Some(match self.files.get(index) {
                Some(file) if file.start <= start => {
                    range.start = end.min(file.end);
                    Stretch::File(index, start - file.start..range.start - file.start)
                }
                next => {
                    range.start = next.map_or(end, |file| file.start.min(end));
                    Stretch::Padding(range.start - start)
                }
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{Stretch::*, *};

    #[test]
    fn a_range_is_found_across_files_and_padding() {
        let mut extents = Extents::default();
        for (size, padding) in [(4, 0), (0, 0), (1, 3), (5, 2)] {
            extents.add_file(size);
            extents.length += padding;
        }
        let cut = |range| extents.cut(range).collect::<Vec<_>>();
        assert_eq!(cut(3..10), [File(0, 3..4), File(2, 0..1), Padding(3), File(3, 0..2)]);
        assert_eq!(cut(4..5), [File(2, 0..1)]);
        assert_eq!(cut(12..15), [File(3, 4..5), Padding(2)]);
    }
}
