//! Parses and validates the info dictionaries of torrents made by other software. The dictionaries
//! of imported torrents are stored in the catalog and parsed again later, so every future release
//! must accept all that this parser accepts.

use std::collections::HashSet;

use bytes::Bytes;

use super::extents::{FileExtents, TorrentSegment};
use crate::{
    bencode::RawBencode,
    config::ByteCount,
    content::{
        FileName, InfoHash, PieceGeometry, RelativePath, Sha1PieceHasher, portable, printable,
    },
};

pub const MAX_FILES: usize = 50_000;
/// The largest .torrent file accepted. By default, libtorrent opens no larger file either.
pub const MAX_METAINFO: ByteCount = ByteCount(10_000_000);
/// The most pieces that a torrent may have, because librqbit cannot send a longer bitfield.
const MAX_PIECES: usize = 131_072;
const MAX_PIECE_LENGTH: u64 = 256 << 20;
const MALFORMED: &str = "the torrent's info dictionary is malformed";

/// A parsed and validated BitTorrent v1 info dictionary.
#[derive(Debug)]
pub struct InfoDict {
    pub bytes: Bytes,
    pub infohash: InfoHash,
    /// The torrent's name, sanitised for display.
    pub name: FileName,
    pub piece_length: u64,
    pub hashes: Bytes,
    pub is_folder: bool,
    pub is_private: bool,
    /// The torrent's files, leaving out pad files.
    pub files: Vec<InfoDictFileEntry>,
    pub extents: FileExtents,
    /// The web-seed path and the size of each pad file.
    pub pads: Vec<(Vec<u8>, u64)>,
}

/// One file listed in an info dictionary.
#[derive(Debug)]
pub struct InfoDictFileEntry {
    /// The file's position in the torrent's file list, counting pad files too, as a magnet's `so`
    /// parameter does (BEP-53).
    pub index: usize,
    /// The path relative to the torrent's folder, sanitised for display, and unique within the
    /// torrent.
    pub path: RelativePath,
    /// The path to request from a web seed: the torrent's name and the file's path, as the
    /// unsanitised bytes of the info dictionary.
    pub web_path: Vec<u8>,
    pub size: u64,
}

/// Looks up `<key>.utf-8` and falls back to `key`, as other clients do.
fn get_utf8_or_plain<'a>(dict: RawBencode<'a>, key: &str) -> Option<RawBencode<'a>> {
    dict.get(&format!("{key}.utf-8")).or_else(|| dict.get(key))
}

/// Makes one path component printable and at most 1,000 bytes long. A blank name, `.` and `..`
/// become `_`.
fn display_name(name: &[u8]) -> String {
    match printable(&String::from_utf8_lossy(name)).replace('/', "_") {
        dots if matches!(dots.trim(), "" | "." | "..") => "_".into(),
        text => text[..text.floor_char_boundary(1000)].into(),
    }
}

impl InfoDict {
    pub fn parse(bytes: Bytes) -> Result<Self, String> {
        let dict = RawBencode::split(&bytes).ok_or(MALFORMED)?.0;
        if dict.get("pieces").is_none() && dict.get("file tree").is_some() {
            return Err("this torrent is BitTorrent v2 only; v1 and hybrid ones work".into());
        }
        let hashes = dict.get("pieces").and_then(RawBencode::bytes).ok_or(MALFORMED)?;
        let piece_length =
            dict.get("piece length").and_then(RawBencode::number).ok_or(MALFORMED)?;
        if !(1..=MAX_PIECE_LENGTH).contains(&piece_length) || hashes.len() > 20 * MAX_PIECES {
            return Err(format!("a torrent has up to {MAX_PIECES} pieces of up to 256 MiB"));
        }
        let name = get_utf8_or_plain(dict, "name")
            .and_then(RawBencode::bytes)
            .ok_or("the torrent has no name")?;
        let name = &name[..name.len().min(1024)];
        let mut info = Self {
            infohash: InfoHash::of(&bytes),
            name: display_name(name).parse()?,
            piece_length,
            hashes: bytes.slice_ref(hashes),
            is_folder: dict.get("files").is_some(),
            is_private: dict
                .get("private")
                .and_then(RawBencode::number)
                .is_some_and(|flag| flag != 0),
            files: Vec::new(),
            extents: FileExtents::default(),
            pads: Vec::new(),
            bytes: bytes.clone(),
        };
        match dict.get("files") {
            Some(list) => list.items().try_for_each(|entry| info.add(name, entry))?,
            None => info.add(name, dict)?,
        }
        if info.size() == 0 {
            return Err("the torrent has no bytes in it".into());
        }
        if hashes.len() as u64 != 20 * info.extents.length.div_ceil(piece_length) {
            return Err("the torrent's pieces do not add up to its size".into());
        }
        info.deduplicate_paths().map(|()| info)
    }

    fn add(&mut self, name: &[u8], entry: RawBencode) -> Result<(), String> {
        let index = self.files.len() + self.pads.len();
        if self.files.len().max(self.pads.len()) > MAX_FILES {
            return Err(format!("a torrent has at most {MAX_FILES} files"));
        }
        let has = |flag| {
            entry.get("attr").and_then(RawBencode::bytes).is_some_and(|it| it.contains(flag))
        };
        // A symbolic link (attribute `l`) that has no length is treated as an empty file.
        let size = entry.get("length").map_or(has(&b'l').then_some(0), RawBencode::number);
        let size = size.filter(|&size| size <= MAX_PIECE_LENGTH * MAX_PIECES as u64);
        let size = size.ok_or(MALFORMED)?;
        let parts = get_utf8_or_plain(entry, "path").filter(|_| self.is_folder).into_iter();
        let parts: Vec<_> =
            parts.flat_map(RawBencode::items).filter_map(RawBencode::bytes).take(100).collect();
        let web_path = [&[name], &parts[..]].concat().join(&b'/');
        if has(&b'p') {
            if size > self.piece_length {
                return Err("a pad file of the torrent is longer than a piece".into());
            }
            self.pads.push((web_path, size));
            self.extents.length += size;
            return Ok(());
        }
        let path = match &parts[..] {
            [] => display_name(name),
            parts => parts.iter().map(|part| display_name(part)).collect::<Vec<_>>().join("/"),
        };
        self.files.push(InfoDictFileEntry { index, path: path.parse()?, web_path, size });
        self.extents.add_file(size);
        Ok(())
    }

    /// Makes the paths unique, by appending the file's index to any path that an earlier file or a
    /// folder already has.
    fn deduplicate_paths(&mut self) -> Result<(), String> {
        let paths: Vec<_> = self.files.iter().map(|file| file.path.clone()).collect();
        let folders: HashSet<_> = paths.iter().flat_map(RelativePath::folders).collect();
        let mut taken = HashSet::new();
        for file in &mut self.files {
            while folders.contains(file.path.as_str()) || !taken.insert(file.path.clone()) {
                file.path = format!("{} ({})", file.path.as_str(), file.index).parse()?;
            }
        }
        Ok(())
    }

    /// The total size of the torrent's files, excluding padding.
    pub fn size(&self) -> u64 {
        self.files.iter().map(|file| file.size).sum()
    }

    /// How many bytes must be downloaded to get `files`, which must be in ascending order. Pieces
    /// are downloaded whole, so this includes the parts of other files that share those pieces, but
    /// not padding.
    pub fn needed_for(&self, files: &[usize]) -> u64 {
        let pieces = self.pieces();
        let mut next = 0;
        let spans = files.iter().map(|&file| {
            let covering = pieces.covering(&self.extents.file_range(file));
            let first = covering.start.max(next);
            next = covering.end.max(next);
            pieces.span(first).start..pieces.span(next).start
        });
        let segments = spans.flat_map(|span| self.extents.segments(span));
        segments.filter(|it| matches!(it, TorrentSegment::File(..))).map(|it| it.length()).sum()
    }

    pub fn pieces(&self) -> PieceGeometry {
        PieceGeometry::new(self.extents.length, self.piece_length)
    }

    pub fn verify_piece(&self, index: usize, bytes: &[u8]) -> bool {
        let mut hasher = Sha1PieceHasher::new(self.piece_length);
        hasher.update(bytes);
        self.hashes[20 * index..][..20] == hasher.finish()
    }

    /// Returns the torrent's name and its files' paths, changed so that any operating system can
    /// create them. The file of a single-file torrent has an empty path.
    pub fn portable_paths(&self) -> (String, Vec<String>) {
        if !self.is_folder {
            return (portable::name(self.name.as_str()), vec![String::new()]);
        }
        // Assign the paths that are already portable first, so that they stay unchanged. Otherwise
        // a renamed file could take such a path, and a client asking for that path would get the
        // wrong file.
        let needs_change = |path: &RelativePath| {
            path.as_str().split('/').any(|it| portable::folder_name(it) != it)
        };
        let mut order: Vec<_> = self.files.iter().map(|file| &file.path).enumerate().collect();
        order.sort_by_cached_key(|(_, path)| needs_change(path));
        let mut paths = vec![String::new(); order.len()];
        for (portable, (place, _)) in
            portable::paths(order.iter().map(|it| it.1)).into_iter().zip(&order)
        {
            paths[*place] = portable;
        }
        (portable::folder_name(self.name.as_str()), paths)
    }
}

#[cfg(test)]
mod tests {
    use std::path::{Component, Path};

    use proptest::prelude::*;

    use super::*;
    use crate::bencode::BencodeValue;

    fn folder(name: &[u8], paths: &[Vec<Vec<u8>>]) -> Vec<u8> {
        let entry = |path: &Vec<Vec<u8>>| {
            BencodeValue::dict([
                ("length", 1_u32.into()),
                ("path", BencodeValue::list(path.clone())),
            ])
        };
        BencodeValue::dict([
            ("files", BencodeValue::list(paths.iter().map(entry))),
            ("name", name.into()),
            ("piece length", 100_u32.into()),
            ("pieces", vec![0; 20].into()),
        ])
        .encode()
    }

    #[test]
    fn what_does_not_add_up_is_refused_with_its_cause() {
        let hash = "6:pieces20:xxxxxxxxxxxxxxxxxxxx";
        for (fields, cause) in [
            (format!("6:lengthi9e12:piece lengthi0e{hash}"), "256 MiB"),
            (format!("6:lengthi9e12:piece lengthi8e{hash}"), "do not add up"),
            (format!("6:lengthi-9e12:piece lengthi9e{hash}"), "malformed"),
            (format!("6:lengthi18446744073709551615e12:piece lengthi9e{hash}"), "malformed"),
            ("6:lengthi0e12:piece lengthi9e6:pieces0:".into(), "no bytes"),
            ("9:file treede12:piece lengthi9e".into(), "v2 only"),
        ] {
            let refusal = InfoDict::parse(format!("d4:name1:a{fields}e").into()).unwrap_err();
            assert!(refusal.contains(cause), "{fields}: {refusal}");
        }
    }

    #[test]
    fn a_portable_name_is_not_taken_by_one_that_is_made_so() {
        let paths = ["a:b", "a_b"].map(|name| vec![name.into()]);
        assert_eq!(
            InfoDict::parse(folder(b"x", &paths).into()).unwrap().portable_paths().1,
            ["a_b (2)", "a_b"]
        );
    }

    #[test]
    fn a_file_needs_all_that_shares_its_pieces_but_for_padding() {
        let files = ["i3e", "i3e", "i2e4:attr1:p", "i0e", "i9e", "i1e"]
            .map(|size| format!("d6:length{size}e"));
        let text = format!(
            "d5:filesl{}e4:name1:a12:piece lengthi4e6:pieces100:{}e",
            files.concat(),
            "x".repeat(100)
        );
        let info = InfoDict::parse(text.into()).unwrap();
        let needed = [&[0][..], &[1], &[0, 1], &[2], &[0, 4], &[0, 1, 2, 3, 4]]
            .map(|files| info.needed_for(files));
        assert_eq!(needed, [4, 6, 6, 0, 6, info.size()]);
    }

    fn name() -> impl Strategy<Value = Vec<u8>> {
        prop::collection::vec(prop::sample::select(&b"a./\\ \0\xff\xfe"[..]), 0..3)
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn whatever_its_names_each_file_has_a_place_of_its_own_in_the_folder(
            top in name(),
            paths in prop::collection::vec(prop::collection::vec(name(), 0..3), 1..9),
        ) {
            let (name, portable) = InfoDict::parse(folder(&top, &paths).into()).unwrap().portable_paths();
            prop_assert_eq!(portable.len(), paths.len());
            for path in &portable {
                let whole = Path::new(&name).join(path);
                prop_assert!(whole.components().all(|part| matches!(part, Component::Normal(_))));
                prop_assert_eq!(whole.components().count(), 2 + path.matches('/').count());
                prop_assert_eq!(portable.iter().filter(|other| Path::new(other).starts_with(path)).count(), 1);
            }
        }

        #[test]
        fn a_changed_byte_gives_a_refusal_or_a_torrent_that_adds_up(at in 0..100usize, byte: u8) {
            let mut bytes = folder(b"x", &[vec![b"a".to_vec()], vec![b"b".to_vec()]]);
            bytes[at] = byte;
            if let Ok(info) = InfoDict::parse(bytes.into()) {
                prop_assert_eq!(20 * info.pieces().count(), info.hashes.len());
            }
        }
    }
}
