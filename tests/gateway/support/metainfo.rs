//! Builds .torrent files without the gateway's code, for the tests of imports and downloads.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY as SHA1, digest};

/// A torrent as another program might make it. The keys of its dictionaries are not sorted,
/// although bencode requires that.
pub struct ForeignTorrent {
    info: Vec<u8>,
}

fn string(bytes: &[u8]) -> Vec<u8> {
    [format!("{}:", bytes.len()).as_bytes(), bytes].concat()
}

impl ForeignTorrent {
    pub fn file(name: &str, content: &[u8], piece_length: usize, is_private: bool) -> Self {
        let fields = format!("6:lengthi{}e7:privatei{}e", content.len(), u8::from(is_private));
        Self::of(name, fields.as_bytes(), content, piece_length)
    }

    /// Makes a multi-file torrent. Files in the folder `.pad` are marked as pad files.
    pub fn folder(name: &str, files: &[(&[u8], &[u8])], piece_length: usize) -> Self {
        let entry = |(path, content): &(&[u8], &[u8])| {
            let attr = if path.starts_with(b".pad/") { "4:attr1:p" } else { "" };
            let parts: Vec<_> = path.split(|&byte| byte == b'/').flat_map(string).collect();
            [format!("d{attr}6:lengthi{}e4:pathl", content.len()).as_bytes(), &parts, b"ee"]
                .concat()
        };
        let list: Vec<_> = files.iter().flat_map(entry).collect();
        let all: Vec<_> = files.iter().flat_map(|(_, content)| content.to_vec()).collect();
        Self::of(name, &[b"5:filesl", &list[..], b"e"].concat(), &all, piece_length)
    }

    fn of(name: &str, fields: &[u8], all: &[u8], piece_length: usize) -> Self {
        let hashes: Vec<_> = all
            .chunks(piece_length)
            .flat_map(|piece| digest(&SHA1, piece).as_ref().to_vec())
            .collect();
        let head = format!("d12:piece lengthi{piece_length}e4:name");
        Self {
            info: [
                head.as_bytes(),
                &string(name.as_bytes()),
                b"6:pieces",
                &string(&hashes),
                fields,
                b"e",
            ]
            .concat(),
        }
    }

    pub fn infohash(&self) -> String {
        hex::encode(digest(&SHA1, &self.info))
    }

    pub fn info(&self) -> &[u8] {
        &self.info
    }

    /// Returns a .torrent file that names `url` as its web seed.
    pub fn with_web_seed(&self, url: &str) -> Vec<u8> {
        [b"d8:url-list", &string(url.as_bytes())[..], b"4:info", &self.info, b"e"].concat()
    }
}
