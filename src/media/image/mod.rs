//! Makes previews and metadata-free copies of still and animated images. An image's dimensions are
//! checked from its header, before any pixel is decoded.

mod animation;
mod decoded;
mod format;
mod strip;

use std::{fs, path::PathBuf};

pub use format::{format_of, is_supported};
use image::{ImageError, ImageFormat};

use self::decoded::{DecodedImage, ImageHeader};
use super::{
    blocking::compute,
    error::{Error, Result},
};
use crate::config::ByteCount;

/// The largest image file that is processed. The whole file is read into memory.
const MAX_FILE_SIZE: ByteCount = ByteCount(128_000_000);

impl From<ImageError> for Error {
    fn from(error: ImageError) -> Self {
        match error {
            ImageError::Limits(_) => {
                Self::TooLarge("this image needs too much memory to decode; scale it down".into())
            }
            error => {
                Self::Unusable(format!("this image is damaged, or of an unusual kind ({error})"))
            }
        }
    }
}

pub fn check_file_size(size: u64) -> Result<()> {
    if size > MAX_FILE_SIZE.0 {
        Err(Error::TooLarge(format!("an image to work on is at most {MAX_FILE_SIZE}")))
    } else {
        Ok(())
    }
}

/// A small copy of an image, with the dimensions and blurhash that a client needs to lay the image
/// out before it has loaded.
pub struct ImagePreview {
    /// The dimensions of the original image, after rotating it upright.
    pub width: u32,
    pub height: u32,
    pub blurhash: String,
    pub bytes: Vec<u8>,
    pub media_type: &'static str,
}

pub fn preview(bytes: &[u8], side: u32) -> Result<ImagePreview> {
    let header = ImageHeader::read(bytes)?;
    let (width, height) = header.upright_size();
    let small = DecodedImage::decode(bytes, &header)?.fitted(&header, side);
    let (bytes, media_type) = if small.has_transparency() { small.png()? } else { small.jpeg()? };
    Ok(ImagePreview { width, height, blurhash: small.blurhash()?, bytes, media_type })
}

pub async fn clean_file(
    from: PathBuf,
    to: PathBuf,
    max_side: u32,
) -> Result<(PathBuf, &'static str)> {
    compute(move || {
        check_file_size(fs::metadata(&from)?.len())?;
        let (bytes, media_type) = clean(&fs::read(from)?, max_side)?;
        fs::write(&to, bytes)?;
        Ok((to, media_type))
    })
    .await
}

/// Returns a copy of an image without its metadata, and the copy's media type. An image that is
/// already upright and within `max_side` keeps exactly the same pixels. Any other is re-encoded.
fn clean(bytes: &[u8], max_side: u32) -> Result<(Vec<u8>, &'static str)> {
    let header = ImageHeader::read(bytes)?;
    // Decode the image even if its pixels are not needed, so that a file that cannot be decoded is
    // never served as an image.
    let picture = DecodedImage::decode(bytes, &header)?;
    if header.is_upright_and_within(max_side)
        && let Some(stripped) = strip::metadata(bytes, header.format)
    {
        return Ok((stripped, header.format.to_mime_type()));
    }
    if let Some(animation) = animation::reencode(bytes, &header, max_side)? {
        return Ok(animation);
    }
    let picture = picture.fitted(&header, max_side);
    let is_photo = matches!(header.format, ImageFormat::Jpeg | ImageFormat::WebP)
        && !picture.has_transparency();
    if is_photo { picture.jpeg() } else { picture.png() }
}
