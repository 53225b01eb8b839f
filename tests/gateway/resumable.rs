//! Resumable uploads with the tus protocol, at /api/uploads.

use reqwest::Method;
use serde_json::json;

use crate::support::*;

fn unfinished(gateway: &TestGateway) -> usize {
    gateway.folder.files_in("data/unfinished").len()
}

async fn account(gateway: &TestGateway) -> [u64; 2] {
    let me = gateway.user(1).get("/api/users/me").await;
    ["used", "unfinished"].map(|name| me[name].as_u64().unwrap())
}

#[tokio::test]
async fn any_size_in_any_parts_gives_the_file_that_one_request_would() {
    let gateway = TestGateway::start();
    let tus = Tus(&gateway, 1);
    for size in [1, PIECE - 1, PIECE + 1, THRESHOLD - 1, THRESHOLD, 3 * PIECE] {
        let content = bytes(size as u64, size);
        let upload = tus.begin(size, &[("filename", "é 1.bin"), ("visibility", "public")]).await;
        let mut offset = 0;
        for part in content.chunks(PIECE - 70_001) {
            let reply = tus.patch(&upload, offset, part).await;
            offset += part.len();
            let hash = if offset == size { sha256(&content) } else { String::new() };
            assert_eq!(
                (reply.status, reply.header("upload-offset"), reply.header("x-sha-256")),
                (204, &*offset.to_string(), &*hash)
            );
        }
        let file = tus.details(&upload).await["file"].take();
        gateway.get(text(&file["url"])).await.assert_is(&content);
        let details = gateway.get(&format!("/api/files/{}", sha256(&content))).await.ok();
        assert_eq!(details["storage"], if size < THRESHOLD { "blob" } else { "chunked" });
        assert_eq!(
            details["infohash"],
            gateway.user(2).upload(&content).query(&[("name", "é 1.bin")]).reply().await.ok()["infohash"]
        );
    }
    assert_eq!((unfinished(&gateway), gateway.on_disk()[2], account(&gateway).await[1]), (0, 0, 0));
}

#[tokio::test]
async fn an_empty_upload_is_finished_when_it_is_made() {
    let gateway = TestGateway::start();
    assert_eq!(Tus(&gateway, 1).create(0, &[]).await.header("x-sha-256"), sha256(b""));
    gateway.get(&format!("/{}", sha256(b""))).await.assert_is(b"");
}

#[tokio::test]
async fn it_speaks_tus_1_0() {
    let gateway = TestGateway::with(&[("uploads.max_size", "100")]);
    let tus = Tus(&gateway, 1);
    let options = gateway.request(Method::OPTIONS, "/api/uploads").reply().await;
    assert_eq!(
        ["tus-version", "tus-extension", "tus-max-size"].map(|name| options.header(name)),
        ["1.0.0", "creation,expiration,termination", "100"]
    );

    let upload = tus.begin(4, &[("filename", "a"), ("other", "b")]).await;
    let head = tus.head(&upload).await;
    assert_eq!(
        ["tus-resumable", "upload-offset", "upload-length", "upload-metadata", "cache-control"]
            .map(|name| head.header(name)),
        ["1.0.0", "0", "4", "filename YQ==,other Yg==", "no-store"]
    );
    let expires = httpdate::parse_http_date(head.header("upload-expires")).unwrap();
    assert!(
        (3000..=3600)
            .contains(&expires.duration_since(std::time::SystemTime::now()).unwrap().as_secs())
    );

    let unversioned = gateway.user(1).api(Method::DELETE, &upload).reply().await;
    unversioned.assert_refused(412, "Tus-Resumable");
    assert_eq!(unversioned.header("tus-version"), "1.0.0");
    tus.create(101, &[]).await.assert_refused(413, "uploads.max_size");
    tus.create(1, &[("visibility", "secret")]).await.assert_refused(400, "unlisted or public");
    for length in ["", "-1", "1.5", "99999999999999999999"] {
        let request = tus.request(Method::POST, "/api/uploads").header("upload-length", length);
        request.reply().await.assert_refused(400, "Upload-Length");
    }
    let unlabelled = tus.request(Method::PATCH, &upload).header("upload-offset", 0).body("a");
    unlabelled.reply().await.assert_refused(415, "offset+octet-stream");
    tus.patch(&upload, 1, b"b").await.assert_refused(409, "has 0 bytes, not 1");
    tus.patch(&upload, 0, b"abcde").await.assert_refused(413, "past the upload's length");
    let endless = futures_util::stream::iter(["abcd", "e"].map(std::io::Result::Ok));
    let endless = tus.patch_request(&upload, 0).body(reqwest::Body::wrap_stream(endless));
    endless.reply().await.assert_refused(413, "past the upload's length");
    tus.head("/api/uploads/nonsense").await.assert_refused(404, "no such upload");

    let overridden = tus.request(Method::POST, &upload).header("x-http-method-override", "PATCH");
    let overridden = overridden
        .header("upload-offset", 0)
        .header("content-type", "application/offset+octet-stream");
    assert_eq!(overridden.body("abcd").reply().await.header("x-sha-256"), sha256(b"abcd"));
    // A client that missed the final reply can get the hash with a HEAD request.
    assert_eq!(tus.head(&upload).await.header("x-sha-256"), sha256(b"abcd"));
    tus.request(Method::DELETE, &upload).reply().await.ok();
    gateway.get(&format!("/{}", sha256(b"abcd"))).await.assert_is(b"abcd");
}

#[tokio::test]
async fn only_the_uploader_can_access_an_upload() {
    let gateway = TestGateway::start();
    let upload = Tus(&gateway, 1).begin(2, &[("resume", "key")]).await;
    for method in [Method::HEAD, Method::GET, Method::DELETE] {
        Tus(&gateway, 2)
            .request(method.clone(), &upload)
            .reply()
            .await
            .assert_refused(404, "no such upload");
        Tus(&gateway, 0).request(method, &upload).reply().await.assert_refused(401, "NIP-98");
    }
    Tus(&gateway, 2).patch(&upload, 0, b"xx").await.assert_refused(404, "no such upload");
    Tus(&gateway, 0).create(2, &[]).await.assert_refused(401, "NIP-98");
    assert_ne!(Tus(&gateway, 2).begin(2, &[("resume", "key")]).await, upload);
    gateway.user(2).api(Method::DELETE, "/api/uploads").reply().await.ok();
    assert_eq!(Tus(&gateway, 1).offset(&upload).await, 0);
}

#[tokio::test]
async fn the_quota_counts_an_upload_from_its_start_and_only_once() {
    let gateway = TestGateway::with(&[("uploads.quota", "10")]);
    let tus = Tus(&gateway, 1);
    let racing = futures_util::future::join_all((0..8).map(|_| tus.create(6, &[]))).await;
    let (made, refused): (Vec<_>, Vec<_>) = racing.iter().partition(|reply| reply.status == 201);
    refused.iter().for_each(|reply| reply.assert_refused(429, "quota"));
    assert_eq!((made.len(), account(&gateway).await), (1, [6, 6]));
    gateway.user(1).upload(b"12345").reply().await.assert_refused(429, "quota");

    let cancelled = made[0].header("location");
    tus.patch(cancelled, 0, b"abc").await.ok();
    tus.request(Method::DELETE, cancelled).reply().await.ok();
    assert_eq!(
        (account(&gateway).await, unfinished(&gateway), tus.head(cancelled).await.status),
        ([0, 0], 0, 404)
    );

    let hash = sha256(b"0123456789");
    for _ in ["stored", "sent again to a full account, as a repair"] {
        let upload = tus.begin(10, &[("sha256", &hash)]).await;
        tus.patch(&upload, 0, b"0123456789").await.ok();
        assert_eq!(account(&gateway).await, [10, 0]);
    }
    // Further uploads of the same content count against the quota. Otherwise a user could fill the
    // disk with unfinished repairs.
    tus.begin(10, &[("sha256", &hash)]).await;
    tus.create(10, &[("sha256", &hash)]).await.assert_refused(429, "quota");
}

#[tokio::test]
async fn the_hash_alone_finds_no_unsigned_upload() {
    let gateway = TestGateway::with(&[("uploads.anonymous", "true")]);
    let tus = Tus(&gateway, 0);
    let hash = sha256(b"ab");
    let owners = [("filename", "private"), ("sha256", &hash), ("resume", "a secret")];
    tus.patch(&tus.begin(2, &owners).await, 0, b"ab").await.ok();
    assert_ne!(tus.begin(2, &[("resume", &hash)]).await, tus.begin(2, &owners).await);
}

#[tokio::test]
async fn a_part_is_kept_while_its_folder_is_still_being_uploaded() {
    let gateway = TestGateway::with(&[("uploads.anonymous", "true"), ("uploads.expiry", "4")]);
    for (user, folder) in [(1, "a"), (1, "b"), (0, "c")] {
        let upload = Tus(&gateway, user).begin(1, &[("folder", folder)]).await;
        Tus(&gateway, user).patch(&upload, 0, &[user]).await.ok();
    }
    Tus(&gateway, 1).request(Method::DELETE, "/api/uploads?folder=a").reply().await.ok();
    assert_eq!(gateway.on_disk()[0], 2);
    let slow = Tus(&gateway, 0).begin(1_000_000, &[("folder", "c")]).await;
    let mut offset = 0;
    eventually("the idle folder's part has expired", async || {
        Tus(&gateway, 0).patch(&slow, offset, b".").await.ok();
        offset += 1;
        gateway.get(&format!("/{}", sha256(&[1]))).await.status == 404
    })
    .await;
    gateway.get(&format!("/{}", sha256(&[0]))).await.assert_is(&[0]);
}

#[tokio::test]
async fn an_idle_upload_expires_and_frees_all_that_it_held() {
    let gateway = TestGateway::with(&[("uploads.expiry", "3")]);
    let tus = Tus(&gateway, 1);
    let upload = tus.begin(10, &[]).await;
    tus.patch(&upload, 0, b"abc").await.ok();
    eventually("it is gone", async || {
        account(&gateway).await == [0, 0] && unfinished(&gateway) == 0
    })
    .await;
    tus.patch(&upload, 3, b"d").await.assert_refused(404, "expired");
}

#[tokio::test]
async fn what_came_before_a_connection_was_lost_is_kept() {
    let gateway = TestGateway::start();
    let tus = Tus(&gateway, 1);
    let content = bytes(1, THRESHOLD);
    let upload = tus.begin(THRESHOLD, &[]).await;
    drop(tus.stall(&upload, THRESHOLD, &content[..PIECE + 7]).await);
    eventually("it is saved", async || tus.details(&upload).await["offset"] == PIECE + 7).await;
    assert_eq!(
        tus.patch(&upload, PIECE + 7, &content[PIECE + 7..]).await.header("x-sha-256"),
        sha256(&content)
    );
}

#[tokio::test]
async fn a_client_that_comes_back_takes_over_from_its_dead_connection() {
    let gateway = TestGateway::local(&[("http.idle_timeout", "'1 h'")]);
    let tus = Tus(&gateway, 1);
    let content = bytes(1, THRESHOLD);
    let upload = tus.begin(THRESHOLD, &[]).await;
    let mut dead = tus.stall(&upload, THRESHOLD, &content[..PIECE]).await;
    eventually("it is writing", async || unfinished(&gateway) > 0).await;
    let offset = tus.offset(&upload).await;
    assert!((1..=PIECE).contains(&offset));
    dead.send(b"late bytes").await;
    assert_eq!(
        tus.patch(&upload, offset, &content[offset..]).await.header("x-sha-256"),
        sha256(&content)
    );
    gateway.get(&format!("/{}", sha256(&content))).await.assert_is(&content);
}

#[tokio::test]
async fn of_requests_that_race_for_one_offset_one_is_written() {
    let gateway = TestGateway::start();
    let tus = Tus(&gateway, 1);
    let upload = tus.begin(1001, &[]).await;
    let bodies: Vec<_> = (0..6).map(|seed| bytes(seed, 1000)).collect();
    futures_util::future::join_all(bodies.iter().map(|body| tus.patch(&upload, 0, body))).await;
    let hash = tus.patch(&upload, 1000, b".").await.header("x-sha-256").to_owned();
    let stored = gateway.get(&format!("/{hash}")).await.body;
    assert!(sha256(&stored) == hash && bodies.iter().any(|body| stored.starts_with(body)));
}

#[tokio::test]
async fn it_goes_on_after_a_kill_unless_its_bytes_have_changed_on_disk() {
    for size in [THRESHOLD - 1, THRESHOLD] {
        let gateway = TestGateway::local(&[]);
        let content = bytes(1, size);
        let uploads =
            [Tus(&gateway, 1).begin(size, &[]).await, Tus(&gateway, 1).begin(size, &[]).await];
        for upload in &uploads {
            Tus(&gateway, 1).patch(upload, 0, &content[..PIECE + 5]).await.ok();
        }
        let folder = gateway.kill();
        let damaged = folder.path(&uploads[1].replace("/api/uploads", "data/unfinished")).join("0");
        flip_a_bit(&damaged, 77);
        folder.write(&format!("data/unfinished/{}/0", "ab".repeat(16)), b"no row");
        // An upload stays a blob or stays chunked, even if the threshold changes before it
        // finishes.
        folder.configure(&[("storage.chunk_threshold", "'1 GB'")]);

        let gateway = TestGateway::in_folder(folder);
        let tus = Tus(&gateway, 1);
        let rest = &content[PIECE + 5..];
        assert_eq!(tus.offset(&uploads[0]).await, PIECE + 5);
        assert_eq!(
            tus.patch(&uploads[0], PIECE + 5, rest).await.header("x-sha-256"),
            sha256(&content)
        );
        gateway.get(&format!("/{}", sha256(&content))).await.assert_is(&content);
        tus.patch(&uploads[1], PIECE + 5, &rest[..9]).await.assert_refused(409, "has 0 bytes");
        assert_eq!(tus.patch(&uploads[1], 0, &content).await.header("x-sha-256"), sha256(&content));
        eventually("nothing is left", async || unfinished(&gateway) == 0).await;
    }
}

#[tokio::test]
async fn an_upload_that_is_refused_at_its_end_is_kept_until_there_is_room() {
    let gateway = TestGateway::start();
    gateway.upload(b"12345", "a").await;
    let upload = Tus(&gateway, 1).begin(6, &[]).await;
    gateway.folder.configure(&[("uploads.quota", "10")]);
    let gateway = gateway.restart();
    Tus(&gateway, 1).patch(&upload, 0, b"abcdef").await.assert_refused(429, "quota");
    gateway.user(1).delete(&sha256(b"12345")).await.ok();
    assert_eq!(Tus(&gateway, 1).head(&upload).await.header("x-sha-256"), sha256(b"abcdef"));
    gateway.get(&format!("/{}", sha256(b"abcdef"))).await.assert_is(b"abcdef");
}

#[tokio::test]
async fn bytes_that_are_not_the_declared_ones_are_not_stored() {
    let gateway = TestGateway::start();
    let upload = Tus(&gateway, 1).begin(1, &[("sha256", &sha256(b"a"))]).await;
    Tus(&gateway, 1).patch(&upload, 0, b"b").await.assert_refused(422, "was declared");
    assert_eq!(
        (gateway.on_disk(), unfinished(&gateway), account(&gateway).await),
        ([0; 3], 0, [0, 0])
    );
}

#[tokio::test]
async fn a_resume_key_finds_the_upload_and_the_latest_metadata_counts() {
    let gateway = TestGateway::start();
    let tus = Tus(&gateway, 1);
    let upload =
        tus.begin(2, &[("resume", "k"), ("filename", "first"), ("visibility", "public")]).await;
    tus.patch(&upload, 0, b"a").await.ok();
    assert_ne!(tus.begin(3, &[("resume", "other")]).await, upload);
    let again = tus.create(2, &[("resume", "k"), ("filename", "second")]).await;
    assert_eq!([again.header("location"), again.header("upload-offset")], [&upload, "1"]);
    tus.patch(&upload, 1, b"b").await.ok();
    let file = tus.details(&upload).await["file"].take();
    assert_eq!([&file["name"], &file["visibility"]], ["second", "unlisted"]);
    assert_eq!(tus.create(2, &[("resume", "k")]).await.header("upload-offset"), "0");
}

#[tokio::test]
async fn a_folder_needs_no_signature_where_uploads_are_anonymous() {
    let gateway = TestGateway::with(&[("uploads.anonymous", "true"), ("uploads.quota", "4")]);
    let tus = Tus(&gateway, 0);
    let send = async |folder, content: &[u8]| {
        let key = format!("{folder}/{content:?}");
        let upload = tus.begin(content.len(), &[("folder", folder), ("resume", &key)]).await;
        tus.patch(&upload, 0, content).await.ok();
        assert_eq!(tus.begin(content.len(), &[("folder", folder), ("resume", &key)]).await, upload);
    };
    send("given up", b"wxyz").await;
    tus.request(Method::DELETE, "/api/uploads").reply().await.assert_refused(401, "NIP-98");
    tus.request(Method::DELETE, "/api/uploads?folder=given+up").reply().await.ok();
    assert_eq!(gateway.on_disk(), [0; 3]);

    send("kept", b"ab").await;
    send("kept", b"cd").await;
    let files =
        json!([{ "path": "1", "sha256": sha256(b"ab") }, { "path": "2", "sha256": sha256(b"cd") }]);
    let request = gateway.request(Method::POST, "/api/collections");
    let folder =
        request.json(&json!({ "name": "f", "files": files, "folder": "kept" })).reply().await.ok();
    gateway.get(text(&folder["files"][1]["url"])).await.assert_is(b"cd");
    tus.create(1, &[]).await.assert_refused(429, "4 B is used");

    let path = format!("/api/collections/{}", text(&folder["infohash"]));
    gateway.user(1).api(Method::DELETE, &path).reply().await.assert_refused(404, "no collection");
    gateway.admin().api(Method::DELETE, &path).reply().await.ok();
    assert_eq!(gateway.on_disk(), [0; 3]);
    tus.begin(4, &[]).await;
}

#[tokio::test]
async fn a_key_has_at_most_a_thousand_unfinished_uploads() {
    let gateway = TestGateway::with(&[("uploads.anonymous", "true")]);
    for _ in 0..1000 {
        Tus(&gateway, 0).begin(1, &[]).await;
    }
    Tus(&gateway, 0).create(1, &[]).await.assert_refused(429, "1000 unfinished uploads");
    Tus(&gateway, 1).begin(1, &[]).await;
}

#[tokio::test]
async fn a_part_of_a_parallel_upload_is_refused() {
    let gateway = TestGateway::start();
    let create = Tus(&gateway, 1).request(Method::POST, "/api/uploads").header("upload-length", 1);
    create.header("upload-concat", "partial").reply().await.assert_refused(400, "Upload-Concat");
}
