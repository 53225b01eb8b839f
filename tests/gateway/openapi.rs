//! Compares the methods in the OpenAPI document with those of the router. A test in
//! `src/http/openapi.rs` checks that the document has every path.

use std::collections::BTreeSet;

use reqwest::Method;

use crate::support::*;

#[tokio::test]
async fn each_path_takes_exactly_the_documented_methods() {
    let gateway = TestGateway::start();
    let document = gateway.get("/api/openapi.json").await.ok();
    let paths = document["paths"].as_object().unwrap();
    assert!(paths.contains_key("/api/uploads/{id}"));
    for (path, item) in paths {
        let operations = item.as_object().unwrap().iter().filter(|(name, _)| *name != "parameters");
        let mut documented = BTreeSet::new();
        for (method, operation) in operations {
            assert!(operation["summary"].is_string(), "{method} {path} has no summary");
            documented.insert(method.to_uppercase());
            documented.extend((method == "get").then(|| "HEAD".to_owned()));
        }
        let refusal = gateway.request(Method::TRACE, &path.replace(['{', '}'], "_")).reply().await;
        let allowed: BTreeSet<_> = refusal.header("allow").split(',').map(str::to_owned).collect();
        assert_eq!(allowed, documented, "{path}");
    }
}

/// Client generators name their types after the schemas, so programs depend on these names.
const RELEASED_SCHEMAS: &str = "Announcement Ban Check CollectionDescriptor CollectionEdit \
    ContentId Descriptor Details Edit Entry EventId Expire FileName \
    Import ImportId InfoHash MediaFields MediaType Mirror \
    NewCollection NewImport Pick Published Quota RelativePath \
    RemoteAttempt RemoteSigner Restart Status Takedown Timestamp \
    TorrentLinks UploadDetails Visibility";

#[tokio::test]
async fn every_released_schema_keeps_its_name() {
    let gateway = TestGateway::start();
    let document = gateway.get("/api/openapi.json").await.ok();
    for name in RELEASED_SCHEMAS.split(' ') {
        assert!(document["components"]["schemas"][name].is_object(), "{name} is missing");
    }
}
