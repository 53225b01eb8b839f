//! Removes an image's metadata without re-encoding its pixels. Only the parts that are known to
//! describe pixels, colour or animation are kept. Everything after the end of the image is dropped
//! too, because phones append a video or a second picture there, with metadata of its own.

use image::ImageFormat;

const PNG_PIXELS: [&[u8]; 8] =
    [b"IHDR", b"PLTE", b"IDAT", b"tRNS", b"acTL", b"fcTL", b"fdAT", b"iCCP"];
const PNG_COLOUR: [&[u8]; 4] = [b"gAMA", b"cHRM", b"sRGB", b"cICP"];
const PNG_SIGNATURE: usize = 8;
const WEBP_KEPT: [&[u8]; 7] = [b"VP8X", b"VP8 ", b"VP8L", b"ALPH", b"ANIM", b"ANMF", b"ICCP"];

/// Returns the image without its metadata, or `None` if the format is unsupported or the file is
/// malformed.
pub fn metadata(bytes: &[u8], format: ImageFormat) -> Option<Vec<u8>> {
    match format {
        ImageFormat::Jpeg => jpeg(bytes),
        ImageFormat::Png => png(bytes),
        ImageFormat::Gif => gif(bytes),
        ImageFormat::WebP => webp(bytes),
        _ => None,
    }
}

/// Returns the image's first EXIF block, even if it is in a position where the decoders do not
/// look.
pub fn exif(bytes: &[u8], format: ImageFormat) -> Option<&[u8]> {
    const PREFIX: &[u8] = b"Exif\0\0";
    let block = match format {
        ImageFormat::Png => &png_chunks(bytes).find(|(kind, _)| *kind == b"eXIf")?.1[8..],
        ImageFormat::WebP => {
            &webp_chunks(bytes)?.into_iter().find(|chunk| chunk.starts_with(b"EXIF"))?[8..]
        }
        ImageFormat::Jpeg => {
            let mut rest = bytes.get(2..)?;
            loop {
                let [0xff, marker @ 0xdb..=0xfe, high, low, ..] = *rest else { return None };
                let body =
                    rest.split_off(..2 + usize::from(u16::from_be_bytes([high, low])))?.get(4..)?;
                if marker == 0xe1 && body.starts_with(PREFIX) {
                    break body;
                }
            }
        }
        _ => return None,
    };
    Some(block.strip_prefix(PREFIX).unwrap_or(block))
}

fn jpeg(mut rest: &[u8]) -> Option<Vec<u8>> {
    let mut out = rest.split_off(..2)?.to_vec();
    loop {
        let (marker, length) = match *rest {
            [0xff, 0xff, ..] => {
                rest = &rest[1..];
                continue;
            }
            [0xff, 0xd9, ..] => return Some([&out[..], &rest[..2]].concat()),
            [0xff, marker, high, low, ..] => (marker, usize::from(u16::from_be_bytes([high, low]))),
            _ => return None,
        };
        let segment = rest.split_off(..2 + length)?;
        let body = segment.get(4..)?;
        let is_kept = match marker {
            // Keep only a minimal JFIF segment. A longer one has a thumbnail, which may show what
            // was cropped out.
            0xe0 => body.starts_with(b"JFIF\0") && length == 16,
            0xe2 => body.starts_with(b"ICC_PROFILE\0"),
            0xee => body.starts_with(b"Adobe"),
            0xe1..=0xfe => false,
            _ => true,
        };
        if is_kept {
            out.extend_from_slice(segment);
        }
        // Copy the scan's data, which runs to the next marker that is not a stuffed byte or a
        // restart marker.
        if marker == 0xda {
            let end = rest
                .windows(2)
                .position(|pair| pair[0] == 0xff && !matches!(pair[1], 0 | 0xd0..=0xd7 | 0xff))?;
            out.extend_from_slice(rest.split_off(..end)?);
        }
    }
}

/// Iterates over a PNG's chunks, yielding each chunk's type and all of its bytes.
fn png_chunks(bytes: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut rest = bytes.strip_prefix(b"\x89PNG\r\n\x1a\n").unwrap_or_default();
    std::iter::from_fn(move || {
        let length = u32::from_be_bytes(*rest.first_chunk()?) as usize;
        rest.split_off(..length.checked_add(12)?).map(|chunk| (&chunk[4..8], chunk))
    })
}

fn png(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut out = bytes.get(..PNG_SIGNATURE)?.to_vec();
    for (kind, chunk) in png_chunks(bytes) {
        if kind == b"IEND" {
            return Some([&out, chunk].concat());
        }
        if PNG_PIXELS.contains(&kind) || PNG_COLOUR.contains(&kind) {
            out.extend_from_slice(chunk);
        }
    }
    None
}

/// Returns a PNG's colour chunks, concatenated. The result is empty for any other format.
pub fn png_colour_chunks(bytes: &[u8]) -> Vec<u8> {
    let before_pixels = png_chunks(bytes).take_while(|(kind, _)| *kind != b"IDAT");
    let wanted =
        before_pixels.filter(|(kind, chunk)| PNG_COLOUR.contains(kind) && chunk.len() <= 64);
    wanted.take(PNG_COLOUR.len()).flat_map(|(_, chunk)| chunk).copied().collect()
}

/// Inserts complete chunks directly after the header chunk of a PNG that the gateway has encoded.
pub fn insert_png_chunks(png: &mut Vec<u8>, chunks: &[u8]) {
    const HEADER_END: usize = PNG_SIGNATURE + 25;
    png.splice(HEADER_END..HEADER_END, chunks.iter().copied());
}

fn gif(mut rest: &[u8]) -> Option<Vec<u8>> {
    let palette = |flags: u8| if flags & 0x80 == 0 { 0 } else { 6 << (flags & 7) };
    let mut out = rest.split_off(..13 + palette(*rest.get(10)?))?.to_vec();
    loop {
        let mut length = match rest {
            [] | [0x3b, ..] => return Some([&out[..], &[0x3b]].concat()),
            [0x21, ..] => 2,
            [0x2c, ..] => 11 + palette(*rest.get(9)?),
            _ => return None,
        };
        while let size @ 1.. = usize::from(*rest.get(length)?) {
            length += 1 + size;
        }
        let block = rest.split_off(..=length)?;
        let kept: [&[u8]; 4] =
            [b"\x2c", b"\x21\xf9", b"\x21\xff\x0bNETSCAPE2.0", b"\x21\xff\x0bICCRGBG1012"];
        if kept.iter().any(|start| block.starts_with(start)) {
            out.extend_from_slice(block);
        }
    }
}

/// Splits a WebP file into its chunks, each including its header.
fn webp_chunks(bytes: &[u8]) -> Option<Vec<&[u8]>> {
    let size = |chunk: &[u8]| Some(u32::from_le_bytes(*chunk.get(4..)?.first_chunk()?) as usize);
    let mut rest = bytes.get(12..size(bytes)?.checked_add(8)?)?;
    let mut chunks = Vec::new();
    while !rest.is_empty() {
        chunks.push(rest.split_off(..size(rest)?.checked_next_multiple_of(2)?.checked_add(8)?)?);
    }
    Some(chunks)
}

fn webp(bytes: &[u8]) -> Option<Vec<u8>> {
    const HAS_EXIF_OR_XMP: u8 = 0x0c;
    let mut out = bytes.get(..12)?.to_vec();
    out.extend(
        webp_chunks(bytes)?.into_iter().filter(|chunk| WEBP_KEPT.contains(&&chunk[..4])).flatten(),
    );
    if out.get(12..16)? == b"VP8X" {
        *out.get_mut(20)? &= !HAS_EXIF_OR_XMP;
    }
    let length = u32::try_from(out.len() - 8).ok()?;
    out[4..8].copy_from_slice(&length.to_le_bytes());
    Some(out)
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use image::{DynamicImage, RgbImage};
    use proptest::prelude::*;

    use super::*;

    const SECRET: &[u8] = b"GPS 10N 20E.";

    /// Returns an image without metadata, and the same image with metadata inside it and after its
    /// end.
    fn pair(format: ImageFormat) -> (Vec<u8>, Vec<u8>) {
        let mut clean = Vec::new();
        let pixels = RgbImage::from_fn(9, 7, |x, y| {
            [255, x.to_le_bytes()[0] * 30, y.to_le_bytes()[0] * 40].into()
        });
        DynamicImage::from(pixels).write_to(Cursor::new(&mut clean), format).unwrap();
        let (at, metadata) = match format {
            ImageFormat::Jpeg => (2, [b"\xff\xe1\0\x0e", SECRET].concat()),
            ImageFormat::Png => (33, [b"\0\0\0\x0ceXIf", SECRET, b"CRC."].concat()),
            ImageFormat::Gif => (clean.len() - 1, [b"\x21\xfe\x0c", SECRET, b"\0"].concat()),
            _ => (clean.len(), [b"EXIF\x0c\0\0\0", SECRET].concat()),
        };
        let mut tagged = [&clean[..at], &metadata, &clean[at..]].concat();
        if format == ImageFormat::WebP {
            let length = u32::try_from(tagged.len() - 8).unwrap();
            tagged[4..8].copy_from_slice(&length.to_le_bytes());
        }
        (clean, [&tagged, SECRET].concat())
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn metadata_goes_and_no_damage_makes_a_file_grow(
            format in prop::sample::select(&[ImageFormat::Jpeg, ImageFormat::Png, ImageFormat::Gif, ImageFormat::WebP][..]),
            at: prop::sample::Index,
            byte: u8,
            cut: prop::sample::Index,
        ) {
            let (clean, mut tagged) = pair(format);
            prop_assert_eq!(metadata(&tagged, format), Some(clean));
            *at.get_mut(&mut tagged) = byte;
            for damaged in [&tagged[..], &tagged[..cut.index(tagged.len())]] {
                prop_assert!(exif(damaged, format).is_none_or(|block| block.len() < damaged.len()));
                prop_assert!(metadata(damaged, format).is_none_or(|stripped| stripped.len() <= damaged.len() + 1));
            }
        }
    }
}
