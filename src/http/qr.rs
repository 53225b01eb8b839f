//! QR codes.

use qrcode::{EcLevel, QrCode, render::svg::Color};

/// Dark on light whatever the theme, because many cameras read no other. None if it is too long.
pub fn svg(text: &str) -> Option<String> {
    let code = QrCode::with_error_correction_level(text, EcLevel::L).ok()?;
    Some(code.render::<Color>().module_dimensions(4, 4).build())
}
