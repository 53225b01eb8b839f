//! Media (MIME) types: choosing the type of an upload, and deriving from a type its file extension
//! and whether a browser can display it safely.

use std::{fmt, str::FromStr};

use super::FileName;

const OCTET_STREAM: &str = "application/octet-stream";
const APK: &str = "application/vnd.android.package-archive";

/// `Content-Type` values that clients send when they do not know a file's type.
const GENERIC_TYPES: [&str; 5] = [
    OCTET_STREAM,
    "binary/octet-stream",
    "application/x-www-form-urlencoded",
    "application/unknown",
    "application/binary",
];

/// Container formats that many other formats are built on, as `.docx` is on ZIP. For these, the
/// file name identifies the type better than the magic bytes do.
const CONTAINER_TYPES: [&str; 2] = ["application/zip", "application/x-ole-storage"];

/// The text formats that can be recognised by their first bytes. If a text file starts with the
/// magic bytes of any other format, that is a coincidence: "BMW" is not a bitmap, and "ID3,ID4" is
/// not an MP3.
const TEXT_TYPES: [&str; 7] = [
    "application/pdf",
    "application/postscript",
    "application/rtf",
    "image/svg+xml",
    "text/html",
    "text/x-shellscript",
    "text/xml",
];

/// The usual extension of each type for which `mime_guess` knows several extensions or none.
///
/// An upload without a name is named `<sha256>.<extension>`, and the name is part of its torrent.
/// So changing an entry changes infohashes.
const USUAL_EXTENSIONS: [(&str, &str); 36] = [
    ("application/gzip", "gz"),
    ("application/javascript", "js"),
    ("application/json", "json"),
    ("application/pdf", "pdf"),
    (APK, "apk"),
    ("application/vnd.apple.mpegurl", "m3u8"),
    ("application/x-mpegurl", "m3u8"),
    ("application/xml", "xml"),
    ("application/zip", "zip"),
    ("audio/aac", "aac"),
    ("audio/flac", "flac"),
    ("audio/m4a", "m4a"),
    ("audio/mp4", "m4a"),
    ("audio/mpeg", "mp3"),
    ("audio/ogg", "ogg"),
    ("audio/opus", "opus"),
    ("audio/wav", "wav"),
    ("audio/x-flac", "flac"),
    ("audio/x-wav", "wav"),
    ("image/gif", "gif"),
    ("image/jpeg", "jpg"),
    ("image/png", "png"),
    ("image/svg+xml", "svg"),
    ("image/tiff", "tiff"),
    ("image/webp", "webp"),
    ("text/html", "html"),
    ("text/javascript", "js"),
    ("text/markdown", "md"),
    ("text/plain", "txt"),
    ("text/xml", "xml"),
    ("video/mp2t", "ts"),
    ("video/mp4", "mp4"),
    ("video/mpeg", "mpg"),
    ("video/quicktime", "mov"),
    ("video/webm", "webm"),
    ("video/x-matroska", "mkv"),
];

/// A MIME type: `type/subtype` in lower case, optionally followed by a charset. All other
/// parameters are dropped, so that a browser cannot parse the `Content-Type` header as a different
/// type than the gateway does.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct MediaType(String);

impl MediaType {
    /// Chooses the type of an upload. The `declared` type is used unless it is missing, invalid or
    /// generic. Otherwise the type is detected from `head`, the first bytes of the file, and then
    /// from the name. For text and for container formats, the name takes precedence over the bytes.
    pub fn choose(declared: Option<&str>, head: &[u8], name: Option<&FileName>) -> Self {
        if let Some(declared) = declared.and_then(Self::from_content_type) {
            return declared;
        }
        let named = name
            .and_then(FileName::extension)
            .and_then(|extension| mime_guess::from_ext(extension).first_raw());
        // Text whose name has no known extension, such as SHA256SUMS, is `text/plain`. This does
        // not apply to an upload without a name: its name is derived from its type, so another type
        // would change its infohash.
        let plain = (name.is_some() && named.is_none()).then_some("text/plain");
        let named = named.filter(|named| !GENERIC_TYPES.contains(named));
        let text = as_text(head);
        let found = match sniff(head) {
            sniffed if text.is_some() => {
                named.or(sniffed.filter(|sniffed| TEXT_TYPES.contains(sniffed))).or(plain)
            }
            Some(sniffed) if CONTAINER_TYPES.contains(&sniffed) => named.or(Some(sniffed)),
            sniffed => sniffed.or(named),
        };
        let found = found.unwrap_or(OCTET_STREAM).to_ascii_lowercase();
        let is_utf8 = found.starts_with("text/") && text.is_some_and(|text| !text.is_ascii());
        Self(if is_utf8 { found + "; charset=utf-8" } else { found })
    }

    /// Checks this type against `head`, the first bytes of the content, and returns the type that
    /// the bytes suggest. That is the detected type, which may equal this type, or
    /// `application/octet-stream` if this type has magic bytes and they are missing.
    ///
    /// Returns `None` if the bytes do not contradict this type. Magic bytes at the start of a text
    /// are ignored as coincidence, and a container such as ZIP or MP4 is accepted for any format
    /// that is built on it.
    pub fn type_suggested_by(&self, head: &[u8]) -> Option<Self> {
        let is_text = as_text(head).is_some() || encoding_rs::Encoding::for_bom(head).is_some();
        let has_signature = infer::is_mime_supported(self.essence()) && self.kind() != "text";
        let is_media_container = head.get(4..8) == Some(b"ftyp")
            || head.starts_with(b"OggS")
            || head.starts_with(b"\x1a\x45\xdf\xa3");
        let is_svg = self.essence() == "image/svg+xml"
            && as_text(head).is_some_and(|text| text.contains("<svg"));
        if is_svg || (is_media_container && matches!(self.kind(), "audio" | "video")) {
            return None;
        }
        let is_packaged = ["/vnd.", "+zip", "/x-zip", "/java-archive", "/msword", "/x-msi"]
            .iter()
            .any(|mark| self.0.contains(mark));
        let found = match sniff(head).filter(|found| !is_text || TEXT_TYPES.contains(found)) {
            Some(found)
                if CONTAINER_TYPES.contains(&found) && is_packaged && self.kind() == "other" =>
            {
                return None;
            }
            Some(found) if is_text && found.starts_with("text/") && self.kind() == "text" => {
                return None;
            }
            Some(found) => found,
            None if has_signature => OCTET_STREAM,
            None => return None,
        };
        Some(Self::from_static(found))
    }

    /// Whether the two types are names for the same format, such as `audio/wav` and `audio/x-wav`.
    pub fn is_same_format(&self, other: &Self) -> bool {
        let usual = |it: &Self| {
            USUAL_EXTENSIONS
                .iter()
                .find(|(known, _)| *known == it.essence())
                .map(|(_, extension)| *extension)
        };
        self.essence() == other.essence() || (usual(self).is_some() && usual(self) == usual(other))
    }

    /// Wraps a type that is a constant in this program, without validating it.
    pub fn from_static(essence: &'static str) -> Self {
        Self(essence.to_owned())
    }

    /// Parses a `Content-Type` value. Returns `None` if the value is invalid, or is a generic type
    /// such as `application/octet-stream`.
    pub fn from_content_type(declared: &str) -> Option<Self> {
        declared.parse().ok().filter(|declared: &Self| !declared.is_generic())
    }

    /// Whether this may be the `text/plain` that [`Self::choose`] falls back to for text whose name
    /// has no known extension.
    pub fn is_guessed_from(&self, name: &FileName) -> bool {
        let named = name.extension().and_then(|it| mime_guess::from_ext(it).first_raw());
        self.essence() == "text/plain" && named.is_none()
    }

    pub fn is_generic(&self) -> bool {
        GENERIC_TYPES.contains(&self.essence())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The `type/subtype` part, without the charset.
    pub fn essence(&self) -> &str {
        self.0.split(';').next().unwrap_or_default()
    }

    /// The file extension to use in a URL: the type's usual extension, or else the extension of
    /// `name`. A compressed tar archive keeps its full extension, such as `tar.gz`.
    pub fn extension<'a>(&self, name: Option<&'a FileName>) -> &'a str {
        if let Some(tar) = name.and_then(FileName::tar_extension).filter(|_| self.kind() == "other")
        {
            return tar;
        }
        let essence = self.essence();
        let usual =
            USUAL_EXTENSIONS.iter().find(|(known, _)| *known == essence).map(|(_, ext)| *ext);
        let guessed = || match essence {
            OCTET_STREAM => None,
            _ => mime_guess::get_mime_extensions_str(essence)?.first().copied(),
        };
        usual.or(name.and_then(FileName::extension)).or_else(guessed).unwrap_or("bin")
    }

    /// The category under which statistics count this type: audio, image, text, video or other.
    pub fn kind(&self) -> &'static str {
        let top = self.0.split('/').next();
        ["audio", "image", "text", "video"]
            .into_iter()
            .find(|kind| Some(*kind) == top)
            .unwrap_or("other")
    }

    /// Whether a browser can open this type without any risk of running script in the gateway's
    /// origin. Unknown types count as unsafe.
    pub fn is_script_free(&self) -> bool {
        let essence = self.essence();
        let is_media = ["audio/", "image/", "video/"].iter().any(|top| essence.starts_with(top));
        (is_media && !essence.contains("xml"))
            || matches!(essence, "application/pdf" | "text/plain" | OCTET_STREAM)
    }
}

/// Returns `head` as text if it is UTF-8 with no control characters other than whitespace. An
/// incomplete character at the end is allowed, because `head` is only the start of a file.
fn as_text(head: &[u8]) -> Option<&str> {
    let text = head.utf8_chunks().next()?.valid();
    let is_whole = str::from_utf8(head).err().is_none_or(|error| error.error_len().is_none());
    (is_whole && !text.contains(|c: char| c.is_control() && !c.is_whitespace())).then_some(text)
}

fn has_svg_root(text: &str) -> bool {
    let mut tags = text.trim_start_matches('\u{feff}').trim_start().split('<');
    tags.next() == Some("")
        && tags.find(|tag| !tag.starts_with(['?', '!'])).is_some_and(|root| root.starts_with("svg"))
}

/// Detects a media type from the magic bytes at the start of a file.
fn sniff(head: &[u8]) -> Option<&'static str> {
    let has = |marker: &[u8]| head.windows(marker.len()).any(|window| window == marker);
    let android =
        || has(b"AndroidManifest.xml") || has(b"classes.dex") || has(b"META-INF/com/android/");
    match infer::get(head).map(|found| found.mime_type()) {
        Some("application/zip") if android() => Some(APK),
        Some("text/xml") | None if as_text(head).is_some_and(has_svg_root) => Some("image/svg+xml"),
        found => found,
    }
}

fn is_token(text: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$&-^_.+".contains(&byte);
    (1..=127).contains(&text.len()) && text.bytes().all(allowed)
}

impl FromStr for MediaType {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.to_ascii_lowercase();
        let mut parts = text.split(';').map(str::trim);
        let essence = parts.next().unwrap_or_default();
        if !essence.split_once('/').is_some_and(|(top, sub)| is_token(top) && is_token(sub)) {
            return Err("a media type is written type/subtype".into());
        }
        let charset =
            parts.find_map(|part| part.strip_prefix("charset=")).map(|set| set.trim_matches('"'));
        Ok(Self(match charset.filter(|charset| is_token(charset)) {
            Some(charset) => format!("{essence}; charset={charset}"),
            None => essence.to_owned(),
        }))
    }
}

impl fmt::Display for MediaType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const PNG: &[u8] = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR";

    fn chosen(declared: Option<&str>, head: &[u8], name: Option<&str>) -> String {
        MediaType::choose(declared, head, name.map(|name| name.parse().unwrap()).as_ref()).0
    }

    #[test]
    fn the_label_comes_first_then_the_bytes_then_the_name() {
        assert_eq!(
            chosen(Some("Text/Plain; Charset=\"UTF-8\"; x=y"), PNG, None),
            "text/plain; charset=utf-8"
        );
        assert_eq!(chosen(Some(OCTET_STREAM), PNG, Some("a.txt")), "image/png");
        assert_eq!(chosen(Some("*/*"), b"a,b", Some("A.CSV")), "text/csv");
        assert_eq!(chosen(None, b"PK\x03\x04", Some("app.apk")), APK);
        assert_eq!(chosen(None, b"<?xml version='1.0'?><svg/>", None), "image/svg+xml");
        assert_eq!(chosen(Some("image/png, text/html"), b"?", None), OCTET_STREAM);
    }

    #[test]
    fn text_is_not_mistaken_for_what_it_starts_like() {
        assert_eq!(chosen(None, b"BMW service notes", Some("bmw.txt")), "text/plain");
        assert_eq!(chosen(None, b"ID3,ID4\r\n", None), OCTET_STREAM);
        assert_eq!(chosen(None, b"<picture><svg>", None), OCTET_STREAM);
        assert_eq!(chosen(None, b"%PDF-1.7\n", None), "application/pdf");
        assert_eq!(
            chosen(None, &"été é".as_bytes()[..7], Some("a.txt")),
            "text/plain; charset=utf-8"
        );
    }

    #[test]
    fn only_known_types_are_inert() {
        let inert = |text: &str| text.parse::<MediaType>().unwrap().is_script_free();
        assert!(
            ["image/png", "video/mp4", "application/pdf", "text/plain; charset=utf-8"]
                .into_iter()
                .all(inert)
        );
        assert!(
            !["text/html", "image/svg+xml", "video/x+xml", "text/xsl", "multipart/x-mixed-replace"]
                .into_iter()
                .any(inert)
        );
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn any_upload_gets_a_type_that_is_safe_in_a_header(
            declared in "([a-zA-Z+]{1,5}/[a-z,]{1,5})?(; ?charset=)?(?s).{0,8}",
            head: Vec<u8>,
        ) {
            let chosen = MediaType::choose(Some(&declared), &head, None);
            prop_assert!(chosen.0.bytes().all(|byte| (b' '..=b'~').contains(&byte) && byte != b','));
            prop_assert_eq!(chosen.0.parse(), Ok(chosen));
        }
    }
}
