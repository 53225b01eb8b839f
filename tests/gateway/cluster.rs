//! Gateways that share PostgreSQL and a bucket act as one.

use std::time::Duration;

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::json;

use crate::{
    channels,
    support::*,
    tracker_http::{self, announce, peers},
    tracker_websocket::{self, Browser, TORRENT},
};

pub const POSTGRES_AND_S3: &[&str] = &["postgres", "s3"];
/// The time within which a change must reach every gateway of a cluster.
pub const PROPAGATION_DELAY: Duration = Duration::from_secs(2);
const KEY: (&str, &str) = ("encryption.key", "'AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8='");

/// Makes the working folder of a gateway that belongs to the cluster on `backing`.
pub fn member_folder(backing: &Backing, settings: &[(&str, &str)]) -> Folder {
    let identity = format!("'{IDENTITY}'");
    Folder::on(backing, POSTGRES_AND_S3, &[&[("identity.key", &*identity)], settings].concat())
}

/// Starts `N` gateways at the same moment, so that they race to set up a database that is empty.
pub fn cluster<const N: usize>(backing: &Backing, settings: &[(&str, &str)]) -> [TestGateway; N] {
    let folders = [(); N].map(|()| member_folder(backing, settings));
    std::thread::scope(|threads| {
        folders
            .map(|folder| threads.spawn(|| TestGateway::in_folder(folder)))
            .map(|it| it.join().unwrap())
    })
}

async fn wait_for_members(gateway: &TestGateway, count: u64) {
    let knows = async || gateway.get("/api/node").await.ok()["gateways"]["alive"] == count;
    eventually("it knows the others", knows).await;
}

async fn is_leader(gateway: &TestGateway) -> bool {
    gateway.get("/api/node").await.ok()["gateways"]["this_one_leads"] == true
}

#[tokio::test]
async fn an_upload_is_visible_on_every_gateway_at_once_and_a_removal_soon_after() {
    let settings = [("encryption.enabled", "true"), KEY, ("storage.chunk_threshold", "'12 MB'")];
    let [a, b, c] = cluster(&Backing::new(), &settings);
    // These are stored as a blob of one piece, as a blob that needs a multipart upload, and as
    // chunks.
    let contents = [bytes(1, 100), bytes(2, 4 * PIECE + 1), bytes(3, 6 * PIECE + 1)];
    let mut files = Vec::new();
    for content in &contents {
        assert!(!b.has(content).await);
        files.push(a.upload(content, "f").await);
        b.assert_has(content).await;
    }
    assert_eq!(a.on_disk(), [2, 7, 0]);
    assert!(a.folder.objects_in("data").iter().all(|path| path.extension().unwrap() == "enc"));

    c.user(1).delete(&sha256(&contents[0])).await.ok();
    success(c.cli(&["takedown", &sha256(&contents[1]), "--reason", "no"]));
    c.user(1).delete(&sha256(&contents[2])).await.ok();
    tokio::time::sleep(PROPAGATION_DELAY).await;
    for (content, file) in contents.iter().zip(&files) {
        assert!(!b.has(content).await);
        assert_eq!(b.get(&format!("/webseed/{}/f", text(&file["infohash"]))).await.status, 404);
    }
    assert_eq!(a.on_disk(), [0, 0, 0]);

    // A gateway that was asked for a missing torrent must find the torrent once it is uploaded.
    let asking = || tracker_http::decoded(announce(&b, &infohash(&files[0]), 1, ""));
    assert!(asking().await["failure reason"].is_string());
    a.upload(&contents[0], "f").await;
    assert!(asking().await["failure reason"].is_null());
}

#[tokio::test]
async fn quotas_bans_and_sessions_hold_on_all() {
    let gateways @ [a, b] = &cluster(&Backing::new(), &[("uploads.quota", "2500")]);
    let upload = |seed: u8| {
        gateways[usize::from(seed % 2)].user(1).upload(&bytes(seed.into(), 1000)).reply()
    };
    let replies = join_all((0..10).map(upload)).await;
    assert_eq!(replies.iter().filter(|reply| reply.status == 201).count(), 2);
    assert_eq!(b.user(1).used_bytes().await, 2000);

    let cookie =
        b.get(&text(&a.started["sign_in"]).replace(text(&a.started["url"]), "")).await.cookie();
    a.get(text(&a.started["sign_in"])).await.assert_refused(403, "has been used");
    let me =
        async || a.request(Method::GET, "/api/users/me").header("cookie", &cookie).reply().await;
    assert_eq!(me().await.ok()["admin"], true);
    b.request(Method::DELETE, "/api/session").header("cookie", &cookie).reply().await.ok();
    assert_eq!(me().await.status, 401);

    let asked = a.request(Method::POST, "/api/session/challenge").reply().await.ok();
    let tags = [
        ["u", &b.url("/api/session")],
        ["method", "POST"],
        ["challenge", text(&asked["tags"][2][1])],
    ];
    let token = auth_header(&b.user(2).event(27235, now(), "", &tags));
    b.request(Method::POST, "/api/session").header("authorization", token).reply().await.cookie();

    success(a.cli(&["ban", &a.user(2).pubkey(), "--reason", "spam"]));
    tokio::time::sleep(PROPAGATION_DELAY).await;
    b.user(2).upload(b"x").reply().await.assert_refused(403, "banned");
}

#[tokio::test]
async fn a_resumable_upload_goes_on_wherever_its_next_request_lands() {
    let gateways @ [a, b] = &cluster(&Backing::new(), &[]);
    for (seed, cuts, stored) in [
        (1, vec![1, PIECE, PIECE + 7, 2 * PIECE], [1, 0, 0]),
        (2, vec![PIECE - 1, 10 * PIECE + 1, 11 * PIECE + 5], [1, 12, 0]),
    ] {
        let content = bytes(seed, cuts[cuts.len() - 1]);
        let upload = Tus(a, 1).begin(content.len(), &[("filename", "f")]).await;
        let mut offset = 0;
        for (gateway, end) in gateways.iter().cycle().zip(cuts) {
            assert_eq!(Tus(gateway, 1).offset(&upload).await, offset);
            Tus(gateway, 1).patch(&upload, offset, &content[offset..end]).await.ok();
            offset = end;
        }
        b.assert_has(&content).await;
        assert_eq!(a.on_disk(), stored);
    }
    assert!(gateways.iter().all(|gateway| gateway.folder.files_in("data/unfinished").is_empty()));
}

#[tokio::test]
async fn of_two_requests_for_the_same_bytes_of_an_upload_one_counts() {
    let [a, b] = &cluster(&Backing::new(), &[]);
    let content = bytes(1, 3 * PIECE);
    let upload = Tus(a, 1).begin(content.len(), &[]).await;
    // The client has lost this connection, but the gateway has not noticed yet.
    let mut lost = Tus(a, 1).stall(&upload, PIECE, &bytes(2, PIECE - 1)).await;
    Tus(b, 1).patch(&upload, 0, &content[..PIECE + 5]).await.ok();
    lost.send(b"x").await;
    lost.reply().await.assert_refused(409, "go on from there");
    Tus(a, 1).patch(&upload, PIECE + 5, &content[PIECE + 5..]).await.ok();
    b.assert_has(&content).await;
    assert_eq!((a.on_disk(), a.user(1).used_bytes().await), ([0, 3, 0], content.len() as u64));
}

#[tokio::test]
async fn an_unfinished_upload_that_is_damaged_in_the_bucket_starts_again() {
    let [gateway] = &cluster(&Backing::new(), &[]);
    let tus = Tus(gateway, 1);
    let content = bytes(1, 2 * PIECE);
    let upload = tus.begin(content.len(), &[]).await;
    for sent in [100, PIECE] {
        tus.patch(&upload, 0, &content[..sent]).await.ok();
        flip_a_bit(&gateway.folder.objects_in("data")[0], 9);
        tus.patch(&upload, sent, &content[sent..]).await;
        assert_eq!((tus.offset(&upload).await, gateway.on_disk()), (0, [0, 0, 0]));
    }
    tus.patch(&upload, 0, &content).await.ok();
    gateway.assert_has(&content).await;
}

#[tokio::test]
async fn a_channel_update_reaches_the_subscribers_of_each_gateway_once() {
    let [a, b] = &cluster(&Backing::new(), &[]);
    a.folder.write("list.txt", channels::MAGNET.as_bytes());
    let first = channels::published(a, "channel.key");
    let mut subscribers = [Browser::open(a, "/").await, Browser::open(b, "/").await];
    for subscriber in &mut subscribers {
        let subscribe = json!({ "action": "subscribe", "key": first["publicKey"] });
        assert_eq!(subscriber.ask(subscribe).await["manifest"], first);
    }
    for _ in 0..2 {
        let next = channels::published(a, "channel.key");
        for subscriber in &mut subscribers {
            assert_eq!(subscriber.next().await["manifest"], next);
        }
    }
}

#[tokio::test]
async fn a_tracker_names_each_live_seeder_and_the_peers_of_all() {
    let backing = Backing::new();
    let [a, b, c] = cluster(&backing, &[]);
    let _worker = TestGateway::in_folder(member_folder(&backing, &[("cluster.role", "'worker'")]));
    let torrent = infohash(&a.upload(b"a", "a").await);
    join_all([&a, &b].map(|gateway| wait_for_members(gateway, 4))).await;
    let mut seeders = [&a, &b, &c].map(|gateway| gateway.address("seeder").to_string()).to_vec();
    let named = async |gateway, port, extra| {
        let mut named = peers(announce(gateway, &torrent, port, extra)).await;
        named.sort();
        named
    };
    let with = |seeders: &[String], others: &[&str]| {
        let mut all: Vec<_> =
            others.iter().map(|port| format!("127.0.0.1:{port}")).chain(seeders.to_vec()).collect();
        all.sort();
        all
    };
    assert_eq!(named(&a, 1, "left=1").await, with(&seeders, &[]));
    assert_eq!(named(&b, 2, "left=0").await, with(&seeders, &["1"]));
    let counts = tracker_http::decoded(announce(&a, &torrent, 3, "left=1")).await;
    assert_eq!([&counts["complete"], &counts["incomplete"]], [4, 2]);
    named(&b, 1, "event=stopped").await;

    c.kill();
    seeders.pop();
    wait_for_members(&a, 3).await;
    assert_eq!(named(&a, 3, "left=1").await, with(&seeders, &["2"]));
}

#[tokio::test]
async fn browsers_at_different_gateways_are_introduced() {
    let [a, b] = &cluster(&Backing::new(), &[("tracker.open", "true")]);
    let mut here = Browser::open(a, "/").await;
    let mut there = Browser::open(b, "/").await;
    here.announce(TORRENT, "here", 0).await;
    assert_eq!(there.announce(TORRENT, "there", 1).await["incomplete"], 2);
    let offer = here.next().await;
    assert_eq!(offer["peer_id"], tracker_websocket::id("there"));
    here.send(json!({
        "action": "announce", "info_hash": TORRENT, "peer_id": tracker_websocket::id("here"),
        "to_peer_id": offer["peer_id"], "offer_id": offer["offer_id"], "answer": "yes",
    }))
    .await;
    assert_eq!(there.next().await["answer"], "yes");
    drop(here);
    eventually("the other has left", async || there.leechers(TORRENT).await == 1).await;
}

#[tokio::test]
async fn a_worker_runs_jobs_but_serves_no_content_and_a_server_runs_no_jobs() {
    let backing = Backing::new();
    let site = Site::start().await;
    let [server] = cluster(&backing, &[("cluster.role", "'Server'"), ALLOW_LOOPBACK]);
    site.put("/file", Page::of(b"fetched"));
    let import = server.user(1).start_import(json!({ "source": site.url("/file") })).await;
    tokio::time::sleep(PROPAGATION_DELAY).await;
    assert_eq!(server.user(1).get(&import).await["status"], "queued");

    let [worker] = cluster(&backing, &[("cluster.role", "'worker'"), ALLOW_LOOPBACK]);
    assert_eq!(server.user(1).wait_for_import(&import).await["status"], "done");
    server.assert_has(b"fetched").await;
    worker.get(&format!("/{}", sha256(b"fetched"))).await.assert_refused(503, "worker only");
    assert_eq!(worker.get("/api/health").await.ok()["issues"], json!([]));
}

#[tokio::test]
async fn one_gateway_does_the_periodic_work_and_another_takes_it_over() {
    let relay = TestRelay::accepting().await;
    let relays = format!("['{}']", relay.url);
    let settings = [("nostr.relays", &*relays), ("http.public_url", "'http://localhost:1'")];
    let mut gateways = Vec::from(cluster::<3>(&Backing::new(), &settings));
    for round in 0..3 {
        let mut leaders = Vec::new();
        eventually("one leads", async || {
            leaders = join_all(gateways.iter().map(is_leader)).await;
            leaders.contains(&true)
        })
        .await;
        assert_eq!(leaders.iter().filter(|is_leader| **is_leader).count(), 1);
        let leader = leaders.iter().position(|is_leader| *is_leader).unwrap();
        let content = bytes(round, 10);
        let other = &gateways[(leader + 1) % gateways.len()];
        other.user(1).upload(&content).query(&[("visibility", "public")]).reply().await.ok();
        eventually("it is announced", async || {
            relay.kinds().iter().filter(|kind| **kind == 1063).count() as u64 == round + 1
        })
        .await;
        assert_eq!(other.get("/api/health").await.ok()["issues"], json!([]));
        let leader = gateways.remove(leader);
        drop(if round == 0 { leader.kill() } else { leader.stop() });
    }
}

#[tokio::test]
async fn a_gateway_that_does_not_belong_is_refused_with_the_reason() {
    let backing = Backing::new();
    let [first] = cluster(&backing, &[]);
    first.upload(b"a", "a").await;
    let other_key = format!("'{}'", "11".repeat(32));
    let other = Backing::new();
    let elsewhere = format!("'{}'", Backing::new().s3_url());
    let taken = format!("'{}'", backing.s3_url());
    let mut wrong_secret = member_folder(&backing, &[]);
    wrong_secret.variables.push(("AWS_SECRET_ACCESS_KEY".into(), "hunter2".into()));
    for (folder, reason) in [
        (Folder::on(&backing, POSTGRES_AND_S3, &[]), "need the same identity.key"),
        (member_folder(&backing, &[("identity.key", &other_key)]), "another key than the others"),
        (member_folder(&backing, &[("storage.s3_url", &elsewhere)]), "content is not in s3://"),
        (member_folder(&other, &[("storage.s3_url", &taken)]), "content of another catalog"),
        (Folder::on(&backing, &["s3"], &[]), "content of another catalog"),
        (Folder::on(&backing, &["postgres"], &[]), "set storage.s3_url"),
        (member_folder(&backing, &[("encryption.enabled", "true"), KEY]), "stop them all"),
        (member_folder(&other, &[("encryption.enabled", "true")]), "all need its key"),
        (
            member_folder(
                &backing,
                &[("storage.database_url", "'postgres://me:hunter2@127.0.0.1:1/a'")],
            ),
            "refused",
        ),
        (wrong_secret, "403 Forbidden, SignatureDoesNotMatch"),
    ] {
        let message = folder.start_error();
        assert!(message.contains(reason) && !message.contains("hunter2"), "{reason}: {message}");
    }

    let mut misconfigured = Folder::on(&backing, &["s3"], &[]);
    let identity = format!("'{IDENTITY}'");
    misconfigured.start_error();
    misconfigured.move_to(&backing, POSTGRES_AND_S3, &[("identity.key", &identity)]);
    TestGateway::in_folder(misconfigured).assert_has(b"a").await;
}

#[tokio::test]
async fn gateways_whose_settings_disagree_say_so() {
    let backing = Backing::new();
    let on = ("encryption.enabled", "true");
    let has = async |gateway: &TestGateway, issue| {
        gateway.get("/api/health").await.ok()["issues"].to_string().contains(issue)
    };
    let [first] = cluster(&backing, &[on, KEY, ("cluster.role", "'server'")]);
    assert!(has(&first, "no gateway converts").await);
    assert!(member_folder(&backing, &[KEY]).start_error().contains("the other gateways encrypt"));

    let servers = "['http://127.0.0.1:1', 'http://127.0.0.1:2', 'http://127.0.0.1:3']";
    let [_second] = cluster(&backing, &[on, KEY, ("replicas.servers", servers)]);
    eventually("it notices", async || has(&first, "differ in replicas.servers").await).await;
    assert!(!has(&first, "no gateway converts").await);
    assert!(success(first.cli(&["status"])).contains("2 gateways"));
}

#[tokio::test]
async fn either_setting_works_alone_for_one_gateway() {
    for server in ["postgres", "s3"] {
        let backing = Backing::new();
        let content = bytes(1, THRESHOLD);
        let gateway = TestGateway::in_folder(Folder::on(
            &backing,
            &[server],
            &[("encryption.enabled", "true")],
        ));
        gateway.upload(&content, "a").await;
        let gateway = gateway.restart();
        gateway.assert_has(&content).await;
        assert_eq!(gateway.on_disk(), [0, 3, 0]);
        assert!(Folder::on(&backing, &[server], &[]).start_error().contains("another"));
        let folder = gateway.stop();
        folder.configure(&[("storage.database_url", "''"), ("storage.s3_url", "false")]);
        assert!(folder.start_error().contains("set storage."));
    }
}

#[tokio::test]
async fn a_shared_store_is_encrypted_given_a_new_key_and_decrypted() {
    let backing = Backing::new();
    let content = bytes(1, THRESHOLD);
    let [plain] = cluster(&backing, &[]);
    plain.upload(&content, "a").await;
    plain.upload(b"", "empty").await;
    let upload = Tus(&plain, 1).begin(6, &[]).await;
    Tus(&plain, 1).patch(&upload, 0, b"abc").await.ok();
    let encrypted = |folder: &Folder| {
        let objects = folder.objects_in("data");
        (objects.iter().filter(|path| path.extension().is_some()).count(), objects.len())
    };
    plain.stop();
    let folder = member_folder(&backing, &[("encryption.enabled", "true"), KEY]);
    success(folder.run(&["store", "encrypt"]));
    assert_eq!(encrypted(&folder), (5, 5));

    let running = TestGateway::in_folder(folder);
    let other = member_folder(&backing, &[KEY]);
    assert!(failure(other.run(&["store", "decrypt"])).contains("stop them all"));
    success(other.run(&["store", "rotate-key", "--new-key-file", "new.key"]));
    running.assert_has(&content).await;
    assert!(running.stop().start_error().contains("wrong encryption key"));

    let file = format!("'{}'", other.path("new.key").display());
    let folder = member_folder(&backing, &[("encryption.key_file", &file)]);
    success(folder.run(&["store", "decrypt"]));
    assert_eq!(encrypted(&folder), (0, 5));
    let [keyless] = &cluster(&backing, &[]);
    keyless.assert_has(&content).await;
    Tus(keyless, 1).patch(&upload, 3, b"def").await.ok();
    keyless.assert_has(b"abcdef").await;
}
