//! Decodes, resizes and encodes one frame of an image, preserving its colour metadata.

use std::io::Cursor;

use image::{
    DynamicImage, ImageDecoder, ImageEncoder, ImageFormat, ImageReader, RgbaImage,
    codecs::{jpeg::JpegEncoder, png::PngEncoder},
    imageops::FilterType,
    metadata::Orientation,
};

use super::{format::format_of, strip};
use crate::media::error::{Error, Result};

/// The largest image that is decoded. It leaves room for a 108-megapixel phone photo.
const MAX_PIXELS: u64 = 128_000_000;
const JPEG_QUALITY: u8 = 85;

/// An image's format, dimensions, orientation and colour metadata, read without decoding its
/// pixels.
pub struct ImageHeader {
    pub format: ImageFormat,
    width: u32,
    height: u32,
    orientation: Orientation,
    pub colours: ColourMetadata,
}

/// The metadata that defines an image's colour space, which is copied into re-encoded images.
#[derive(Clone)]
pub struct ColourMetadata {
    pub profile: Option<Vec<u8>>,
    /// The PNG chunks other than the ICC profile that describe colour (such as gamma), copied
    /// whole.
    pub png_chunks: Vec<u8>,
}

impl ImageHeader {
    pub fn read(bytes: &[u8]) -> Result<Self> {
        let format =
            format_of(bytes).ok_or_else(|| Error::Unusable("this is not an image".into()))?;
        let mut decoder = ImageReader::with_format(Cursor::new(bytes), format).into_decoder()?;
        let (width, height) = decoder.dimensions();
        if !(1..=MAX_PIXELS).contains(&(u64::from(width) * u64::from(height))) {
            return Err(Error::TooLarge(format!(
                "this image is {width} by {height}, and the limit is 128 megapixels; scale it down"
            )));
        }
        // Drop a CMYK profile. CMYK pixels are decoded to RGB, which that profile would describe
        // wrongly.
        let profile = decoder
            .icc_profile()
            .ok()
            .flatten()
            .filter(|profile| matches!(profile.get(16..20), Some(b"RGB " | b"GRAY")));
        let stated = strip::exif(bytes, format).and_then(Orientation::from_exif_chunk);
        let colours = ColourMetadata { profile, png_chunks: strip::png_colour_chunks(bytes) };
        Ok(Self {
            format,
            width,
            height,
            orientation: stated.or(decoder.orientation().ok()).unwrap_or(Orientation::NoTransforms),
            colours,
        })
    }

    pub fn pixels(&self) -> u64 {
        u64::from(self.width) * u64::from(self.height)
    }

    pub fn upright_size(&self) -> (u32, u32) {
        use Orientation::{Rotate90, Rotate90FlipH, Rotate270, Rotate270FlipH};
        let is_on_its_side =
            matches!(self.orientation, Rotate90 | Rotate270 | Rotate90FlipH | Rotate270FlipH);
        if is_on_its_side { (self.height, self.width) } else { (self.width, self.height) }
    }

    pub fn is_upright_and_within(&self, max_side: u32) -> bool {
        self.orientation == Orientation::NoTransforms && self.width.max(self.height) <= max_side
    }
}

/// The decoded pixels of one image or animation frame, with their colour metadata.
pub struct DecodedImage {
    pub pixels: DynamicImage,
    colours: ColourMetadata,
}

impl DecodedImage {
    pub fn new(pixels: DynamicImage, header: &ImageHeader) -> Self {
        Self { pixels, colours: header.colours.clone() }
    }

    /// Decodes the image, or the first frame of an animation.
    pub fn decode(bytes: &[u8], header: &ImageHeader) -> Result<Self> {
        Ok(Self::new(image::load_from_memory_with_format(bytes, header.format)?, header))
    }

    /// Returns the image rotated upright, at eight bits per channel, with no side longer than
    /// `max_side`.
    pub fn fitted(self, header: &ImageHeader, max_side: u32) -> Self {
        let colour = self.pixels.color();
        let mut pixels = match (colour.has_color(), colour.has_alpha()) {
            (true, true) => self.pixels.into_rgba8().into(),
            (true, false) => self.pixels.into_rgb8().into(),
            (false, true) => self.pixels.into_luma_alpha8().into(),
            (false, false) => DynamicImage::from(self.pixels.into_luma8()),
        };
        if pixels.width().max(pixels.height()) > max_side {
            // Premultiply by alpha while resizing. Otherwise the colour of transparent pixels would
            // bleed into the edges of visible ones.
            scale_by_alpha(&mut pixels, |value, alpha| (value * alpha + 127) / 255);
            pixels = shrunk(&pixels, max_side);
            scale_by_alpha(&mut pixels, |value, alpha| (value * 255 + alpha / 2) / alpha.max(1));
        }
        pixels.apply_orientation(header.orientation);
        Self { pixels, ..self }
    }

    pub fn has_transparency(&self) -> bool {
        let colour = self.pixels.color();
        let mut pixels = self.pixels.as_bytes().chunks_exact(colour.channel_count().into());
        colour.has_alpha() && pixels.any(|pixel| pixel.last() != Some(&u8::MAX))
    }

    pub fn jpeg(&self) -> Result<(Vec<u8>, &'static str)> {
        let mut bytes = Vec::new();
        let opaque = if self.pixels.color().has_color() {
            DynamicImage::from(self.pixels.to_rgb8())
        } else {
            self.pixels.to_luma8().into()
        };
        self.encode(&opaque, JpegEncoder::new_with_quality(&mut bytes, JPEG_QUALITY))?;
        Ok((bytes, "image/jpeg"))
    }

    pub fn png(&self) -> Result<(Vec<u8>, &'static str)> {
        let mut bytes = Vec::new();
        self.encode(&self.pixels, PngEncoder::new(&mut bytes))?;
        strip::insert_png_chunks(&mut bytes, &self.colours.png_chunks);
        Ok((bytes, "image/png"))
    }

    fn encode(&self, pixels: &DynamicImage, mut encoder: impl ImageEncoder) -> Result<()> {
        if let Some(profile) = &self.colours.profile {
            encoder.set_icc_profile(profile.clone()).map_err(image::ImageError::Unsupported)?;
        }
        Ok(pixels.write_with_encoder(encoder)?)
    }

    pub fn blurhash(&self) -> Result<String> {
        let tiny: RgbaImage = self.pixels.resize_exact(32, 32, FilterType::Triangle).into_rgba8();
        let (across, down) =
            if self.pixels.width() >= self.pixels.height() { (4, 3) } else { (3, 4) };
        blurhash::encode(across, down, 32, 32, &tiny)
            .map_err(|error| Error::Unusable(error.to_string()))
    }
}

/// Scales an image down to fit `side`. A reduction by half or more uses plain averaging, which
/// looks as good as a filter at that scale and needs no floating-point copy of the image.
fn shrunk(pixels: &DynamicImage, side: u32) -> DynamicImage {
    if pixels.width().max(pixels.height()) / 2 >= side {
        pixels.thumbnail(side, side)
    } else {
        pixels.resize(side, side, FilterType::CatmullRom)
    }
}

fn scale_by_alpha(pixels: &mut DynamicImage, weigh: impl Fn(u32, u32) -> u32) {
    let (bytes, channels): (&mut [u8], _) = match pixels {
        DynamicImage::ImageRgba8(pixels) => (pixels, 4),
        DynamicImage::ImageLumaA8(pixels) => (pixels, 2),
        _ => return,
    };
    for pixel in bytes.chunks_exact_mut(channels) {
        if let [colours @ .., alpha @ 0..=254] = pixel {
            colours.iter_mut().for_each(|value| {
                *value = weigh((*value).into(), (*alpha).into()).try_into().unwrap_or(u8::MAX)
            });
        }
    }
}
