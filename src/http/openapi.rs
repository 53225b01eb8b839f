//! Builds the OpenAPI document. Each handler describes its operation in its `#[utoipa::path]`
//! attribute. This module adds what the operations have in common, and corrects the schemas that
//! utoipa derives.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};
use utoipa::PartialSchema;

use crate::api::ErrorBody;

const ANY_TYPE: &str = "*/*";
const OCTET_STREAM: &str = "application/octet-stream";

/// The media type of a successful GET, for each path whose reply is not JSON.
const REPLY_MEDIA_TYPES: &[(&str, &str)] = &[
    ("/", "text/html"),
    ("/admin", "text/html"),
    ("/announce", "text/plain"),
    ("/assets/{version}/{path}", ANY_TYPE),
    ("/browse", "text/html"),
    ("/f/{infohash}", "text/html"),
    ("/f/{infohash}/qr.svg", "image/svg+xml"),
    ("/f/{infohash}/zip", "application/zip"),
    ("/feed.xml", "application/rss+xml"),
    ("/files", "text/html"),
    ("/metrics", "application/openmetrics-text"),
    ("/origin/{name}/", ANY_TYPE),
    ("/origin/{name}/{path}", ANY_TYPE),
    ("/scrape", "text/plain"),
    ("/sign-in", "text/html"),
    ("/status", "text/html"),
    ("/torrent/{file}", "application/x-bittorrent"),
    ("/webseed/{infohash}/{path}", ANY_TYPE),
    ("/{blob}", ANY_TYPE),
];

/// Completes the document that the routes generate, with what no single handler declares.
pub fn complete(generated: utoipa::openapi::OpenApi) -> Value {
    let mut document = json!(generated);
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
    document["components"]["schemas"]["ErrorBody"] = json!(ErrorBody::schema());
    document["components"]["responses"]["Error"] = json!({
        "description": "The request was refused or has failed. The message is also in the X-Reason header",
        "content": { "application/json": { "schema": { "$ref": "#/components/schemas/ErrorBody" } } },
    });
    let Value::Object(paths) = document["paths"].take() else { return document };
    let paths = paths.into_iter().map(|(route, mut item)| {
        let path = path_template(&route);
        for (method, operation) in item.as_object_mut().into_iter().flatten() {
            complete_operation(&path, method, operation);
        }
        let names = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        item["parameters"] = names
            .map(|name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } }))
            .collect();
        (path, item)
    });
    document["paths"] = paths.collect::<Map<_, _>>().into();
    correct_schemas(&mut document);
    document
}

/// Converts an axum route to an OpenAPI path. OpenAPI has no wildcard parameters, so `{*rest}`
/// becomes `{rest}`.
fn path_template(route: &str) -> String {
    route.replace("{*", "{")
}

/// Adds the operation id, the media types, the error reply, and the session cookie as an
/// alternative to NIP-98.
fn complete_operation(path: &str, method: &str, operation: &mut Value) {
    let words = path.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let mut id = words.fold(method.to_owned(), |id, word| id + "_" + word);
    // Ids must be unique, and a path with a trailing slash has the same words as the path without
    // one.
    if path.len() > 1 && path.ends_with('/') {
        id += "_index";
    }
    operation["operationId"] = id.into();
    let media_type =
        REPLY_MEDIA_TYPES.iter().find(|(listed, _)| *listed == path && method == "get");
    for (status, response) in operation["responses"].as_object_mut().into_iter().flatten() {
        if response["description"].as_str().is_none_or(str::is_empty) {
            response["description"] = "The result".into();
        }
        if let Some((_, media_type)) = media_type.filter(|_| status.starts_with('2')) {
            response["content"][*media_type] = json!({});
        }
        describe_raw_bodies(response);
    }
    if let Some(request) = operation.get_mut("requestBody") {
        describe_raw_bodies(request);
    }
    operation["responses"]["default"] = match method {
        "head" => {
            json!({ "description": "The request was refused or has failed. The message is in the X-Reason header" })
        }
        _ => json!({ "$ref": "#/components/responses/Error" }),
    };
    if let Some(schemes) = operation.get_mut("security").and_then(Value::as_array_mut)
        && schemes.contains(&json!({ "nostr": [] }))
    {
        schemes.push(json!({ "session": [] }));
    }
}

/// Gives a schema to each media type of a request or a response that has none.
fn describe_raw_bodies(message: &mut Value) {
    let Some(content) = message.get_mut("content").and_then(Value::as_object_mut) else { return };
    // Client generators skip an operation whose only media type is a wildcard.
    if content.contains_key(ANY_TYPE) {
        content.insert(OCTET_STREAM.into(), json!({}));
    }
    for (media_type, body) in content.iter_mut().filter(|(_, body)| body.get("schema").is_none()) {
        body["schema"] = match media_type.as_str() {
            "application/x-www-form-urlencoded" => {
                json!({ "type": "object", "additionalProperties": { "type": "string" } })
            }
            "text/html" => json!({ "type": "string" }),
            _ => json!({ "type": "string", "format": "binary" }),
        };
    }
}

/// Makes the derived schemas describe the JSON that the gateway really sends.
fn correct_schemas(document: &mut Value) {
    let mut schemas = document["components"]["schemas"].take();
    let mut reply_schemas = BTreeSet::new();
    let path_items = document["paths"].as_object().into_iter().flat_map(Map::values);
    for operation in path_items.filter_map(Value::as_object).flat_map(Map::values) {
        collect_references(&operation["responses"], &schemas, &mut reply_schemas);
    }
    for name in reply_schemas {
        require_non_null_fields(&mut schemas[name]);
    }
    let derived = schemas.clone();
    for schema in schemas.as_object_mut().into_iter().flat_map(Map::values_mut) {
        inline_optional_groups(schema, &derived);
    }
    document["components"]["schemas"] = schemas;
}

/// The name of the schema that `value` refers to, if `value` is such a reference.
fn referenced_name(value: &Value) -> Option<&str> {
    value["$ref"].as_str()?.strip_prefix("#/components/schemas/")
}

/// Adds to `names` every schema that `value` refers to, directly or through other schemas.
fn collect_references(value: &Value, schemas: &Value, names: &mut BTreeSet<String>) {
    if let Some(name) = referenced_name(value)
        && names.insert(name.to_owned())
    {
        collect_references(&schemas[name], schemas, names);
    }
    let fields = value.as_object().into_iter().flat_map(Map::values);
    for child in fields.chain(value.as_array().into_iter().flatten()) {
        collect_references(child, schemas, names);
    }
}

/// Marks each field of a reply as required unless it is an `Option`. utoipa takes
/// `#[serde(default)]` to mean that a field is optional. In a reply, that default only lets the
/// command line read older gateways: this gateway always sends the field.
fn require_non_null_fields(schema: &mut Value) {
    for keyword in ["allOf", "oneOf"] {
        let members = schema.get_mut(keyword).and_then(Value::as_array_mut);
        members.into_iter().flatten().for_each(require_non_null_fields);
    }
    let Some(fields) = schema.get_mut("properties").and_then(Value::as_object_mut) else { return };
    let mut required = Vec::new();
    for (name, field) in fields {
        if let Some(keywords) = field.as_object_mut() {
            keywords.remove("default");
        }
        let has_null_type =
            field["type"].as_array().is_some_and(|types| types.contains(&json!("null")));
        if !has_null_type && non_null_alternative(field).is_none() {
            required.push(name.clone());
        }
    }
    schema["required"] = required.into();
}

/// For a schema of the form "null or X", returns X.
fn non_null_alternative(schema: &Value) -> Option<&Value> {
    match schema["oneOf"].as_array()?.as_slice() {
        [null, other] | [other, null] if null["type"] == "null" => Some(other),
        _ => None,
    }
}

/// Corrects the schema of a struct that has a flattened `Option`. utoipa describes such a group of
/// fields as "null or the group", which no object without the group matches. This lists the fields
/// as optional.
fn inline_optional_groups(schema: &mut Value, schemas: &Value) {
    for member in schema.get_mut("allOf").and_then(Value::as_array_mut).into_iter().flatten() {
        if let Some(name) = non_null_alternative(member).and_then(referenced_name) {
            *member = json!({ "type": "object", "properties": schemas[name]["properties"] });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::routes::routes;

    /// axum lists its routes only in its debug output. This test compares the paths, and
    /// tests/gateway/openapi.rs compares the methods.
    #[test]
    fn every_route_is_in_the_document() {
        let router = format!("{:?}", routes().split_for_parts().0);
        let routed: BTreeSet<_> = router
            .split('"')
            .filter(|text| text.starts_with('/') && !text.contains("__private__"))
            .map(path_template)
            .collect();
        let documented = complete(routes().into_openapi())["paths"]
            .as_object()
            .unwrap()
            .keys()
            .cloned()
            .collect();
        assert_eq!(routed, documented);
    }
}
