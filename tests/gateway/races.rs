//! Deletes, uploads and downloads of the same bytes at the same time.

use futures_util::future::join_all;
use reqwest::Method;

use crate::support::*;

/// Starts a gateway with the smallest possible cache, so that reads go to the disk.
fn gateway() -> TestGateway {
    TestGateway::with(&[("storage.cache_size", "0"), ("storage.chunk_threshold", "'2 MiB'")])
}

#[tokio::test]
async fn an_upload_survives_a_racing_delete_of_the_same_content() {
    let gateway = gateway();
    for round in 0..60 {
        let content = bytes(round, 100);
        let hash = sha256(&content);
        gateway.user(1).upload(&content).reply().await.ok();
        let deleter = gateway.user(1);
        let uploader = gateway.user(2);
        let (deleted, uploaded) =
            tokio::join!(deleter.delete(&hash), uploader.upload(&content).reply());
        deleted.ok();
        gateway.get(text(&uploaded.ok()["webseed"])).await.assert_is(&content);
    }
    assert_eq!(gateway.on_disk(), [60, 0, 0]);
}

#[tokio::test]
async fn a_shared_chunk_is_there_for_whoever_holds_it() {
    let gateway = gateway();
    let shared = bytes(0, PIECE);
    let upload_and_delete = async |number: u8| {
        let user = gateway.user(number);
        let content = [&shared[..], &[number]].concat();
        for _ in 0..15 {
            user.upload(&content).reply().await.ok();
            // Look for the chunk on disk, because a download could be served from the cache.
            let name = blake3::hash(&shared).to_hex();
            assert!(gateway.folder.path(&format!("data/chunks/{}/{name}", &name[..2])).exists());
            user.delete(&sha256(&content)).await.ok();
        }
    };
    join_all((1..=3).map(upload_and_delete)).await;
    assert_eq!(gateway.on_disk(), [0, 0, 0]);
}

#[tokio::test]
async fn a_download_that_a_delete_overtakes_is_cut_short_and_is_no_damage() {
    let gateway = gateway();
    let content = bytes(1, 30 * PIECE);
    gateway.upload(&content, "").await;
    let mut raw = RawHttp::connect(&gateway).await;
    raw.send(format!("GET /{} HTTP/1.1\r\nConnection: close\r\n\r\n", sha256(&content)).as_bytes())
        .await;
    assert_eq!(raw.head().await.status, 200);
    gateway.user(1).delete(&sha256(&content)).await.ok();
    let received = raw.read_until_closed().await;
    assert!(received.len() < content.len() && content.starts_with(&received));
    assert_eq!(gateway.get("/api/health").await.ok()["parts"]["storage"]["is_healthy"], true);
}

#[tokio::test]
async fn a_deleted_blob_does_not_live_on_in_a_racing_readers_cache() {
    let gateway = gateway();
    let user = gateway.user(1);
    for round in 0..60 {
        let content = bytes(round, 100);
        let hash = sha256(&content);
        let path = format!("/{}", sha256(&content));
        gateway.upload(&content, "").await;
        let (deleted, reads) =
            tokio::join!(user.delete(&hash), join_all((0..8).map(|_| gateway.get(&path))));
        deleted.ok();
        assert!(reads.iter().all(|read| read.status == 404 || read.body == content));
        assert_eq!(gateway.request(Method::HEAD, &path).reply().await.status, 404);
    }
}

#[tokio::test]
async fn racing_uploads_cannot_share_the_last_of_a_quota() {
    let gateway = TestGateway::with(&[("uploads.quota", "2500")]);
    let replies =
        join_all((0..10).map(|seed| gateway.user(1).upload(&bytes(seed, 1000)).reply())).await;
    let mut statuses: Vec<_> = replies.iter().map(|reply| reply.status).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [201, 201, 429, 429, 429, 429, 429, 429, 429, 429]);
    assert_eq!(gateway.on_disk(), [2, 0, 0]);
}
