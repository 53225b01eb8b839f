//! Collections (uploaded folders), tested through /api/collections.

use reqwest::Method;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_collection_holds_its_files_and_lists_them_in_torrent_order() {
    let gateway = TestGateway::start();
    let user = gateway.user(1);
    let made = user
        .create_collection(
            "Trip",
            &[("b/what?", b"1"), ("b/what*", b"22"), ("a", b""), ("c", b"1")],
        )
        .await;
    assert_eq!(made.status, 201);
    let details =
        gateway.get(&format!("/api/collections/{}", text(&made.json()["infohash"]))).await.ok();
    assert_eq!(
        (&details, &details["size"], &details["file_count"]),
        (&made.json(), &json!(4), &json!(4))
    );
    let expected: [(_, _, &[u8]); 4] = [
        ("a", None, b""),
        ("b/what*", Some("b/what_"), b"22"),
        ("b/what?", Some("b/what_ (2)"), b"1"),
        ("c", None, b"1"),
    ];
    for (file, (path, in_torrent, content)) in
        details["files"].as_array().unwrap().iter().zip(expected)
    {
        assert_eq!((text(&file["path"]), file["torrent_path"].as_str()), (path, in_torrent));
        gateway.get(text(&file["url"])).await.assert_is(content);
    }
    assert_eq!(user.list(&user.pubkey(), "").await.ok(), json!([]));
    assert_eq!(user.get("/api/users/me").await["used"], 4);
}

#[tokio::test]
async fn removing_a_collection_removes_only_what_nothing_else_holds() {
    let gateway = TestGateway::start();
    let files: [(_, &[u8]); 2] = [("a", b"also a file"), ("b", b"only here")];
    let made = gateway.user(1).create_collection("Trip", &files).await.ok();
    assert_eq!(gateway.user(1).create_collection("Trip", &files).await.status, 200);
    assert_eq!(
        gateway.user(2).create_collection("Trip", &files).await.ok()["infohash"],
        made["infohash"]
    );
    gateway.upload(b"also a file", "").await;
    let path = format!("/api/collections/{}", text(&made["infohash"]));
    let remove = |user| gateway.user(user).api(Method::DELETE, &path).reply();
    remove(3).await.assert_refused(404, "no collection");
    remove(1).await.ok();
    assert_eq!(gateway.on_disk(), [2, 0, 0]);
    remove(2).await.ok();
    assert_eq!(gateway.on_disk(), [1, 0, 0]);
    gateway.get(text(&made["torrent"])).await.assert_refused(404, "no such torrent");
    assert_eq!(gateway.user(2).get("/api/users/me").await["used"], 0);
}

#[tokio::test]
async fn a_collection_is_listed_only_while_it_is_public() {
    let gateway = TestGateway::start();
    let made = gateway.user(1).create_collection("Trip", &[("a", b"1"), ("b", b"2")]).await.ok();
    let listed = async || {
        gateway.get("/api/collections?q=trip").await.ok()["collections"].as_array().unwrap().len()
    };
    assert_eq!(listed().await, 0);
    let patch = gateway
        .user(1)
        .api(Method::PATCH, &format!("/api/collections/{}", text(&made["infohash"])));
    patch.json(&json!({ "visibility": "public" })).reply().await.ok();
    assert_eq!(listed().await, 1);
}

#[tokio::test]
async fn a_bad_list_of_files_is_refused_with_its_fault() {
    let gateway = TestGateway::start();
    let user = gateway.user(1);
    let cases: [(&[(_, &[u8])], _); 6] = [
        (&[("../a", b"1")], "must be relative"),
        (&[("/a", b"1")], "must be relative"),
        (&[("a", b"1"), ("a", b"2")], "listed twice"),
        (&[("a", b"1"), ("a/b", b"2")], "both a file and a folder"),
        (&[("a", b""), ("b", b"")], "not empty"),
        (&[], "not empty"),
    ];
    for (files, cause) in cases {
        user.create_collection("x", files).await.assert_refused(400, cause);
    }
    let unknown = json!({ "name": "x", "files": [{ "path": "a", "sha256": sha256(b"?") }] });
    user.api(Method::POST, "/api/collections")
        .json(&unknown)
        .reply()
        .await
        .assert_refused(409, &sha256(b"?"));
    user.api(Method::DELETE, "/api/collections/parts").reply().await.ok();
    assert_eq!(
        (gateway.on_disk(), &user.get("/api/users/me").await["used"]),
        ([0, 0, 0], &json!(0))
    );
}

#[tokio::test]
async fn parts_and_collections_count_against_the_quota() {
    let gateway = TestGateway::with(&[("uploads.quota", "10")]);
    let user = gateway.user(1);
    user.create_collection("twice", &[("a", b"123456"), ("b", b"123456")])
        .await
        .assert_refused(429, "quota");
    user.upload_part(b"12345").await.assert_refused(429, "quota");
    assert_eq!(user.get("/api/users/me").await["unfinished"], 6);
    for status in [201, 200] {
        assert_eq!(
            user.create_collection("fits", &[("a", b"123456"), ("b", b"1234")]).await.status,
            status
        );
    }
}

#[tokio::test]
async fn a_long_list_of_files_comes_back_whole() {
    let gateway = TestGateway::start();
    gateway.upload(b"a", "").await;
    let paths: Vec<_> = (0..1234).map(|number| format!("{number:04}")).collect();
    let files: Vec<_> =
        paths.iter().map(|path| json!({ "path": path, "sha256": sha256(b"a") })).collect();
    let made = gateway
        .user(1)
        .api(Method::POST, "/api/collections")
        .json(&json!({ "name": "x", "files": files }))
        .reply()
        .await
        .ok();
    assert!(made["files"].as_array().unwrap().iter().map(|file| text(&file["path"])).eq(&paths));
}
