//! Detects from a file's first bytes whether it is an image, or a container that may hold video.

/// Whether a file is an image or a video, judging by its first bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MediaKind {
    Image,
    /// A container format that can hold video. Only ffprobe can tell whether it has a video stream.
    Video,
}

/// The signatures of Matroska, Ogg, ASF, Flash, MPEG program and elementary streams, MXF,
/// RealMedia, DV, WTV, NUT, IVF and Y4M.
const CONTAINERS: [&[u8]; 13] = [
    b"\x1a\x45\xdf\xa3",
    b"OggS\0",
    b"\x30\x26\xb2\x75\x8e\x66\xcf\x11",
    b"FLV\x01",
    b"\0\0\x01\xba",
    b"\0\0\x01\xb3",
    b"\x06\x0e\x2b\x34\x02\x05\x01\x01",
    b".RMF\0",
    b"\x1f\x07\0",
    b"\xb7\xd8\0\x20\x37\x49\xda\x11",
    b"nut/multimedia",
    b"DKIF\0",
    b"YUV4MPEG2",
];

/// The `ftyp` brands of files in the MP4 family that hold photos and not video.
const STILL_BRANDS: [&[u8]; 6] = [b"heic", b"heix", b"mif1", b"avif", b"avis", b"crx "];

impl MediaKind {
    pub fn of(head: &[u8]) -> Option<Self> {
        if super::image::format_of(head).is_some() {
            return Some(Self::Image);
        }
        let at = |offset: usize| head.get(offset..offset + 4).unwrap_or_default();
        let is_video = match (at(0), at(4), at(8)) {
            (_, b"ftyp", brand) => !STILL_BRANDS.contains(&brand),
            // An old QuickTime file with no `ftyp` box. Its first four bytes are a size, so unlike
            // the start of a text file they are not all printable.
            (size, b"moov" | b"mdat" | b"wide" | b"free" | b"skip" | b"pnot", _) => {
                !size.iter().all(|byte| (b' '..=b'~').contains(byte))
            }
            (b"RIFF", _, b"AVI " | b"CDXA") => true,
            // A raw H.264 or H.265 stream with no container, as security cameras write it.
            (b"\0\0\0\x01", [0x06 | 0x09 | 0x27 | 0x67 | 0x40 | 0x46, ..], _) => true,
            _ => {
                CONTAINERS.iter().any(|magic| head.starts_with(magic)) || is_transport_stream(head)
            }
        };
        is_video.then_some(Self::Video)
    }
}

/// Detects an MPEG transport stream by five sync bytes, one packet apart. A recording may start in
/// the middle of a packet. A packet has 188 bytes, to which camcorders add 4 and broadcasts add 16.
fn is_transport_stream(head: &[u8]) -> bool {
    let syncs = |start: usize, packet: usize| {
        (0..5).all(|number| head.get(start + number * packet) == Some(&0x47))
    };
    head.contains(&0)
        && [188, 192, 204].into_iter().any(|packet| (0..packet).any(|start| syncs(start, packet)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn photos_in_mp4_clothing_and_text_are_not_video() {
        assert_eq!(MediaKind::of(b"\0\0\0\x14ftypqt  "), Some(MediaKind::Video));
        assert_eq!(MediaKind::of(b"\0\0\0\x08wide\0\0\0\0"), Some(MediaKind::Video));
        for head in [
            &b"\0\0\0\x18ftypheic"[..],
            b"The free press",
            b"BMW service notes",
            &[b'G'; 2000],
            b"",
        ] {
            assert_eq!(MediaKind::of(head), None);
        }
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_transport_stream_is_found_wherever_it_starts(packet in prop::sample::select(&[188, 192, 204][..]), cut in 0..204usize) {
            let stream: Vec<u8> = (0..8 * packet).map(|offset| if offset % packet == 0 { 0x47 } else { 0 }).collect();
            prop_assert_eq!(MediaKind::of(&stream[cut..]), Some(MediaKind::Video));
        }

        #[test]
        fn ciphertext_is_neither(head in prop::collection::vec(any::<u8>(), 0..2000)) {
            prop_assert_eq!(MediaKind::of(&head), None);
        }
    }
}
