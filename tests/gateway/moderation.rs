//! Reports, takedowns, bans and the rest of /api/admin.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

async fn report(user: &User<'_>, hash: &str, words: &str) -> Reply {
    let event = nostr::EventBuilder::new(1984.into(), words)
        .tag(nostr::Tag::parse(["x", hash, "illegal"]).unwrap());
    user.gateway
        .request(Method::PUT, "/report")
        .json(&event.sign_with_keys(&user.keys).unwrap())
        .reply()
        .await
}

async fn list(gateway: &TestGateway, path: &str, name: &str, field: &str) -> Vec<Value> {
    let page = gateway.admin().get(&format!("/api/admin/{path}")).await;
    page[name].as_array().unwrap().iter().map(|row| row[field].clone()).collect()
}

#[tokio::test]
async fn every_admin_route_refuses_everyone_else() {
    let gateway = TestGateway::start();
    let document = gateway.get("/api/openapi.json").await.ok();
    let mut count = 0;
    for (path, item) in document["paths"]
        .as_object()
        .unwrap()
        .iter()
        .filter(|(path, _)| path.starts_with("/api/admin"))
    {
        let parts = path
            .split('/')
            .map(|part| if part.starts_with('{') { sha256(b"") } else { part.into() });
        let path = parts.collect::<Vec<_>>().join("/");
        for method in item.as_object().unwrap().keys().filter(|name| *name != "parameters") {
            let method: Method = method.to_uppercase().parse().unwrap();
            gateway.request(method.clone(), &path).reply().await.assert_refused(401, "NIP-98");
            gateway.user(1).api(method, &path).reply().await.assert_refused(403, "admins");
            count += 1;
        }
    }
    assert!(count >= 17, "{count}");
    assert!(gateway.user(1).page("/admin?view=files").await.contains("for the gateway's admins"));
    assert_eq!(gateway.get("/admin").await.header("location"), "/sign-in");
}

#[tokio::test]
async fn a_report_reaches_the_admins_once_and_removes_nothing() {
    let gateway = TestGateway::start();
    let hash = text(&gateway.upload(b"a", "a.txt").await["sha256"]).to_owned();
    for _ in 0..2 {
        report(&gateway.user(2), &hash, "it is\r\n<mine>").await.ok();
    }
    let listed = gateway.admin().get("/api/admin/reports?q=MINE").await["reports"].take();
    let fields =
        ["sha256", "name", "reporter", "type", "text"].map(|field| text(&listed[0][field]));
    assert_eq!(
        (fields, &listed[1]),
        ([&hash, "a.txt", &gateway.user(2).pubkey(), "illegal", "it is <mine>"], &Value::Null)
    );
    assert!(
        gateway.admin().page("/admin").await.contains("it is &#60;mine&#62;")
            && gateway.has(b"a").await
    );

    gateway.admin().api(Method::DELETE, &format!("/api/admin/reports/{hash}")).reply().await.ok();
    report(&gateway.user(2), &hash, "again").await.ok();
    report(&gateway.user(3), &hash, "me too").await.ok();
    assert_eq!(list(&gateway, "reports", "reports", "text").await, ["me too"]);
    gateway.user(1).delete(&hash).await.ok();
    assert_eq!(list(&gateway, "reports", "reports", "text").await, [(); 0].map(Value::from));
    gateway.upload(b"a", "back again").await;
    assert_eq!(list(&gateway, "reports", "reports", "text").await, ["me too"]);
}

#[tokio::test]
async fn a_bad_report_is_refused_with_its_cause() {
    let gateway = TestGateway::start();
    let hash = text(&gateway.upload(b"a", "").await["sha256"]).to_owned();
    let event = |kind, tags: &[[&str; 2]]| gateway.user(2).event(kind, now(), "words", tags);
    for (body, status, cause) in [
        (event(1, &[["x", &hash]]), 400, "kind 1984"),
        (event(1984, &[["e", &hash]]), 400, "x tags"),
        (event(1984, &[["x", &hash]]).replace("words", "other"), 400, "signature"),
        (event(1984, &[["x", &sha256(b"b")]]), 404, "none of these blobs"),
        ("{".into(), 400, "JSON"),
        (" ".repeat(70_000), 413, "64.0 kB"),
    ] {
        gateway
            .request(Method::PUT, "/report")
            .body(body)
            .reply()
            .await
            .assert_refused(status, cause);
    }
}

#[tokio::test]
async fn a_takedown_ends_every_way_to_a_video_at_once_and_for_good() {
    let relay = TestRelay::accepting().await;
    let gateway = TestGateway::with(&[("nostr.relays", &TestRelay::setting(&[&relay]))]);
    let video = Ffmpeg::new().video("-c:v mpeg4 a.avi");
    let file = gateway
        .user(1)
        .upload(&video)
        .query(&[("name", "a.avi"), ("visibility", "public")])
        .reply()
        .await
        .ok();
    let copy = gateway.user(2).upload(&video).query(&[("name", "b.avi")]).reply().await.ok();
    let folder =
        gateway.user(3).create_collection("f", &[("a", &video), ("b", b"beside it")]).await.ok();
    let made = gateway.user(1).wait_for_transcode(&file).await;
    eventually("it is announced", async || relay.kinds().contains(&21)).await;
    let links = [
        &file["url"],
        &file["webseed"],
        &file["torrent"],
        &file["page"],
        &file["stream"],
        &copy["webseed"],
        &folder["torrent"],
        &made["mp4"],
        &made["hls"],
        &made["poster"],
    ];
    for link in links {
        assert!(gateway.get(text(link)).await.status < 400);
    }
    report(&gateway.user(4), text(&made["mp4"]).rsplit(['/', '.']).nth(1).unwrap(), "").await.ok();
    assert_eq!(list(&gateway, "reports", "reports", "sha256").await, [sha256(&video)]);
    let mp4 = gateway.get(text(&made["mp4"])).await.body;
    gateway.user(4).create_collection("of the conversion", &[("a", &mp4), ("b", b"b")]).await.ok();
    let mut peer = Peer::ready(&gateway, &infohash(&copy)).await;
    let unfinished = Tus(&gateway, 1).begin(video.len(), &[]).await;

    let said =
        success(gateway.cli(&["takedown", text(&file["page"]), "--reason", "a court\norder"]));
    assert_eq!(
        said,
        format!("Blocked {}, and removed 2 file(s) and 2 folder(s)\n", sha256(&video))
    );
    for link in links {
        assert_eq!(gateway.get(text(link)).await.status, 404, "{link}");
    }
    peer.read_until_closed().await;
    assert_eq!(gateway.on_disk(), [0; 3]);
    let is_empty = async || gateway.get("/api/stats").await.ok()["cache"]["size"] == 0;
    eventually("the cache is empty", is_empty).await;
    eventually("it is retracted", async || relay.kinds().contains(&5)).await;
    assert_eq!(list(&gateway, "reports", "reports", "id").await.len(), 0);

    let gateway = gateway.restart();
    let user = gateway.user(5);
    user.upload(&video).reply().await.assert_refused(403, "taken down");
    user.blossom(Method::PUT, "/media", "media", &sha256(&video))
        .body(video.clone())
        .reply()
        .await
        .assert_refused(403, "taken down");
    user.upload(&mp4).reply().await.assert_refused(403, "taken down");
    user.upload_part(&video).await.assert_refused(403, "taken down");
    Tus(&gateway, 1).patch(&unfinished, 0, &video).await.assert_refused(403, "taken down");
    assert_eq!(
        (gateway.on_disk(), &gateway.user(1).get("/api/users/me").await["used"]),
        ([0; 3], &0.into())
    );

    success(gateway.cli(&["takedown", "--undo", text(&file["page"])]));
    user.upload(&mp4).reply().await.ok();
    user.upload(&video).reply().await.ok();
    assert_eq!(list(&gateway, "log", "entries", "action").await, ["unblock", "takedown"]);
    assert_eq!(list(&gateway, "log?q=court", "entries", "note").await, ["a court order"]);
    assert!(gateway.log().contains("action=\"takedown\""));
}

#[tokio::test]
async fn a_takedown_cuts_off_a_download_even_if_its_chunks_stay_for_another_file() {
    let gateway = TestGateway::start();
    let content = bytes(1, 20 * PIECE);
    gateway.upload(&content, "").await;
    gateway.upload(&[&content[..], b"and more"].concat(), "").await;
    gateway.assert_has(&content).await;
    let mut download = RawHttp::connect(&gateway).await;
    download
        .send(format!("GET /{} HTTP/1.1\r\nConnection: close\r\n\r\n", sha256(&content)).as_bytes())
        .await;
    assert_eq!(download.head().await.status, 200);
    success(gateway.cli(&["takedown", &sha256(&content)]));
    assert!(download.read_until_closed().await.len() < content.len());
}

#[tokio::test]
async fn a_link_can_be_taken_down_while_its_file_is_away() {
    let gateway = TestGateway::start();
    let file = gateway.upload(b"a", "a").await;
    gateway.user(1).delete(&sha256(b"a")).await.ok();
    success(gateway.cli(&["takedown", text(&file["page"])]));
    gateway
        .user(1)
        .upload(b"a")
        .query(&[("name", "a")])
        .reply()
        .await
        .assert_refused(403, "taken down");
}

#[tokio::test]
async fn a_folders_takedown_blocks_what_only_it_held() {
    let gateway = TestGateway::start();
    gateway.upload(b"licence", "").await;
    let files: [(&str, &[u8]); 3] = [("a", b"licence"), ("b", b"the offence"), ("c", b"")];
    let folder = gateway.user(2).create_collection("f", &files).await.ok();
    success(gateway.cli(&["takedown", text(&folder["magnet"])]));
    gateway.user(2).upload(b"the offence").reply().await.assert_refused(403, "taken down");
    for innocent in ["licence", ""] {
        gateway.user(2).upload(innocent.as_bytes()).reply().await.ok();
    }
    success(gateway.cli(&["takedown", "--undo", text(&folder["infohash"])]));
    gateway.user(2).create_collection("f", &files).await.ok();
}

#[tokio::test]
async fn a_banned_key_can_add_nothing_and_can_still_remove_its_own() {
    let gateway = TestGateway::start();
    let hash = sha256(b"a");
    let key = gateway.user(1).pubkey();
    for content in [b"a", b"b"] {
        gateway.upload(content, "").await;
    }
    Tus(&gateway, 1).begin(5, &[]).await;
    let mut under_way = RawHttp::begin_upload(&gateway, &bytes(1, PIECE), PIECE).await;
    under_way.send(&bytes(1, PIECE - 1)).await;
    eventually("it is under way", async || gateway.on_disk()[2] > 0).await;
    success(gateway.cli(&["ban", &key, "--reason", "spam"]));
    under_way.send(&bytes(1, PIECE)[PIECE - 1..]).await;
    under_way.reply().await.assert_refused(403, "banned");

    let gateway = gateway.restart();
    let user = gateway.user(1);
    let publish = user
        .api(Method::PATCH, &format!("/api/users/me/files/{hash}"))
        .json(&json!({ "visibility": "public" }));
    for refusal in [
        user.upload(b"c").reply().await,
        Tus(&gateway, 1).create(1, &[]).await,
        publish.reply().await,
        report(&user, &hash, "").await,
    ] {
        refusal.assert_refused(403, "banned");
    }
    user.delete(&hash).await.ok();
    assert_eq!(
        gateway.admin().get("/api/admin/users").await["users"],
        json!([{ "pubkey": key, "used": 1, "banned": "spam" }])
    );
    assert!(success(gateway.cli(&["ban", &key, "--remove-files"])).contains("removed 1 file"));
    assert_eq!(gateway.on_disk(), [0; 3]);
    success(gateway.cli(&["ban", "--undo", &key]));
    user.upload(b"c").reply().await.ok();
    assert!(
        failure(gateway.cli(&["ban", text(&gateway.started["pubkey"])]))
            .contains("an admin cannot be banned")
    );
}

#[tokio::test]
async fn an_admin_sees_everyones_files_and_frees_what_unsigned_uploads_hold() {
    let gateway = TestGateway::with(&[("uploads.anonymous", "true"), ("uploads.quota", "10")]);
    gateway.upload(b"a", "signed").await;
    gateway.request(Method::PUT, "/upload?name=unsigned").body("b").reply().await.ok();
    assert_eq!(
        list(&gateway, "files", "files", "owner").await,
        ["anonymous", &gateway.user(1).pubkey()]
    );
    assert_eq!(list(&gateway, "files?owner=anonymous", "files", "name").await, ["unsigned"]);

    let part = Tus(&gateway, 0).begin(4, &[("folder", "f")]).await;
    Tus(&gateway, 0).patch(&part, 0, b"part").await.ok();
    Tus(&gateway, 0).begin(5, &[]).await;
    gateway.admin().api(Method::DELETE, "/api/admin/users/anonymous/uploads").reply().await.ok();
    assert_eq!(list(&gateway, "users?owner=anonymous", "users", "used").await, [1]);
}

#[tokio::test]
async fn an_admin_stops_a_job_and_starts_it_again() {
    // The gateway finds no ffmpeg in bin/, so the job stays queued.
    let folder = Folder::new(&[]);
    folder.write("bin/nothing", b"");
    let gateway = TestGateway::in_folder(folder);
    let file = gateway.upload(b"\0", "a.mp4").await;
    let job = format!("/api/admin/jobs/transcode/{}", text(&file["sha256"]));
    gateway.admin().api(Method::POST, &job).reply().await.assert_refused(404, "no such failed job");
    gateway.admin().api(Method::DELETE, &job).reply().await.ok();
    assert_eq!(gateway.user(1).transcoding_status(&file).await["error"], "an admin stopped it");
    assert_eq!(list(&gateway, "jobs", "jobs", "name").await, ["a.mp4"]);
    gateway.admin().api(Method::POST, &job).reply().await.ok();
    assert_eq!(gateway.user(1).transcoding_status(&file).await["status"], "queued");
}

#[tokio::test]
async fn a_visitor_reports_a_file_or_a_folder_from_its_page() {
    let gateway = TestGateway::start();
    let file = gateway.upload(b"a file", "a").await;
    let folder =
        gateway.user(1).create_collection("f", &[("a", b"1"), ("b", b"the largest")]).await.ok();
    let report = async |item: &serde_json::Value, form: &'static str| {
        gateway
            .request(Method::POST, &format!("{}/report", text(&item["page"])))
            .body(form)
            .reply()
            .await
    };
    report(&file, "type=unknown").await.assert_refused(400, "what is wrong");
    for item in [&file, &file, &folder] {
        let sent = report(item, "type=spam&text=Caf%C3%A9+%3Cb%3E").await;
        assert!(gateway.get(sent.header("location")).await.text().contains("Your report is with"));
    }
    let listed = gateway.admin().get("/api/admin/reports?q=caf%C3%A9").await;
    let [of_folder, of_file] = &listed["reports"].as_array().unwrap()[..] else {
        panic!("{listed}")
    };
    assert_eq!([&of_file["sha256"], &of_file["text"]], [&sha256(b"a file"), "Café <b>"]);
    assert!(
        of_folder["sha256"] == sha256(b"the largest")
            && text(&of_folder["text"]).contains(text(&folder["infohash"]))
    );
}
