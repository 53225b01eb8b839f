//! Gateways whose S3 service is slow, is busy, or does not support some request.

use std::time::Duration;

use crate::{
    cluster::{PROPAGATION_DELAY, cluster},
    cluster_outages::behind_proxies,
    support::*,
};

fn error(code: &str) -> String {
    format!("<Error><Code>{code}</Code></Error>")
}

#[tokio::test]
async fn a_slow_upload_goes_on_while_bytes_move() {
    let (gateway, _database, bucket) =
        behind_proxies(&Backing::new(), &[("storage.chunk_threshold", "'20 MB'")]);
    let mut folder = gateway.stop();
    folder.variables.push(("AWS_TIMEOUT".into(), "2s".into()));
    let gateway = TestGateway::in_folder(folder);
    bucket.limit_rate(2e6);
    let content = bytes(1, 4 * PIECE + 1);
    gateway.upload(&content, "f").await;
    gateway.assert_has(&content).await;
}

#[tokio::test]
async fn a_bucket_that_asks_to_slow_down_is_waited_for() {
    let (gateway, _database, bucket) = behind_proxies(&Backing::new(), &[]);
    for (status, code, size) in [(503, "SlowDown", THRESHOLD), (400, "RequestTimeout", 10)] {
        bucket.stub_reply("PUT ", status, &error(code));
        let healing = async {
            tokio::time::sleep(Duration::from_secs(4)).await;
            bucket.heal();
        };
        let content = bytes(1, size);
        tokio::join!(gateway.upload(&content, "f"), healing);
        gateway.assert_has(&content).await;
    }
}

#[tokio::test]
async fn objects_are_deleted_one_by_one_if_a_bulk_delete_is_refused_or_ignored() {
    for (status, body) in [
        (501, error("NotImplemented")),
        (405, String::new()),
        (200, "<DeleteResult></DeleteResult>".into()),
    ] {
        let (gateway, _database, bucket) = behind_proxies(&Backing::new(), &[]);
        bucket.stub_reply("POST /seedhead?delete", status, &body);
        let content = bytes(1, THRESHOLD);
        gateway.upload(&content, "f").await;
        gateway.user(1).delete(&sha256(&content)).await.ok();
        assert_eq!(gateway.on_disk(), [0, 0, 0], "{status}");
    }
}

#[tokio::test]
async fn a_delete_that_is_refused_shows_in_health_and_is_retried() {
    let (gateway, _database, bucket) = behind_proxies(&Backing::new(), &[]);
    gateway.upload(b"a", "f").await;
    for request in ["POST /seedhead?delete", "DELETE "] {
        bucket.stub_reply(request, 403, &error("AccessDenied"));
    }
    gateway.user(1).delete(&sha256(b"a")).await.ok();
    let issues =
        async || gateway.get("/api/health").await.ok()["parts"]["storage"]["issues"].to_string();
    assert!(issues().await.contains("AccessDenied"));
    bucket.heal();
    eventually("it is gone", async || gateway.on_disk()[0] == 0 && issues().await == "[]").await;
    gateway.upload(b"a", "f").await;
}

#[tokio::test]
async fn a_takedown_empties_the_piece_cache_of_every_gateway() {
    let [one, other] = cluster(&Backing::new(), &[]);
    one.upload(b"bad", "f").await;
    let misses = async || {
        other.assert_has(b"good").await;
        other.get("/api/stats").await.ok()["cache"]["misses"].as_u64().unwrap()
    };
    one.upload(b"good", "f").await;
    tokio::time::sleep(PROPAGATION_DELAY).await;
    let before = misses().await;
    assert_eq!(misses().await, before);
    success(one.cli(&["takedown", &sha256(b"bad")]));
    tokio::time::sleep(PROPAGATION_DELAY).await;
    assert_eq!(misses().await, before + 1);
}
