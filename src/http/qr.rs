//! Renders QR codes.

use qrcode::{EcLevel, QrCode, render::svg::Color};

/// Renders `text` as a QR code in SVG, or returns None if the text is too long. The code is dark on
/// light in every theme, because many cameras cannot read an inverted code.
pub fn svg(text: &str) -> Option<String> {
    let code = QrCode::with_error_correction_level(text, EcLevel::L).ok()?;
    Some(code.render::<Color>().module_dimensions(4, 4).build())
}
