//! The /api routes: NIP-98 signatures, files, and information about the gateway.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

fn names(page: &Value) -> Vec<&str> {
    page["files"].as_array().unwrap().iter().map(|file| text(&file["name"])).collect()
}

#[tokio::test]
async fn a_nip98_token_is_for_one_url_method_minute_and_body() {
    let gateway = TestGateway::start();
    gateway.upload(b"a", "").await;
    let path = format!("/api/users/me/files/{}", sha256(b"a"));
    let url = gateway.url(&path);
    let patch = async |time, tags: &[[&str; 2]]| {
        let token = auth_header(&gateway.user(1).event(27235, time, "", tags));
        gateway
            .request(Method::PATCH, &path)
            .header("authorization", token)
            .body("{}")
            .reply()
            .await
    };
    patch(now(), &[["u", &url], ["method", "patch"], ["payload", &sha256(b"{}")]]).await.ok();
    patch(now(), &[["u", &url], ["method", "PATCH"], ["payload", &sha256(b"[]")]])
        .await
        .assert_refused(401, "payload");
    patch(now(), &[["u", &url], ["method", "GET"]]).await.assert_refused(401, "method");
    patch(now(), &[["u", &format!("{url}?a")], ["method", "PATCH"]])
        .await
        .assert_refused(401, "u tag");
    patch(now() - 300, &[["u", &url], ["method", "PATCH"]]).await.assert_refused(401, "clock");
    gateway
        .user(1)
        .blossom(Method::GET, &path, "list", "")
        .reply()
        .await
        .assert_refused(401, "kind 27235");
}

#[tokio::test]
async fn every_error_has_a_code_and_a_message() {
    let gateway = TestGateway::start();
    for (reply, status, code) in [
        (gateway.get("/api/users/me/files").await, 401, "unauthorized"),
        (gateway.get("/api/files/xyz").await, 400, "bad_request"),
        (gateway.get("/api/files?cursor=xyz").await, 400, "bad_request"),
        (gateway.get(&format!("/api/files/{}", sha256(b""))).await, 404, "not_found"),
        (gateway.get("/api/nothing/here").await, 404, "not_found"),
        (gateway.request(Method::PUT, "/api/node").reply().await, 405, "method_not_allowed"),
        (gateway.user(1).api(Method::GET, "/api/diagnostics").reply().await, 403, "forbidden"),
    ] {
        assert_eq!(
            (reply.status, reply.json()),
            (status, json!({ "error": code, "message": reply.header("x-reason") }))
        );
    }
}

#[tokio::test]
async fn search_finds_public_names_as_plain_text_in_any_case() {
    let gateway = TestGateway::with(&[("uploads.default_visibility", "'public'")]);
    for name in ["Été 100%.jpg", "E\u{301}te\u{301} 1000.jpg", "a_b'; DROP TABLE files; --", "axb"]
    {
        gateway.upload(name.as_bytes(), name).await;
    }
    gateway
        .user(1)
        .upload(b"a")
        .query(&[("name", "été secret"), ("visibility", "unlisted")])
        .reply()
        .await
        .ok();
    let search =
        async |q| gateway.request(Method::GET, "/api/files").query(&[("q", q)]).reply().await.ok();
    assert_eq!(names(&search("JPG été").await).len(), 2);
    assert_eq!(names(&search("100%").await), ["Été 100%.jpg"]);
    assert_eq!(names(&search("a_b'").await), ["a_b'; DROP TABLE files; --"]);
    assert!(names(&search("secret").await).is_empty());
}

#[tokio::test]
async fn paging_misses_nothing_when_files_go_meanwhile() {
    let gateway = TestGateway::start();
    for name in ["1", "2", "3", "4"] {
        gateway.upload(name.as_bytes(), name).await;
    }
    let user = gateway.user(1);
    let first = user.get("/api/users/me/files?limit=2").await;
    user.api(Method::DELETE, &format!("/api/users/me/files/{}", sha256(b"3"))).reply().await.ok();
    let second = user
        .get(&format!("/api/users/me/files?limit=2&cursor={}", text(&first["next_cursor"])))
        .await;
    assert_eq!(
        (names(&first), names(&second), &second["next_cursor"]),
        (vec!["4", "3"], vec!["2", "1"], &Value::Null)
    );
}

#[tokio::test]
async fn the_hash_alone_never_leads_to_an_owners_name() {
    let gateway = TestGateway::start();
    let file = gateway.upload(b"a", "tax return.pdf").await;
    let details = format!("/api/files/{}", sha256(b"a"));
    assert_eq!(gateway.user(1).get(&details).await["name"], "tax return.pdf");
    for reply in [
        gateway.get(&details).await,
        gateway.get(text(&file["url"])).await,
        gateway.user(2).api(Method::GET, &details).reply().await,
        gateway.user(2).upload(b"a").reply().await,
    ] {
        let all = format!("{:?} {}", reply.headers, String::from_utf8_lossy(&reply.body));
        assert!(
            reply.status == 200 && !all.contains("tax") && !all.contains(text(&file["infohash"])),
            "{all}"
        );
    }
}

#[tokio::test]
async fn only_the_owner_renames_and_publishes() {
    let gateway = TestGateway::start();
    let before = gateway.upload(b"a", "draft.txt").await;
    let path = format!("/api/users/me/files/{}", sha256(b"a"));
    let patch =
        |user, body: Value| gateway.user(user).api(Method::PATCH, &path).json(&body).reply();
    patch(2, json!({ "visibility": "public" })).await.assert_refused(404, "no file");
    patch(1, json!({ "name": " " })).await.assert_refused(400, "empty");
    patch(1, json!({ "nmae": "x" })).await.assert_refused(400, "unknown field");
    patch(1, json!({ "name": "x".repeat(100_000) })).await.assert_refused(413, "64.0 kB");
    assert_eq!(
        patch(1, json!({ "visibility": "public" })).await.ok()["infohash"],
        before["infohash"]
    );
    let after = patch(1, json!({ "name": "final.txt" })).await.ok();
    assert_ne!(after["infohash"], before["infohash"]);
    gateway.get(text(&after["webseed"])).await.assert_is(b"a");
    assert_eq!(names(&gateway.get("/api/files").await.ok()), ["final.txt"]);
    assert_eq!(gateway.user(1).upload(b"a").reply().await.ok(), after);
}

#[tokio::test]
async fn totals_follow_uploads_and_deletes() {
    let gateway = TestGateway::start();
    gateway.upload(b"picture", "a.png").await;
    gateway.user(2).upload(b"picture").reply().await.ok();
    gateway.upload(&bytes(1, THRESHOLD), "b.txt").await;
    gateway.upload(b"gone", "c.mp3").await;
    gateway.user(1).delete(&sha256(b"gone")).await.ok();
    let kinds = json!({ "audio": 0, "image": 1, "other": 1, "text": 1, "video": 0 });
    assert_eq!(
        gateway.get("/api/stats").await.ok()["stored"],
        json!({ "files": 3, "files_by_kind": kinds, "collections": 0, "torrents": 3, "blobs": 1, "chunked": 1, "bytes": THRESHOLD + 7 })
    );
}
