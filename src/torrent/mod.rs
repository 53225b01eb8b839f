//! BitTorrent v1 metainfo and magnets. No I/O.
//!
//! An info dictionary holds nothing but what the bytes and names decide, so that the same upload
//! has the same infohash on every gateway. Addresses are added outside it, by [`Links`].

pub mod bencode;
mod links;

use std::ops::Range;

use bytes::Bytes;
pub use links::{Links, escape, magnet_infohash};

use self::bencode::Value;
use crate::content::{ContentId, InfoHash, PIECE_SIZE, Pieces};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TorrentFile {
    /// Portable names joined by `/`, below the torrent's name. Empty in a single-file torrent.
    pub path: String,
    pub content: ContentId,
    pub size: u64,
}

/// What a link to a torrent is made from.
#[derive(Clone, Debug)]
pub struct Summary {
    pub infohash: InfoHash,
    pub name: String,
    pub size: u64,
    pub is_folder: bool,
}

#[derive(Debug)]
pub struct Torrent {
    pub summary: Summary,
    pub piece_length: u64,
    /// The bencoded info dictionary.
    pub info: Bytes,
    files: Vec<TorrentFile>,
    /// Indexes into `files`, in the order of their paths.
    by_path: Vec<usize>,
    /// Where each file ends, in the torrent's bytes.
    ends: Vec<u64>,
}

impl Torrent {
    /// The torrent of one file. `name` must be portable.
    pub fn single(name: String, content: ContentId, size: u64, sha1: &[u8]) -> Self {
        let info = Value::dict([
            ("length", size.into()),
            ("name", name.as_str().into()),
            ("piece length", PIECE_SIZE.into()),
            ("pieces", sha1.into()),
        ])
        .encode();
        let file = TorrentFile { path: String::new(), content, size };
        Self::from_info(name, PIECE_SIZE, vec![file], info.into())
    }

    /// The torrent of two or more files, with no pad files between them.
    pub fn folder(name: String, piece_length: u64, files: Vec<TorrentFile>, sha1: &[u8]) -> Self {
        let entries = files.iter().map(|file| {
            Value::dict([("length", file.size.into()), ("path", Value::list(file.path.split('/')))])
        });
        let info = Value::dict([
            ("files", Value::list(entries)),
            ("name", name.as_str().into()),
            ("piece length", piece_length.into()),
            ("pieces", sha1.into()),
        ])
        .encode();
        Self::from_info(name, piece_length, files, info.into())
    }

    /// A torrent whose info dictionary is already made, and describes `files`.
    pub fn from_info(
        name: String,
        piece_length: u64,
        files: Vec<TorrentFile>,
        info: Bytes,
    ) -> Self {
        let mut by_path: Vec<usize> = (0..files.len()).collect();
        by_path.sort_by_key(|&index| &files[index].path);
        let summary = Summary {
            infohash: InfoHash::of(&info),
            name,
            size: files.iter().map(|file| file.size).sum(),
            is_folder: files.iter().any(|file| !file.path.is_empty()),
        };
        let ends = files.iter().scan(0, |end, file| {
            *end += file.size;
            Some(*end)
        });
        Self { summary, piece_length, info, by_path, ends: ends.collect(), files }
    }

    pub fn files(&self) -> &[TorrentFile] {
        &self.files
    }

    pub fn pieces(&self) -> Pieces {
        Pieces::new(self.summary.size, self.piece_length)
    }

    /// The parts of files that make up a range of the torrent's bytes.
    pub fn locate(&self, range: Range<u64>) -> impl Iterator<Item = (ContentId, Range<u64>)> {
        let first = self.ends.partition_point(|&end| end <= range.start);
        let spans = self.files[first..]
            .iter()
            .zip(&self.ends[first..])
            .map(|(file, &end)| (file, end - file.size));
        let touched = spans
            .take_while(move |&(_, start)| start < range.end)
            .filter(|(file, _)| file.size > 0);
        touched.map(move |(file, start)| {
            (file.content, range.start.saturating_sub(start)..(range.end - start).min(file.size))
        })
    }

    /// The file that a web-seed path names: `<name>` or `<name>/<path>`.
    pub fn find(&self, full_path: &str) -> Option<&TorrentFile> {
        let rest = full_path.strip_prefix(&self.summary.name)?;
        let path = if self.summary.is_folder { rest.strip_prefix('/')? } else { rest };
        let found =
            self.by_path.binary_search_by_key(&path, |&index| &self.files[index].path).ok()?;
        Some(&self.files[self.by_path[found]])
    }

    /// Roughly the memory that it takes, in bytes.
    pub fn weight(&self) -> usize {
        256 + self.info.len() + self.files.iter().map(|file| 96 + file.path.len()).sum::<usize>()
    }
}

/// The piece length of a folder: the power of two from 32 KiB to 16 MiB that is the first to give
/// 2,048 pieces or fewer. This decides infohashes.
pub fn folder_piece_length(size: u64) -> u64 {
    size.div_ceil(2048).clamp(32 << 10, 16 << 20).next_power_of_two()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_single_file_info_dictionary_has_exactly_four_keys() {
        let torrent = Torrent::single("é".into(), ContentId::of(b""), 3, &[b'x'; 20]);
        let expected =
            "d6:lengthi3e4:name2:é12:piece lengthi2097152e6:pieces20:xxxxxxxxxxxxxxxxxxxxe";
        assert_eq!(torrent.info, expected.as_bytes());
        assert!(torrent.find("é").is_some());
        assert!(torrent.find("é/").is_none());
    }

    #[test]
    fn a_range_is_found_across_files() {
        let file = |name: &str, size| TorrentFile {
            path: name.into(),
            content: ContentId::of(name.as_bytes()),
            size,
        };
        let files = vec![file("a", 4), file("b", 0), file("c", 1), file("d", 5)];
        let torrent = Torrent::folder("x".into(), 4, files, &[]);
        let parts = |range| torrent.locate(range).collect::<Vec<_>>();
        let id = ContentId::of;
        assert_eq!(parts(3..7), [(id(b"a"), 3..4), (id(b"c"), 0..1), (id(b"d"), 0..2)]);
        assert_eq!(parts(4..5), [(id(b"c"), 0..1)]);
    }

    #[test]
    fn a_folders_piece_length_grows_with_its_size() {
        let lengths = [1, 64 << 20, (64 << 20) + 1, 4 << 30, u64::MAX].map(folder_piece_length);
        assert_eq!(lengths, [32 << 10, 32 << 10, 64 << 10, 2 << 20, 16 << 20]);
    }
}
