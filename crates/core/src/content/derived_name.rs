//! File names that are derived from a media type.

use super::{ContentId, FileName, MediaType};

impl FileName {
    /// The name for an upload that has none: `<sha256>.<extension>`.
    pub fn for_nameless(id: ContentId, media_type: &MediaType) -> Self {
        Self::from_valid(format!("{id}.{}", media_type.extension(None)))
    }

    /// The name for a copy that was converted to `media_type`. If the extension belongs to a
    /// different type, it is replaced.
    pub fn with_extension_for(self, media_type: &MediaType) -> Self {
        let is_wrong = |extension: &&str| {
            mime_guess::from_ext(extension)
                .first_raw()
                .is_some_and(|named| named != media_type.essence())
        };
        let stem = self
            .extension()
            .filter(is_wrong)
            .and_then(|extension| self.as_str().strip_suffix(extension));
        stem.and_then(|stem| format!("{stem}{}", media_type.extension(None)).parse().ok())
            .unwrap_or(self)
    }
}
