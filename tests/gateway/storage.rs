//! How content is stored on disk, and what the gateway does when stored content is damaged.

use std::{fs, path::Path};

use reqwest::Method;

use crate::support::*;

fn chunk_path(gateway: &TestGateway, piece: &[u8]) -> std::path::PathBuf {
    let name = blake3::hash(piece).to_hex();
    gateway.folder.path(&format!("data/chunks/{}/{name}", &name[..2]))
}

async fn storage_is_healthy(gateway: &TestGateway) -> bool {
    gateway.get("/api/health").await.ok()["parts"]["storage"]["is_healthy"] == true
}

#[tokio::test]
async fn every_size_comes_back_whether_or_not_its_length_was_declared() {
    let gateway = TestGateway::start();
    let user = gateway.user(1);
    for size in
        [0, 1, PIECE - 1, PIECE, PIECE + 1, THRESHOLD - 1, THRESHOLD, THRESHOLD + 1, 3 * PIECE]
    {
        for streamed in [false, true] {
            let content = bytes(size as u64 + u64::from(streamed), size);
            let request =
                if streamed { user.upload_streamed(&content) } else { user.upload(&content) };
            let file = request.reply().await.ok();
            gateway.get(text(&file["url"])).await.assert_is(&content);
            let (storage, on_disk) =
                if size < THRESHOLD { ("blob", [1, 0, 0]) } else { ("chunked", [0, 3, 0]) };
            assert_eq!(
                gateway.get(&format!("/api/files/{}", sha256(&content))).await.ok()["storage"],
                storage
            );
            assert_eq!(gateway.on_disk(), on_disk, "{size}");
            assert_eq!(file.get("magnet").is_some(), size > 0);
            user.delete(&sha256(&content)).await.ok();
        }
    }
}

#[tokio::test]
async fn a_chunk_is_stored_once_and_stays_while_anything_needs_it() {
    let gateway = TestGateway::start();
    let [a, b, c] = [1, 2, 3].map(|seed| bytes(seed, PIECE));
    let first = [&a[..], &a, &b, &a].concat();
    let second = [&c[..], &a, &c].concat();
    gateway.upload(&first, "").await;
    gateway.upload(&second, "").await;
    assert_eq!(gateway.on_disk(), [0, 3, 0]);
    gateway.get(&format!("/{}", sha256(&first))).await.assert_is(&first);
    gateway.user(1).delete(&sha256(&first)).await.ok();
    assert_eq!(gateway.on_disk(), [0, 2, 0]);
    let gateway = gateway.restart();
    gateway.get(&format!("/{}", sha256(&second))).await.assert_is(&second);
}

#[tokio::test]
async fn a_cached_read_does_not_touch_the_disk() {
    let gateway = TestGateway::start();
    let file = gateway.upload(b"cached", "a").await;
    gateway.get(text(&file["url"])).await.assert_is(b"cached");
    fs::remove_file(&gateway.folder.files_in("data/blobs")[0]).unwrap();
    gateway.get(text(&file["webseed"])).await.assert_is(b"cached");
    let cache = &gateway.get("/api/stats").await.ok()["cache"];
    assert_eq!((cache["hits"].as_u64(), cache["misses"].as_u64()), (Some(1), Some(1)));
}

#[tokio::test]
async fn a_damaged_first_piece_is_an_error_that_shows_in_health_until_repaired() {
    let damages: [fn(&Path); 3] = [
        |path| flip_a_bit(path, 3),
        |path| fs::write(path, "short").unwrap(),
        |path| fs::remove_file(path).unwrap(),
    ];
    let gateway = TestGateway::start();
    for (seed, damage) in (0..).zip(damages) {
        let content = bytes(seed, 1000);
        let file = gateway.upload(&content, "a").await;
        damage(&gateway.folder.files_in("data/blobs")[0]);
        gateway.get(text(&file["url"])).await.assert_refused(500, "damaged");
        gateway.get(text(&file["webseed"])).await.assert_refused(500, "damaged");
        gateway
            .request(Method::GET, text(&file["url"]))
            .header("range", "bytes=0-1,5-6")
            .reply()
            .await
            .assert_refused(500, "damaged");
        assert!(
            success(gateway.cli(&["status"])).contains(&format!("Damaged  {}", sha256(&content)))
        );
        assert!(!storage_is_healthy(&gateway).await);
        assert!(!gateway.get("/api/health").await.ok().to_string().contains(&sha256(&content)));
        assert_eq!(gateway.admin().get("/api/diagnostics").await["damaged"][0], sha256(&content));

        assert_eq!(gateway.user(1).upload(&content).reply().await.ok(), file);
        assert!(storage_is_healthy(&gateway).await);
        gateway.get(text(&file["url"])).await.assert_is(&content);
        gateway.user(1).delete(&sha256(&content)).await.ok();
    }
}

#[tokio::test]
async fn a_damaged_later_piece_ends_the_response_before_any_of_it() {
    let gateway = TestGateway::start();
    let content = bytes(1, 3 * PIECE);
    let file = gateway.upload(&content, "").await;
    flip_a_bit(&chunk_path(&gateway, &content[PIECE..2 * PIECE]), PIECE - 1);
    let mut raw = RawHttp::connect(&gateway).await;
    raw.send(format!("GET /{} HTTP/1.1\r\n\r\n", sha256(&content)).as_bytes()).await;
    assert_eq!(raw.head().await.header("content-length"), content.len().to_string());
    let received = raw.read_until_closed().await;
    assert!(received.len() <= PIECE && content.starts_with(&received));
    let after = gateway
        .request(Method::GET, text(&file["url"]))
        .header("range", format!("bytes={}-", 2 * PIECE));
    after.reply().await.assert_is(&content[2 * PIECE..]);
    gateway.user(2).upload(&content).reply().await.ok();
    gateway.get(text(&file["url"])).await.assert_is(&content);
}

#[tokio::test]
async fn an_upload_after_the_threshold_moved_leaves_one_copy() {
    let gateway = TestGateway::start();
    let content = bytes(1, PIECE + 1);
    gateway.upload(&content, "").await;
    gateway.folder.configure(&[("storage.chunk_threshold", "'1 MB'")]);
    let gateway = gateway.restart();
    let file = gateway.upload(&content, "").await;
    assert_eq!(gateway.on_disk(), [0, 2, 0]);
    gateway.get(text(&file["url"])).await.assert_is(&content);
}

#[tokio::test]
async fn bytes_that_could_not_be_removed_are_swept_at_the_next_start() {
    let gateway = TestGateway::local(&[]);
    gateway.upload(b"gone", "").await;
    let blob = gateway.folder.files_in("data/blobs").remove(0);
    fs::remove_file(&blob).unwrap();
    fs::create_dir(&blob).unwrap();
    gateway.user(1).delete(&sha256(b"gone")).await.ok();
    assert!(gateway.log().contains("cannot remove unused bytes"));
    fs::remove_dir(&blob).unwrap();
    fs::write(&blob, "gone").unwrap();
    let gateway = gateway.restart();
    eventually("the blob is swept", async || gateway.on_disk() == [0, 0, 0]).await;
}
