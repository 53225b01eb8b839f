//! Gateways whose database or bucket is unreachable, or stalls in the middle of an operation.

use serde_json::json;

use crate::{
    cluster::{PROPAGATION_DELAY, cluster, member_folder},
    support::*,
};

/// Starts a gateway that reaches the database and the bucket through proxies. Returns the gateway,
/// the database's proxy and the bucket's proxy.
pub fn behind_proxies(
    backing: &Backing,
    settings: &[(&str, &str)],
) -> (TestGateway, FaultProxy, FaultProxy) {
    let [database, bucket] = ["postgres", "s3"].map(|server| FaultProxy::to(backing::port(server)));
    let url = format!("'{}'", backing.database_url(database.port));
    let mut folder =
        member_folder(backing, &[&[("storage.database_url", &*url)], settings].concat());
    folder
        .variables
        .push(("AWS_ENDPOINT_URL".into(), format!(" http://127.0.0.1:{}/ ", bucket.port)));
    (TestGateway::in_folder(folder), database, bucket)
}

async fn wait_for_recovery(gateway: &TestGateway, content: &[u8]) {
    eventually("uploads work again", async || {
        gateway.user(1).upload(content).reply().await.status < 300
    })
    .await;
    eventually("it is healthy", async || {
        gateway.get("/api/health").await.ok()["issues"] == json!([])
    })
    .await;
}

#[tokio::test]
async fn without_its_database_a_gateway_serves_its_cache_and_then_catches_up() {
    let backing = Backing::new();
    let (gateway, database, _bucket) =
        behind_proxies(&backing, &[("retention.rules", "[{ max_age = '9 days' }]")]);
    let [other] = cluster(&backing, &[]);
    let kept = bytes(1, THRESHOLD);
    let removed = bytes(2, 10);
    for content in [&kept, &removed] {
        other.upload(content, "f").await;
        tokio::time::sleep(PROPAGATION_DELAY).await;
        gateway.assert_has(content).await;
    }
    other.upload(b"a change", "f").await;
    tokio::time::sleep(PROPAGATION_DELAY).await;

    database.cut();
    gateway.user(1).upload(b"new").reply().await.assert_refused(503, "cannot reach its database");
    gateway.assert_has(&kept).await;
    let health = gateway.get("/api/health").await.ok();
    assert_eq!([&health["can_serve"], &health["parts"]["catalog"]["is_healthy"]], [true, false]);
    other.user(1).delete(&sha256(&removed)).await.ok();

    database.heal();
    tokio::time::sleep(PROPAGATION_DELAY).await;
    assert_eq!(gateway.get(&format!("/{}", sha256(&removed))).await.status, 404);
    wait_for_recovery(&gateway, b"new").await;
}

#[tokio::test]
async fn a_stalled_database_connection_times_out_and_blocks_no_other_gateway() {
    let backing = Backing::new();
    let (gateway, database, _bucket) = behind_proxies(&backing, &[]);
    let [other] = cluster(&backing, &[]);
    // Stall the connection in the middle of the transaction that records an upload.
    database.stall_on(b"INSERT INTO contents");
    let freezing = async {
        database.wait_until_stalled().await;
        database.stall_on(b"\0");
    };
    let (reply, ()) = tokio::join!(gateway.user(1).upload(b"new").reply(), freezing);
    reply.assert_refused(503, "cannot reach its database");
    other.upload(b"other", "f").await;
    database.heal();
    wait_for_recovery(&gateway, b"new").await;
}

#[tokio::test]
async fn without_its_bucket_a_gateway_serves_its_cache_and_finds_no_damage() {
    let (gateway, _database, bucket) = behind_proxies(&Backing::new(), &[]);
    let cached = bytes(1, THRESHOLD);
    let uncached = bytes(2, 10);
    let removed = bytes(3, 10);
    for content in [&cached, &uncached, &removed] {
        gateway.upload(content, "f").await;
    }
    gateway.assert_has(&cached).await;

    bucket.cut();
    let refusal = gateway.user(1).upload(b"new").reply().await;
    refusal.assert_refused(503, "cannot use its object store");
    assert_eq!(refusal.header("retry-after"), "5");
    gateway.assert_has(&cached).await;
    gateway.get(&format!("/{}", sha256(&uncached))).await.assert_refused(503, "object store");
    gateway.user(1).delete(&sha256(&removed)).await.ok();
    let health = gateway.get("/api/health").await.ok();
    assert_eq!([&health["can_serve"], &health["parts"]["storage"]["is_healthy"]], [true, false]);

    bucket.heal();
    wait_for_recovery(&gateway, b"new").await;
    gateway.assert_has(&uncached).await;
    gateway.user(1).delete(&sha256(&uncached)).await.ok();
    assert_eq!(gateway.on_disk(), [1, 3, 0]);
}

#[tokio::test]
async fn an_upload_waits_for_a_removal_that_is_on_its_way() {
    let backing = Backing::new();
    let (slow, _database, bucket) = behind_proxies(&backing, &[]);
    let [other] = cluster(&backing, &[]);
    let content = bytes(1, 100);
    slow.upload(&content, "f").await;
    bucket.stall_on(b"POST /seedhead");
    let uploading = async {
        bucket.wait_until_stalled().await;
        let releasing = async {
            tokio::time::sleep(PROPAGATION_DELAY).await;
            bucket.heal();
        };
        tokio::join!(other.user(2).upload(&content).reply(), releasing).0.ok();
    };
    let user = slow.user(1);
    let hash = sha256(&content);
    tokio::join!(user.delete(&hash), uploading).0.ok();
    assert_eq!(other.on_disk(), [1, 0, 0]);
    other.assert_has(&content).await;
}

#[tokio::test]
async fn a_dead_gateways_pending_delete_blocks_uploads_of_the_same_content() {
    let backing = Backing::new();
    let (dying, _database, bucket) = behind_proxies(&backing, &[]);
    let [other] = cluster(&backing, &[]);
    let content = bytes(1, 100);
    dying.upload(&content, "f").await;
    bucket.stall_on(b"POST /seedhead");
    let user = dying.user(1);
    let hash = sha256(&content);
    tokio::select! {
        _ = user.delete(&hash) => panic!("the removal was not held"),
        () = bucket.wait_until_stalled() => {}
    }
    drop(dying.kill());
    let long = "SELECT COUNT(*) FROM claims WHERE is_removal AND expires_at > unixepoch() + 800";
    assert_eq!(backing.sql(long), "1");
    other.user(2).upload(&content).reply().await.assert_refused(503, "yet to answer");
}

#[tokio::test]
async fn a_flood_of_one_kind_of_ticket_pushes_out_no_other() {
    let backing = Backing::new();
    let [_gateway] = cluster(&backing, &[]);
    backing.sql(
        "INSERT INTO tickets SELECT CASE n WHEN 0 THEN 'rare' ELSE 'flood' END, int4send(n), '',
         unixepoch() + 999 + n FROM generate_series(0, 100001) n",
    );
    let counts =
        "SELECT COUNT(*) FROM tickets WHERE kind IN ('flood', 'rare') GROUP BY kind ORDER BY kind";
    let is_trimmed = async || {
        tokio::time::sleep(PROPAGATION_DELAY).await;
        backing.sql(counts) != "100001\n1"
    };
    eventually("the leader has tidied", is_trimmed).await;
    assert_eq!(backing.sql(counts), "100000\n1");
}

/// Uploads `content`, and runs `meanwhile` after the bucket has stored the bytes but before the
/// gateway has received the bucket's reply.
async fn upload_stalled_during(
    backing: &Backing,
    content: &[u8],
    meanwhile: impl AsyncFnOnce(),
) -> Reply {
    let (slow, _database, bucket) = behind_proxies(backing, &[]);
    bucket.stall_on(b"content-length: 0");
    let overtaking = async {
        bucket.wait_until_stalled().await;
        meanwhile().await;
        bucket.heal();
    };
    tokio::join!(slow.user(2).upload(content).reply(), overtaking).0
}

#[tokio::test]
async fn a_removal_passes_over_bytes_that_an_upload_has_sent() {
    let backing = Backing::new();
    let content = bytes(1, 100);
    let [other] = cluster(&backing, &[]);
    let upload_and_delete = async || {
        other.upload(&content, "f").await;
        other.user(1).delete(&sha256(&content)).await.ok();
    };
    upload_stalled_during(&backing, &content, upload_and_delete).await.ok();
    assert_eq!(other.on_disk(), [1, 0, 0]);
    other.assert_has(&content).await;
}

#[tokio::test]
async fn an_upload_whose_claim_has_lapsed_is_not_acknowledged() {
    let backing = Backing::new();
    let content = bytes(1, 100);
    let [other] = cluster(&backing, &[]);
    let sweeping = async || {
        other.upload(&content, "f").await;
        backing.sql("UPDATE claims SET expires_at = 0");
        other.user(1).delete(&sha256(&content)).await.ok();
    };
    upload_stalled_during(&backing, &content, sweeping).await.assert_refused(503, "stood still");
    assert_eq!((other.has(&content).await, other.on_disk()), (false, [0, 0, 0]));
}
