//! Rotates or shrinks an animation frame by frame. A GIF stays a GIF. Other formats become APNG,
//! which preserves their colours and partial transparency.

use std::io::{self, Cursor};

use image::{
    AnimationDecoder, Frame, Frames, ImageFormat,
    codecs::{
        gif::{GifDecoder, GifEncoder, Repeat},
        png::PngDecoder,
        webp::WebPDecoder,
    },
    metadata::LoopCount,
};

use super::{
    decoded::{DecodedImage, ImageHeader},
    strip,
};
use crate::media::error::{Error, Result};

/// The limit on the pixels of all frames together. Every frame counts at full size, because it is
/// decoded at full size even if the file stores only a small part of it.
const MAX_PIXELS: u64 = 256_000_000;
/// The speed setting of the GIF encoder's palette search, from 1 (best) to 30 (fastest).
const GIF_SPEED: i32 = 20;

/// Re-encodes an animation upright and within `max_side`. Returns the bytes and their media type,
/// or `None` if the image is not animated.
pub fn reencode(
    bytes: &[u8],
    header: &ImageHeader,
    max_side: u32,
) -> Result<Option<(Vec<u8>, &'static str)>> {
    let Some((_, frames)) = open(bytes, header.format)? else { return Ok(None) };
    let most = crate::content::to_usize(MAX_PIXELS / header.pixels());
    let count = frames.take(most + 1).try_fold(0, |count, frame| frame.map(|_| count + 1))?;
    if count > most {
        return Err(Error::TooLarge(format!(
            "this animation is too large to shrink here; scale it to {max_side} pixels or less"
        )));
    }
    let Some((plays, frames)) = open(bytes, header.format)?.filter(|_| count > 1) else {
        return Ok(None);
    };
    let fitted = frames.map(|frame| {
        let (delay, pixels) = frame.map(|frame| (frame.delay(), frame.into_buffer()))?;
        Ok(Frame::from_parts(
            DecodedImage::new(pixels.into(), header).fitted(header, max_side).pixels.into_rgba8(),
            0,
            0,
            delay,
        ))
    });
    if header.format != ImageFormat::Gif {
        return Ok(Some((apng(fitted, count, plays, header)?, "image/png")));
    }
    let mut gif = Vec::new();
    let mut encoder = GifEncoder::new_with_speed(&mut gif, GIF_SPEED);
    // A GIF without this block plays once, but the decoder reports it as looping for ever.
    if bytes.windows(11).any(|window| window == b"NETSCAPE2.0") {
        let repeats = plays.try_into().unwrap_or(u16::MAX);
        encoder.set_repeat(if plays == 0 { Repeat::Infinite } else { Repeat::Finite(repeats) })?;
    }
    encoder.try_encode_frames(fitted)?;
    drop(encoder);
    Ok(Some((gif, "image/gif")))
}

/// Returns an animation's loop count (0 means for ever) and its frames, or `None` for a still
/// format.
fn open(bytes: &[u8], format: ImageFormat) -> Result<Option<(u32, Frames<'_>)>> {
    fn parts<'a>(decoder: impl AnimationDecoder<'a>) -> (u32, Frames<'a>) {
        let plays =
            if let LoopCount::Finite(plays) = decoder.loop_count() { plays.get() } else { 0 };
        (plays, decoder.into_frames())
    }
    let reader = Cursor::new(bytes);
    Ok(match format {
        ImageFormat::Gif => Some(parts(GifDecoder::new(reader)?)),
        ImageFormat::WebP => {
            Some(WebPDecoder::new(reader)?).filter(WebPDecoder::has_animation).map(parts)
        }
        ImageFormat::Png => match PngDecoder::new(reader)? {
            decoder if decoder.is_apng()? => Some(parts(decoder.apng()?)),
            _ => None,
        },
        _ => None,
    })
}

fn apng(
    frames: impl Iterator<Item = image::ImageResult<Frame>>,
    count: usize,
    plays: u32,
    header: &ImageHeader,
) -> Result<Vec<u8>> {
    let failed = |error: png::EncodingError| Error::from(io::Error::other(error));
    let mut frames = frames.peekable();
    let (width, height) = frames
        .peek()
        .and_then(|first| first.as_ref().ok())
        .map_or((1, 1), |first| first.buffer().dimensions());
    let mut info = png::Info::with_size(width, height);
    info.color_type = png::ColorType::Rgba;
    info.icc_profile = header.colours.profile.as_deref().map(Into::into);
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::with_info(&mut bytes, info).map_err(failed)?;
    encoder.set_animated(count.try_into().unwrap_or(u32::MAX), plays).map_err(failed)?;
    let mut writer = encoder.write_header().map_err(failed)?;
    for frame in frames {
        let frame = frame?;
        let milliseconds =
            std::time::Duration::from(frame.delay()).as_millis().try_into().unwrap_or(u16::MAX);
        writer
            .set_frame_delay(milliseconds, 1000)
            .and_then(|()| writer.write_image_data(frame.buffer()))
            .map_err(failed)?;
    }
    writer.finish().map_err(failed)?;
    strip::insert_png_chunks(&mut bytes, &header.colours.png_chunks);
    Ok(bytes)
}
