//! Uploads that fail. Each refusal must name its cause, and must leave no files on disk.

use tokio::io::AsyncWriteExt;

use crate::support::*;

#[tokio::test]
async fn a_wrong_hash_names_both_hashes() {
    let gateway = TestGateway::start();
    for size in [10, THRESHOLD] {
        let declared = bytes(1, size);
        let sent = bytes(2, size);
        let reply = gateway
            .user(1)
            .upload(&declared)
            .header("x-sha-256", sha256(&declared))
            .body(sent.clone())
            .reply()
            .await;
        reply.assert_refused(
            409,
            &format!("is {}, but {} was declared", sha256(&sent), sha256(&declared)),
        );
        assert_eq!(gateway.on_disk(), [0, 0, 0]);
    }
}

#[tokio::test]
async fn a_cut_off_body_is_not_stored_even_if_the_token_covers_what_came() {
    let gateway = TestGateway::start();
    for size in [10, THRESHOLD] {
        let content = bytes(1, size);
        let mut raw = RawHttp::begin_upload(&gateway, &content, size + 1).await;
        raw.send(&content).await;
        raw.0.shutdown().await.unwrap();
        raw.reply().await.assert_refused(400, &format!("cut off after {size} bytes"));
        assert_eq!(gateway.on_disk(), [0, 0, 0]);
    }
}

#[tokio::test]
async fn a_client_that_vanishes_leaves_no_temporary_file() {
    let gateway = TestGateway::start();
    let mut raw = RawHttp::begin_upload(&gateway, b"", 10 * PIECE).await;
    raw.send(&bytes(1, 3 * PIECE)).await;
    eventually("the upload is under way", async || gateway.on_disk()[2] > 1).await;
    drop(raw);
    eventually("its files are gone", async || gateway.on_disk() == [0, 0, 0]).await;
}

#[tokio::test]
async fn a_silent_client_is_given_up_on() {
    let gateway = TestGateway::with(&[("http.idle_timeout", "'300 ms'")]);
    RawHttp::begin_upload(&gateway, b"a", 1)
        .await
        .reply()
        .await
        .assert_refused(408, "nothing came");
    let mut half_a_head = RawHttp::connect(&gateway).await;
    half_a_head.send(b"GET / HT").await;
    assert!(!half_a_head.read_until_closed().await.starts_with(b"HTTP/1.1 200"));
}

#[tokio::test]
async fn a_client_that_stops_reading_loses_its_connection_slot() {
    let gateway =
        TestGateway::with(&[("http.idle_timeout", "'2 s'"), ("http.max_connections", "1")]);
    let content = bytes(1, 20 * PIECE);
    gateway.user(1).upload(&content).header("connection", "close").reply().await.ok();
    let mut stalled = RawHttp::connect(&gateway).await;
    stalled.send(format!("GET /{} HTTP/1.1\r\n\r\n", sha256(&content)).as_bytes()).await;
    assert_eq!(stalled.head().await.status, 200);
    gateway.get("/api/node").await.ok();
    assert!(stalled.read_until_closed().await.len() < content.len());
}

#[tokio::test]
async fn a_declared_oversize_is_refused_before_the_body() {
    let gateway = TestGateway::with(&[("uploads.max_size", "'1 kB'")]);
    let reply = RawHttp::begin_upload(&gateway, b"", 1001).await.reply().await;
    reply.assert_refused(413, "up to 1.0 kB");
    assert_eq!(reply.header("connection"), "close");
    gateway.upload(&bytes(1, 1000), "").await;
}

#[tokio::test]
async fn a_client_that_sends_all_before_it_reads_still_gets_the_refusal() {
    let gateway = TestGateway::with(&[("uploads.max_size", "'1 kB'")]);
    let mut raw = RawHttp::begin_upload(&gateway, b"", 20 * PIECE).await;
    raw.send(&vec![0; 20 * PIECE]).await;
    raw.reply().await.assert_refused(413, "uploads.max_size");
}

#[tokio::test]
async fn an_undeclared_oversize_is_refused_at_the_limit() {
    let gateway = TestGateway::with(&[("uploads.max_size", &(3 * PIECE).to_string())]);
    gateway
        .user(1)
        .upload_streamed(&bytes(1, 3 * PIECE + 1))
        .reply()
        .await
        .assert_refused(413, "uploads.max_size");
    assert_eq!(gateway.on_disk(), [0, 0, 0]);
    gateway.user(1).upload_streamed(&bytes(1, 3 * PIECE)).reply().await.ok();
}

#[tokio::test]
async fn a_quota_counts_each_file_once_and_spares_admins() {
    let gateway = TestGateway::with(&[("uploads.quota", "1000")]);
    let user = gateway.user(1);
    let first = bytes(1, 1000);
    let second = bytes(2, 1);
    user.upload(&first).reply().await.ok();
    user.upload(&first).reply().await.ok();
    user.upload(&second).reply().await.assert_refused(429, "quota of 1.0 kB");
    user.upload_streamed(&second).reply().await.assert_refused(429, "quota of 1.0 kB");
    RawHttp::begin_upload(&gateway, &first, 1001).await.reply().await.assert_refused(429, "quota");
    gateway.admin().upload(&bytes(3, 2000)).reply().await.ok();
    user.delete(&sha256(&first)).await.ok();
    user.upload(&second).reply().await.ok();
    assert_eq!(user.get("/api/users/me").await["used"], 1);
}

#[tokio::test]
async fn a_bad_name_or_visibility_is_named() {
    let gateway = TestGateway::start();
    let upload = |query| gateway.user(1).upload(b"a").query(&[query]).reply();
    upload(("name", "語".repeat(400))).await.assert_refused(400, "at most 1024 bytes");
    upload(("visibility", "privé".into())).await.assert_refused(400, "unlisted or public");
}
