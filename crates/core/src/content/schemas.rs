//! OpenAPI schemas for the types that appear in JSON as one string or number.

use serde_json::json;
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{RefOr, Schema},
};

use super::{
    ContentId, EventId, FileName, ImportId, InfoHash, MediaType, RelativePath, Timestamp,
    Visibility,
};

macro_rules! schemas {
    ($($name:ty = $schema:tt;)+) => {$(
        impl ToSchema for $name {}

        impl PartialSchema for $name {
            fn schema() -> RefOr<Schema> {
                serde_json::from_value(json!($schema)).expect("these are valid schemas")
            }
        }
    )+};
}

schemas! {
    ContentId = { "type": "string", "pattern": "^[0-9a-fA-F]{64}$", "description": "A SHA-256" };
    EventId = { "type": "string", "pattern": "^[0-9a-f]{64}$" };
    ImportId = { "type": "string", "pattern": "^[0-9a-f]{32}$" };
    InfoHash = { "type": "string", "pattern": "^[0-9a-fA-F]{40}$" };
    FileName = { "type": "string", "description": "1 to 1,024 bytes" };
    RelativePath = { "type": "string", "description": "Names joined by /" };
    MediaType = { "type": "string" };
    Timestamp = { "type": "integer", "description": "Seconds since 1970" };
    Visibility = { "type": "string", "enum": ["unlisted", "public"] };
}
