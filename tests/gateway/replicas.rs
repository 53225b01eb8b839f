//! Replicas: storing shards on other gateways, reading from the shards, and replacing lost shards.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

pub const FREQUENT_AUDIT: (&str, &str) = ("replicas.audit_interval", "'1 s'");

/// A gateway that acts as a replica server, behind a proxy with which a test can make it
/// unreachable.
pub struct Host {
    pub gateway: TestGateway,
    pub proxy: FaultProxy,
}

impl Host {
    pub fn with(settings: &[(&str, &str)]) -> Self {
        let gateway = TestGateway::local(settings);
        Self { proxy: FaultProxy::to(gateway.address("http").port()), gateway }
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.proxy.port)
    }

    /// Returns the shards and manifests that this server stores, without the replica index.
    pub fn blobs(&self) -> Vec<Vec<u8>> {
        let blobs = self.all_blobs().into_iter();
        blobs.filter(|blob| !blob.starts_with(b"seedhead-index")).collect()
    }

    pub fn all_blobs(&self) -> Vec<Vec<u8>> {
        self.gateway
            .folder
            .objects_in("data")
            .iter()
            .filter_map(|path| std::fs::read(path).ok())
            .collect()
    }

    pub fn shards(&self) -> usize {
        self.blobs().iter().filter(|blob| blob.starts_with(b"seedhead-shard")).count()
    }
}

pub fn hosts(count: usize) -> Vec<Host> {
    (0..count).map(|_| Host::with(&[])).collect()
}

pub fn folder(hosts: &[Host], settings: &[(&str, &str)]) -> Folder {
    let servers = json!(hosts.iter().map(Host::url).collect::<Vec<_>>()).to_string();
    Folder::new(
        &[&[("replicas.servers", &*servers), ("replicas.retry_for", "'2 s'")], settings].concat(),
    )
}

pub fn source(hosts: &[Host], settings: &[(&str, &str)]) -> TestGateway {
    TestGateway::in_folder(folder(hosts, settings))
}

pub async fn replicas(gateway: &TestGateway, content: &[u8]) -> Value {
    gateway.get(&format!("/api/files/{}/replicas", sha256(content))).await.ok()
}

pub async fn health(gateway: &TestGateway) -> Value {
    gateway.get("/api/health").await.ok()["parts"]["replicas"].take()
}

pub async fn wait_for_replicas(gateway: &TestGateway) {
    eventually("no replica waits", async || health(gateway).await["waiting"] == 0).await;
}

async fn upload_and_replicate(gateway: &TestGateway, content: &[u8]) -> Value {
    gateway.upload(content, "f").await;
    wait_for_replicas(gateway).await;
    replicas(gateway, content).await
}

fn calls(report: &Value) -> Vec<&Value> {
    report["calls_by_ip"]
        .as_object()
        .unwrap()
        .values()
        .flat_map(|calls| calls.as_array().unwrap())
        .collect()
}

fn delete_objects(gateway: &TestGateway) {
    gateway.folder.objects_in("data").iter().for_each(|path| std::fs::remove_file(path).unwrap());
}

#[tokio::test]
async fn shards_take_150_percent_of_the_size_and_are_deleted_with_the_file() {
    let hosts = hosts(6);
    let content = bytes(1, 5 * PIECE + 1);
    let gateway = source(&hosts, &[]);
    let status = upload_and_replicate(&gateway, &content).await;
    assert_eq!(
        [&status["status"], &status["can_lose"], &status["data_shards"]],
        [&json!("done"), &json!(2), &json!(4)]
    );
    assert!(hosts.iter().all(|host| (host.shards(), host.blobs().len()) == (2, 3)));
    let size: usize = hosts.iter().flat_map(Host::blobs).map(|blob| blob.len()).sum();
    assert!((content.len() * 3 / 2..content.len() * 3 / 2 + 20_000).contains(&size), "{size}");

    let report = &status["store"];
    assert_eq!(
        ["symbols_first_pass", "symbols_total", "id_files_count"].map(|key| &report[key]),
        [12, 12, 6]
    );
    let keys = Vec::from_iter(report["calls_by_ip"]["127.0.0.1"][0].as_object().unwrap().keys());
    assert_eq!((calls(report).len(), keys.len()), (18, 5));
    let shard = &status["shards"][0];
    let host = hosts.iter().find(|host| shard["server"] == host.url()).unwrap();
    assert!(
        host.gateway.get(&format!("/{}", text(&shard["sha256"]))).await.body[32..]
            == content[..PIECE]
    );
    assert_eq!(
        (&health(&gateway).await["can_lose"], &health(&gateway).await["servers"][5]["shards"]),
        (&json!(2), &json!(2))
    );
    let page = gateway
        .get(&format!("/f/{}", text(&gateway.upload(&content, "f").await["infohash"])))
        .await
        .text();
    assert!(page.contains("2 servers can be lost") && page.contains(&hosts[0].url()));

    let small = upload_and_replicate(&gateway, b"small").await;
    assert_eq!((small["shards"].as_array().unwrap().len(), &small["can_lose"]), (3, &json!(2)));
    for content in [&content[..], b"small"] {
        gateway.user(1).delete(&sha256(content)).await.ok();
    }
    wait_for_replicas(&gateway).await;
    assert!(hosts.iter().all(|host| host.blobs().is_empty()));
}

#[tokio::test]
async fn a_lost_piece_is_rebuilt_on_read_past_a_slow_and_a_damaged_server_and_written_back() {
    for content in [bytes(1, 2 * PIECE), bytes(2, THRESHOLD)] {
        let hosts = hosts(6);
        let gateway = source(&hosts, &[]);
        let status = upload_and_replicate(&gateway, &content).await;
        let holder = |number: usize| {
            hosts.iter().find(|host| status["shards"][number]["server"] == host.url()).unwrap()
        };
        holder(0).proxy.stall_on(b"GET /");
        holder(1).gateway.folder.objects_in("data").iter().for_each(|path| flip_a_bit(path, 40));
        let gateway = gateway.restart();
        let before = gateway.folder.snapshot("data/blobs").len()
            + gateway.folder.snapshot("data/chunks").len();
        delete_objects(&gateway);

        gateway.assert_has(&content).await;
        let status = replicas(&gateway, &content).await;
        assert_eq!(
            calls(&status["retrieve"]).iter().filter(|call| call["error"].is_string()).count(),
            2
        );
        eventually("it is written back", async || {
            gateway.folder.objects_in("data").len() == before
        })
        .await;
        success(gateway.cli(&["check"]));
    }
}

#[tokio::test]
async fn with_too_few_shards_the_error_counts_them_and_repair_works_when_they_are_back() {
    let hosts = hosts(6);
    let content = bytes(1, 100_000);
    let gateway = source(&hosts, &[]);
    upload_and_replicate(&gateway, &content).await;
    let gateway = gateway.restart();
    flip_a_bit(&gateway.folder.objects_in("data")[0], 7);
    hosts[..3].iter().for_each(|host| host.proxy.cut());
    for _ in 0..3 {
        let reply = gateway.get(&format!("/{}", sha256(&content))).await;
        reply.assert_refused(500, "3 were found and 4 are needed");
    }
    assert_eq!(health(&gateway).await["servers"][0]["is_set_aside"], true);
    let output = gateway.cli(&["check", "--repair"]);
    assert!(!output.status.success() && contains(&output.stdout, b"3 were found and 4 are needed"));

    hosts[0].proxy.heal();
    assert!(success(gateway.stop().run(&["check", "--repair"])).contains("repaired"));
}

#[tokio::test]
async fn the_audit_makes_lost_shards_again_and_spreads_them_when_a_server_is_back() {
    let hosts = hosts(7);
    let content = bytes(1, 100_000);
    let gateway = source(&hosts, &[FREQUENT_AUDIT]);
    let status = upload_and_replicate(&gateway, &content).await;
    let holder = |number: usize| {
        hosts.iter().find(|host| status["shards"][number]["server"] == host.url()).unwrap()
    };
    let spare = hosts.iter().find(|host| host.shards() == 0).unwrap();
    let has_state = async |can_lose: i64, on: &Host, count| {
        let status = replicas(&gateway, &content).await;
        status["status"] == "done"
            && status["can_lose"] == can_lose
            && status["shards"][5].is_object()
            && on.shards() == count
    };
    success(holder(0).gateway.cli(&["takedown", text(&status["shards"][0]["sha256"])]));
    eventually("it is on the spare server", async || has_state(2, spare, 1).await).await;

    let away = [holder(0), holder(1)];
    away.iter().for_each(|host| host.proxy.cut());
    let has_two =
        async || hosts.iter().any(|host| host.shards() == 2) && has_state(1, holder(0), 0).await;
    eventually("five servers have six shards", has_two).await;
    assert_eq!(health(&gateway).await["is_healthy"], false);

    away[1].proxy.heal();
    let is_even =
        async || hosts.iter().all(|host| host.shards() <= 1) && has_state(2, away[1], 1).await;
    eventually("each has one again", is_even).await;
}

#[tokio::test]
async fn a_server_that_refuses_is_passed_over_and_a_poor_first_pass_fails() {
    let mut hosts = hosts(5);
    let content = bytes(1, 100_000);
    hosts.push(Host::with(&[("uploads.quota", "10")]));
    let gateway = source(&hosts, &[]);
    let status = upload_and_replicate(&gateway, &content).await;
    assert_eq!([&status["status"], &status["can_lose"]], [&json!("done"), &json!(1)]);
    assert!(
        calls(&status["store"])
            .iter()
            .any(|call| call["error"].as_str().is_some_and(|it| it.contains("quota")))
    );
    assert_eq!(hosts[5].shards(), 0);

    // Two servers accept the preflight request, and then drop the connection during the upload.
    let content = bytes(2, 100_000);
    hosts[..2].iter().for_each(|host| host.proxy.stall_on(b"PUT /upload"));
    gateway.upload(&content, "f").await;
    for host in &hosts[..2] {
        host.proxy.wait_until_stalled().await;
        host.proxy.cut();
        host.proxy.heal();
    }
    let has_failed = async || {
        replicas(&gateway, &content).await["error"]
            .as_str()
            .is_some_and(|it| it.contains("at the first try"))
    };
    eventually("the first pass has failed", has_failed).await;
    wait_for_replicas(&gateway).await;
    assert_eq!(replicas(&gateway, &content).await["status"], "done");
}

#[tokio::test]
async fn an_audit_can_be_asked_for() {
    let hosts = hosts(3);
    let content = bytes(1, 100_000);
    assert!(failure(hosts[0].gateway.cli(&["audit"])).contains("keeps no replicas"));
    let gateway = source(&hosts, &[]);
    upload_and_replicate(&gateway, &content).await;
    delete_objects(&hosts[0].gateway);
    gateway
        .user(1)
        .api(Method::POST, "/api/admin/audit")
        .reply()
        .await
        .assert_refused(403, "admins");
    success(gateway.cli(&["audit"]));
    wait_for_replicas(&gateway).await;
    assert_eq!((hosts[0].shards(), hosts[0].blobs().len()), (2, 3));
    assert!(gateway.get("/status").await.text().contains("Replicas"));
}

#[tokio::test]
async fn health_names_a_server_whose_list_a_restore_could_not_read() {
    let hosts = hosts(2);
    let site = Site::start().await;
    let servers = json!([hosts[0].url(), hosts[1].url(), site.url("")]).to_string();
    let gateway = TestGateway::with(&[("replicas.servers", &servers)]);
    wait_for_replicas(&gateway).await;
    let issues = health(&gateway).await["issues"].take();
    assert_eq!(issues.as_array().unwrap().len(), 1, "{issues}");
    assert!(issues.to_string().contains(&format!("{} does not list", site.url(""))));
}

#[tokio::test]
async fn rules_pick_what_is_copied_also_of_what_was_there_before() {
    let hosts = hosts(3);
    let gateway = TestGateway::start();
    gateway.user(1).upload(b"public").query(&[("visibility", "public")]).reply().await.ok();
    gateway.upload(b"unlisted", "f").await;
    assert_eq!(replicas(&gateway, b"public").await["status"], "not_needed");
    let servers = json!(hosts.iter().map(Host::url).collect::<Vec<_>>()).to_string();
    let gateway = gateway.reconfigure(&[
        ("replicas.servers", &servers),
        ("replicas.rules", "[{ visibility = 'public' }]"),
    ]);
    eventually("it is copied", async || replicas(&gateway, b"public").await["status"] == "done")
        .await;
    assert_eq!(replicas(&gateway, b"unlisted").await["status"], "not_needed");

    // The gateway does not replicate the shards that it stores for other gateways.
    let shard = gateway.user(2).upload(b"shard").query(&[("visibility", "public")]);
    shard.header("content-type", "application/vnd.seedhead.replica").reply().await.ok();
    let path = format!("/api/users/me/files/{}", sha256(b"public"));
    gateway
        .user(1)
        .api(Method::PATCH, &path)
        .json(&json!({ "visibility": "unlisted" }))
        .reply()
        .await
        .ok();
    wait_for_replicas(&gateway).await;
    assert!(hosts.iter().all(|host| host.blobs().is_empty()));
}

#[tokio::test]
async fn a_host_gives_a_key_a_quota_while_it_runs_and_tells_it_what_is_left() {
    let host = TestGateway::with(&[
        ("uploads.allow", &format!("['{}']", "ab".repeat(32))),
        ("uploads.quota", "1"),
    ]);
    let key = host.user(1).pubkey();
    host.user(1).upload(&[0; 600]).reply().await.assert_refused(403, "may not upload");
    assert!(success(host.cli(&["quota", &key, "1 kB"])).contains("1.0 kB left"));
    host.upload(&[0; 600], "f").await;
    let host = host.restart();
    let ask = async |size: usize| {
        host.user(1)
            .blossom(Method::HEAD, "/upload", "upload", &sha256(b"x"))
            .header("x-sha-256", sha256(b"x"))
            .header("x-content-length", size)
            .reply()
            .await
    };
    for (size, status) in [(400, 200), (401, 429)] {
        let reply = ask(size).await;
        assert_eq!((reply.status, reply.header("x-quota-left")), (status, "400"));
    }
    success(host.cli(&["quota", &key, "2000"]));
    assert_eq!(host.user(1).get("/api/users/me").await["left"], 1400);
    let listed = success(host.cli(&["quota"]));
    let npub = listed.split(' ').next().unwrap();
    assert!(npub.starts_with("npub1"), "{listed}");
    let own = host
        .user(1)
        .api(Method::PUT, &format!("/api/admin/quotas/{key}"))
        .json(&json!({ "quota": 9999 }));
    own.reply().await.assert_refused(403, "admins");
    success(host.cli(&["quota", npub, "--undo"]));
    assert_eq!(ask(1).await.status, 403);
}
