//! The image formats that the gateway can decode.

use image::ImageFormat;

const FORMATS: [ImageFormat; 6] = [
    ImageFormat::Jpeg,
    ImageFormat::Png,
    ImageFormat::Gif,
    ImageFormat::WebP,
    ImageFormat::Bmp,
    ImageFormat::Tiff,
];

/// Detects a supported image format from a file's first bytes.
pub fn format_of(head: &[u8]) -> Option<ImageFormat> {
    // Check more of a BMP header than its "BM" signature, which also starts much text, and one in
    // 65,536 encrypted files.
    let is_plausible =
        |format: &ImageFormat| *format != ImageFormat::Bmp || head.get(15..18) == Some(&[0; 3]);
    image::guess_format(head).ok().filter(|format| FORMATS.contains(format)).filter(is_plausible)
}

pub fn is_supported(media_type: &str) -> bool {
    matches!(media_type, "image/jpg" | "image/apng")
        || FORMATS.iter().any(|format| format.to_mime_type() == media_type)
}
