//! The torrents that the gateway stores and seeds: creates their info dictionaries, and maps their
//! files to content.

use bytes::Bytes;

use super::{
    extents::FileExtents,
    info::InfoDict,
    web_seed_paths::{WebSeedPaths, WebSeedTarget},
};
use crate::{
    bencode::BencodeValue,
    content::{ContentId, FileName, InfoHash, PIECE_SIZE, PieceGeometry, portable},
};

/// One file of a stored torrent, and the content that holds its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TorrentFile {
    /// The path relative to the torrent's folder, as portable names joined by `/`. Empty in a
    /// single-file torrent.
    pub path: String,
    pub content: ContentId,
    pub size: u64,
}

/// The few facts about a torrent that are needed to build its magnet and URLs.
#[derive(Clone, Debug)]
pub struct TorrentSummary {
    pub infohash: InfoHash,
    pub name: String,
    pub size: u64,
    pub is_folder: bool,
}

/// A torrent that the gateway stores: its info dictionary, and the content behind each of its
/// files.
#[derive(Debug)]
pub struct Torrent {
    pub summary: TorrentSummary,
    pub piece_length: u64,
    /// The bencoded info dictionary.
    pub info: Bytes,
    files: Vec<TorrentFile>,
    /// Indexes into `files`, sorted by path for binary search.
    by_path: Vec<usize>,
    pub extents: FileExtents,
    /// The private flag (BEP-27). A private torrent is never made public, and peer exchange is off
    /// for it.
    pub is_private: bool,
    /// The original web-seed paths of an imported torrent. None for a torrent that a gateway
    /// created.
    web_seed_paths: Option<Box<WebSeedPaths>>,
}

impl Torrent {
    /// Creates a single-file torrent. `name` must already be portable, and `sha1` is the
    /// concatenated piece hashes.
    pub fn single(name: String, content: ContentId, size: u64, sha1: &[u8]) -> Self {
        let info = BencodeValue::dict([
            ("length", size.into()),
            ("name", name.as_str().into()),
            ("piece length", PIECE_SIZE.into()),
            ("pieces", sha1.into()),
        ])
        .encode();
        let file = TorrentFile { path: String::new(), content, size };
        Self::from_info(name, PIECE_SIZE, vec![file], info.into())
    }

    pub fn of_file(name: &FileName, content: ContentId, size: u64, sha1: &[u8]) -> Self {
        Self::single(portable::name(name.as_str()), content, size, sha1)
    }

    /// Creates a torrent of two or more files, with no pad files between them.
    pub fn folder(name: String, piece_length: u64, files: Vec<TorrentFile>, sha1: &[u8]) -> Self {
        let entries = files.iter().map(|file| {
            BencodeValue::dict([
                ("length", file.size.into()),
                ("path", BencodeValue::list(file.path.split('/'))),
            ])
        });
        let info = BencodeValue::dict([
            ("files", BencodeValue::list(entries)),
            ("name", name.as_str().into()),
            ("piece length", piece_length.into()),
            ("pieces", sha1.into()),
        ])
        .encode();
        Self::from_info(name, piece_length, files, info.into())
    }

    /// Builds a torrent around an existing info dictionary, which must describe `files`.
    pub fn from_info(
        name: String,
        piece_length: u64,
        files: Vec<TorrentFile>,
        info: Bytes,
    ) -> Self {
        let mut by_path: Vec<usize> = (0..files.len()).collect();
        by_path.sort_by_key(|&index| &files[index].path);
        let summary = TorrentSummary {
            infohash: InfoHash::of(&info),
            name,
            size: files.iter().map(|file| file.size).sum(),
            is_folder: files.iter().any(|file| !file.path.is_empty()),
        };
        let mut extents = FileExtents::default();
        files.iter().for_each(|file| extents.add_file(file.size));
        Self {
            summary,
            piece_length,
            info,
            by_path,
            extents,
            files,
            is_private: false,
            web_seed_paths: None,
        }
    }

    /// Builds the stored form of an imported torrent. `contents` has the content id of each file in
    /// `info.files`, in the same order.
    pub fn imported(info: &InfoDict, contents: &[ContentId]) -> Self {
        let (name, paths) = info.portable_paths();
        let files = paths.into_iter().zip(contents).zip(&info.files);
        let files =
            files.map(|((path, &content), file)| TorrentFile { path, content, size: file.size });
        Self::from_info(name, info.piece_length, files.collect(), info.bytes.clone())
            .with_imported_info(info)
    }

    /// Copies from `info` the features that only imported torrents have: pad files, non-portable
    /// names and the private flag.
    pub fn with_imported_info(self, info: &InfoDict) -> Self {
        let extents = info.extents.clone();
        let web_seed_paths = Some(Box::new(WebSeedPaths::of(info)));
        Self { extents, web_seed_paths, is_private: info.is_private, ..self }
    }

    pub fn is_imported(&self) -> bool {
        self.web_seed_paths.is_some()
    }

    pub fn files(&self) -> &[TorrentFile] {
        &self.files
    }

    pub fn pieces(&self) -> PieceGeometry {
        PieceGeometry::new(self.extents.length, self.piece_length)
    }

    /// Finds the file or pad file that a web-seed path refers to. The path is `<name>` or
    /// `<name>/<path>`.
    pub fn find(&self, full_path: &[u8]) -> Option<WebSeedTarget> {
        let portable = || {
            let rest = full_path.strip_prefix(self.summary.name.as_bytes())?;
            let path = if self.summary.is_folder { rest.strip_prefix(b"/")? } else { rest };
            let path_of = |&index: &usize| self.files[index].path.as_bytes();
            Some(WebSeedTarget::File(
                self.by_path[self.by_path.binary_search_by_key(&path, path_of).ok()?],
            ))
        };
        portable().or_else(|| self.web_seed_paths.as_ref()?.find(full_path))
    }

    /// An estimate of the memory that this torrent uses, in bytes.
    pub fn memory_size(&self) -> usize {
        let files = self.files.iter().map(|file| 104 + file.path.len()).sum::<usize>();
        256 + self.info.len()
            + files
            + self.web_seed_paths.as_deref().map_or(0, WebSeedPaths::weight)
    }
}

/// The piece length for a folder of `size` bytes: the smallest power of two that gives at most
/// 2,048 pieces, but no less than 32 KiB and no more than 16 MiB. Changing this rule would change
/// infohashes.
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
        assert!(torrent.find("é".as_bytes()).is_some());
        assert!(torrent.find("é/".as_bytes()).is_none());
    }

    #[test]
    fn a_folders_piece_length_grows_with_its_size() {
        let lengths = [1, 64 << 20, (64 << 20) + 1, 4 << 30, u64::MAX].map(folder_piece_length);
        assert_eq!(lengths, [32 << 10, 32 << 10, 64 << 10, 2 << 20, 16 << 20]);
    }
}
