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
