//! The OpenAPI document. Each handler describes itself; this adds what all of them have in common.

use std::sync::LazyLock;

use axum::Json;
use serde_json::{Map, Value, json};
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{RefOr, Schema},
};

use crate::content::{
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

/// This document.
#[utoipa::path(get, path = "/api/openapi.json", responses((status = OK, description = "OpenAPI 3.1")))]
pub async fn document() -> Json<&'static Value> {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(build);
    Json(&DOCUMENT)
}

fn build() -> Value {
    let mut document = json!(super::routes().into_openapi());
    document["info"] = json!({
        "title": "Seedhead",
        "version": env!("CARGO_PKG_VERSION"),
        "description": "Every GET also answers HEAD, and every path answers OPTIONS with its CORS headers.",
    });
    let nostr =
        |description| json!({ "type": "http", "scheme": "Nostr", "description": description });
    document["components"]["securitySchemes"] = json!({
        "blossom": nostr("A Blossom token (BUD-11)"),
        "nostr": nostr("A NIP-98 token"),
        "challenge": nostr("A NIP-98 token with a challenge tag from /api/session/challenge"),
        "session": { "type": "apiKey", "in": "header", "name": "Cookie", "description": "The cookie that signing in sets" },
    });
    document["components"]["responses"]["Error"] = json!({
        "description": "A refusal or a failure. X-Reason has the message too",
        "content": { "application/json": { "schema": {
            "type": "object",
            "required": ["error", "message"],
            "properties": { "error": { "type": "string" }, "message": { "type": "string" } },
        } } },
    });
    let Value::Object(paths) = document["paths"].take() else { return document };
    let paths = paths.into_iter().map(|(route, mut item)| {
        let path = template(&route);
        for (method, operation) in item.as_object_mut().into_iter().flatten() {
            complete(&path, method, operation);
        }
        let names = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        item["parameters"] = names
            .map(|name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } }))
            .collect();
        (path, item)
    });
    document["paths"] = paths.collect::<Map<_, _>>().into();
    document
}

/// OpenAPI has no way to say that a parameter takes the rest of the path.
fn template(route: &str) -> String {
    route.replace("{*", "{")
}

fn complete(path: &str, method: &str, operation: &mut Value) {
    let words = path.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    operation["operationId"] = words.fold(method.to_owned(), |id, word| id + "_" + word).into();
    for (_, response) in operation["responses"].as_object_mut().into_iter().flatten() {
        if response["description"].is_null() {
            response["description"] = "The result".into();
        }
    }
    operation["responses"]["default"] = json!({ "$ref": "#/components/responses/Error" });
    if let Some(ways) = operation.get_mut("security").and_then(Value::as_array_mut)
        && ways.contains(&json!({ "nostr": [] }))
    {
        ways.push(json!({ "session": [] }));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// axum tells of its routes only in its debug output. tests/gateway/openapi.rs checks the methods.
    #[test]
    fn every_route_is_in_the_document() {
        let router = format!("{:?}", super::super::routes().split_for_parts().0);
        let routed: BTreeSet<_> = router
            .split('"')
            .filter(|text| text.starts_with('/') && !text.contains("__private__"))
            .map(template)
            .collect();
        let documented = build()["paths"].as_object().unwrap().keys().cloned().collect();
        assert_eq!(routed, documented);
    }
}
