//! The Blossom specification, and what real Blossom clients send and expect.

use base64::{Engine, engine::general_purpose as alphabets};
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

async fn put(gateway: &TestGateway, authorization: &str, body: &'static [u8]) -> Reply {
    gateway
        .request(Method::PUT, "/upload")
        .header("authorization", authorization)
        .body(body)
        .reply()
        .await
}

fn token(gateway: &TestGateway, created_at: u64, expiration: u64) -> String {
    let tags = [["t", "upload"], ["x", &sha256(b"a")], ["expiration", &expiration.to_string()]];
    auth_header(&gateway.user(1).event(24242, created_at, "", &tags))
}

fn hashes(list: &Reply) -> Vec<String> {
    list.ok().as_array().unwrap().iter().map(|blob| text(&blob["sha256"]).to_owned()).collect()
}

#[tokio::test]
async fn a_descriptor_has_what_amethyst_and_primal_read() {
    let gateway = TestGateway::with(&[("http.public_url", "'https://Files.Example.org/'")]);
    let reply = gateway.user(1).upload(b"hello").header("content-type", "text/plain").reply().await;
    let blob = reply.json();
    let hash = sha256(b"hello");
    let url = format!("https://files.example.org/{hash}.txt");
    assert_eq!(reply.status, 201);
    for (field, value) in [
        ("url", json!(url)),
        ("sha256", json!(hash)),
        ("size", json!(5)),
        ("type", json!("text/plain")),
        ("name", json!(format!("{hash}.txt"))),
        ("visibility", json!("unlisted")),
    ] {
        assert_eq!(blob[field], value);
    }
    assert!(blob["uploaded"].as_u64().unwrap().abs_diff(now()) < 600);
    assert!(
        text(&blob["magnet"])
            .starts_with(&format!("magnet:?xt=urn:btih:{}&", text(&blob["infohash"])))
    );
    let tags: Vec<[String; 2]> = serde_json::from_value(blob["nip94"].clone()).unwrap();
    for tag in [
        ["url", &url],
        ["m", "text/plain"],
        ["x", &hash],
        ["size", "5"],
        ["magnet", text(&blob["magnet"])],
        ["i", text(&blob["infohash"])],
    ] {
        assert!(tags.iter().any(|given| *given == tag), "{tag:?}");
    }
}

#[tokio::test]
async fn a_token_may_be_in_any_base64_with_any_content() {
    let gateway = TestGateway::start();
    let tags = [["t", "upload"], ["x", &sha256(b"a")], ["expiration", "4000000000"]];
    for content in ["Upload 報告 ???>>>~~~ 🌱", "Upload 報告 ???>>>~~~ 🌱."] {
        let event = gateway.user(1).event(24242, now(), content, &tags);
        for alphabet in [
            alphabets::STANDARD,
            alphabets::STANDARD_NO_PAD,
            alphabets::URL_SAFE,
            alphabets::URL_SAFE_NO_PAD,
        ] {
            put(&gateway, &format!("Nostr {}", alphabet.encode(&event)), b"a").await.ok();
        }
    }
    let latin1: Vec<u8> =
        gateway.user(1).event(24242, now(), "café", &tags).chars().map(|c| c as u8).collect();
    put(&gateway, &format!("Nostr {}", alphabets::STANDARD.encode(latin1)), b"a").await.ok();
}

#[tokio::test]
async fn a_preflight_without_a_token_is_401_before_any_other_check() {
    let gateway = TestGateway::start();
    let request = gateway.request(Method::HEAD, "/upload?visibility=nonsense");
    let request = request.header("x-sha-256", "nonsense").header("x-content-length", u64::MAX);
    request.reply().await.assert_refused(401, "Authorization");
}

#[tokio::test]
async fn a_preflight_answers_exactly_200_or_the_refusal_to_come() {
    let gateway = TestGateway::start();
    let hash = sha256(b"a");
    let preflight = || gateway.user(1).blossom(Method::HEAD, "/upload", "upload", &hash);
    assert_eq!(
        preflight().header("x-sha-256", &hash).header("x-content-length", 1).reply().await.status,
        200
    );
    assert_eq!(preflight().reply().await.status, 200);
    preflight().header("x-content-length", u64::MAX).reply().await.assert_refused(413, "100.0 GB");
    preflight()
        .header("x-content-length", "ten")
        .reply()
        .await
        .assert_refused(400, "X-Content-Length");
    preflight().header("x-sha-256", "abc").reply().await.assert_refused(400, "X-SHA-256");
    preflight().header("x-sha-256", sha256(b"b")).reply().await.assert_refused(401, "x tag");
}

#[tokio::test]
async fn a_fast_clock_a_reused_token_and_milliseconds_are_accepted() {
    let gateway = TestGateway::start();
    let fast = token(&gateway, now() + 60, now() + 600);
    assert_eq!(put(&gateway, &fast, b"a").await.status, 201);
    assert_eq!(put(&gateway, &fast, b"a").await.status, 200);
    put(&gateway, &token(&gateway, now(), (now() + 600) * 1000), b"a").await.ok();
}

#[tokio::test]
async fn a_refusal_for_time_names_the_skew() {
    let gateway = TestGateway::start();
    put(&gateway, &token(&gateway, now() + 950, now() + 2000), b"a")
        .await
        .assert_refused(401, "was made 9");
    put(&gateway, &token(&gateway, now() - 600, now() - 300), b"a")
        .await
        .assert_refused(401, "expired 3");
    put(&gateway, &token(&gateway, now(), (now() - 300) * 1000), b"a")
        .await
        .assert_refused(401, "expired 3");
}

#[tokio::test]
async fn a_token_may_expire_while_the_body_arrives() {
    let gateway = TestGateway::start();
    let mut raw = RawHttp::connect(&gateway).await;
    let expiration = now() + 4;
    let token = token(&gateway, now(), expiration);
    let head = format!(
        "PUT /upload HTTP/1.1\r\nAuthorization: {token}\r\nContent-Length: 1\r\nExpect: 100-continue\r\n\r\n"
    );
    raw.send(head.as_bytes()).await;
    assert_eq!(raw.head().await.status, 100);
    eventually("the token has expired", async || now() > expiration).await;
    raw.send(b"a").await;
    assert_eq!(raw.reply().await.status, 201);
}

#[tokio::test]
async fn a_server_tag_is_compared_by_host_name() {
    let gateway = TestGateway::with(&[("http.public_url", "'https://files.example.org'")]);
    let scoped = |server| {
        gateway
            .user(1)
            .token("upload", &[["x", &sha256(b"a")], ["server", "a.example"], ["server", server]])
    };
    for server in [
        "files.example.org",
        "https://files.example.org/",
        "files.example.org:443",
        "FILES.example.org/",
    ] {
        put(&gateway, &scoped(server), b"a").await.ok();
    }
    let elsewhere = gateway.request(Method::PUT, "/upload").header("host", "b.example");
    elsewhere
        .header("authorization", scoped("b.example"))
        .body("a")
        .reply()
        .await
        .assert_refused(401, "server tag");
}

#[tokio::test]
async fn a_token_for_something_else_is_refused() {
    let gateway = TestGateway::start();
    let user = gateway.user(1);
    let hash = sha256(b"a");
    let forged = user.event(
        24242,
        now(),
        "mine",
        &[["t", "upload"], ["x", &hash], ["expiration", "4000000000"]],
    );
    for (token, cause) in [
        (user.token("delete", &[["x", &hash]]), "\"upload\""),
        (user.token("upload", &[]), "x tag"),
        (user.token("upload", &[["x", &sha256(b"b")]]), "x tag"),
        (
            auth_header(&user.event(24242, now(), "", &[["t", "upload"], ["x", &hash]])),
            "expiration",
        ),
        (auth_header(&user.event(1, now(), "", &[])), "kind"),
        (auth_header(&forged.replace("mine", "ours")), "signature"),
        (auth_header("{}"), "not a Nostr event"),
        ("Nostr !".into(), "base64"),
        ("Bearer a".into(), "Nostr"),
    ] {
        put(&gateway, &token, b"a").await.assert_refused(401, cause);
    }
    assert_eq!(gateway.on_disk(), [0, 0, 0]);
}

#[tokio::test]
async fn an_upload_needs_no_hash_type_or_length_header() {
    let gateway = TestGateway::start();
    let content = bytes(1, 200_000);
    let blob = gateway.user(1).upload_streamed(&content).reply().await.ok();
    gateway.get(text(&blob["url"])).await.assert_is(&content);
    let several = gateway.user(1).token("upload", &[["x", &sha256(b"b")], ["x", &sha256(b"a")]]);
    put(&gateway, &several, b"a").await.ok();
}

#[tokio::test]
async fn a_setting_answers_200_to_new_uploads() {
    let gateway = TestGateway::with(&[("uploads.always_answer_200", "true")]);
    assert_eq!(gateway.user(1).upload(b"a").reply().await.status, 200);
}

#[tokio::test]
async fn a_list_pages_by_cursor_and_is_never_cut_short() {
    let gateway = TestGateway::start();
    let user = gateway.user(1);
    let mut newest_first = Vec::new();
    for number in 0..230 {
        newest_first.insert(
            0,
            text(&user.upload(&bytes(number, 9)).reply().await.ok()["sha256"]).to_owned(),
        );
    }
    let page = async |query: &str| hashes(&user.list(&user.pubkey(), query).await);
    assert_eq!(page("").await, newest_first);
    assert_eq!(page("?limit=100000").await, newest_first);
    assert_eq!(page("?limit=150").await, newest_first[..150]);
    assert_eq!(
        page(&format!("?limit=150&cursor={}", newest_first[149])).await,
        newest_first[150..]
    );
    assert!(page(&format!("?cursor={}", newest_first[229])).await.is_empty());
    user.list(&user.pubkey(), &format!("?cursor={}", sha256(b"?")))
        .await
        .assert_refused(400, "cursor");
    user.list(&user.pubkey(), "?limit=-1").await.assert_refused(400, "limit");
}

#[tokio::test]
async fn a_list_pages_by_time() {
    let gateway = TestGateway::start();
    let user = gateway.user(1);
    let first = gateway.upload(b"old", "").await["uploaded"].as_u64().unwrap();
    eventually("the next second", async || now() > first).await;
    gateway.upload(b"new", "").await;
    let page = async |query: String| hashes(&user.list(&user.pubkey(), &query).await);
    assert_eq!(page(format!("?until={first}")).await, [sha256(b"old")]);
    assert_eq!(page(format!("?since={}", first + 1)).await, [sha256(b"new")]);
    assert!(page(format!("?until={}", first - 1)).await.is_empty());
}

#[tokio::test]
async fn a_list_needs_a_token_and_shows_others_only_public_files() {
    let gateway = TestGateway::start();
    let owner = gateway.user(1);
    let other = gateway.user(2);
    owner.upload(b"public").query(&[("visibility", "Public")]).reply().await.ok();
    owner.upload(b"unlisted").reply().await.ok();
    gateway.get(&format!("/list/{}", owner.pubkey())).await.assert_refused(401, "Authorization");
    assert_eq!(hashes(&owner.list(&owner.pubkey().to_uppercase(), "").await).len(), 2);
    assert_eq!(hashes(&other.list(&owner.pubkey(), "").await), [sha256(b"public")]);
    other
        .list(&owner.pubkey(), &format!("?cursor={}", sha256(b"unlisted")))
        .await
        .assert_refused(400, "cursor");
}

#[tokio::test]
async fn content_stays_until_its_last_owner_deletes_it() {
    let gateway = TestGateway::start();
    let hash = sha256(b"ours");
    assert_eq!(gateway.user(1).upload(b"ours").reply().await.status, 201);
    assert_eq!(gateway.user(2).upload(b"ours").reply().await.status, 200);
    gateway.user(3).delete(&hash).await.assert_refused(404, "no file");
    let for_another =
        gateway.user(1).blossom(Method::DELETE, &format!("/{hash}"), "delete", &sha256(b"x"));
    for_another.reply().await.assert_refused(401, "x tag");
    gateway.user(1).delete(&hash).await.ok();
    gateway.get(&format!("/{hash}")).await.assert_is(b"ours");
    gateway
        .user(2)
        .blossom(Method::DELETE, &format!("/{hash}.bin"), "delete", &hash)
        .reply()
        .await
        .ok();
    for method in [Method::GET, Method::HEAD] {
        gateway.request(method, &format!("/{hash}")).reply().await.assert_refused(404, "no blob");
    }
    assert_eq!(gateway.on_disk(), [0, 0, 0]);
}

#[tokio::test]
async fn a_type_is_sniffed_only_when_the_label_says_nothing() {
    let gateway = TestGateway::start();
    let webm = b"\x1a\x45\xdf\xa3\x9f\x42\x86\x81\x01\x42\xf7\x81\x01\x42\xf2\x81\x04\x42\xf3\x81\x08\x42\x82\x84webm";
    let zip =
        b"PK\x03\x04\x14\0\0\0\x08\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x13\0\0\0AndroidManifest.xml";
    let apk = "application/vnd.android.package-archive";
    let cases: [(&[u8], _, _, _); 7] = [
        (webm, "application/octet-stream", "video/webm", ".webm"),
        (webm, "application/x-www-form-urlencoded", "video/webm", ".webm"),
        (webm, "audio/webm", "audio/webm", ".weba"),
        (zip, apk, apk, ".apk"),
        (zip, "", apk, ".apk"),
        (&bytes(1, 999), "", "application/octet-stream", ".bin"),
        (&bytes(1, 999), "image/jpeg", "image/jpeg", ".jpg"),
    ];
    for (number, (head, label, stored, extension)) in (0..).zip(cases) {
        let content = [head, &[number; 300]].concat();
        let blob: Value =
            gateway.user(1).upload(&content).header("content-type", label).reply().await.ok();
        assert_eq!(blob["type"], stored);
        assert!(text(&blob["url"]).ends_with(extension), "{}", blob["url"]);
    }
}

#[tokio::test]
async fn any_extension_gives_the_same_content_and_type() {
    let gateway = TestGateway::start();
    gateway.user(1).upload(b"a").header("content-type", "image/png").reply().await.ok();
    for extension in ["", ".png", ".html", ".tar.gz", "."] {
        let reply = gateway.get(&format!("/{}{extension}", sha256(b"a"))).await;
        assert_eq!((reply.header("content-type"), &reply.body[..]), ("image/png", &b"a"[..]));
    }
}

#[tokio::test]
async fn an_owner_can_correct_a_type_but_not_one_that_others_rely_on() {
    let gateway = TestGateway::start();
    let served_after = async |user, label| {
        gateway.user(user).upload(b"a").header("content-type", label).reply().await.ok();
        gateway.get(&format!("/{}", sha256(b"a"))).await.header("content-type").to_owned()
    };
    assert_eq!(served_after(1, "image/gif").await, "image/gif");
    assert_eq!(served_after(1, "image/png").await, "image/png");
    assert_eq!(served_after(1, "").await, "image/png");
    assert_eq!(served_after(2, "text/html").await, "image/png");
    gateway.user(1).delete(&sha256(b"a")).await.ok();
    assert_eq!(
        gateway.get(&format!("/{}", sha256(b"a"))).await.header("content-type"),
        "text/html"
    );
}

#[tokio::test]
async fn a_browser_can_read_every_reply() {
    let gateway = TestGateway::start();
    let preflight = gateway.request(Method::OPTIONS, "/upload").reply().await;
    let allowed = preflight.header("access-control-allow-headers");
    assert!(preflight.status == 200 && allowed.contains("Authorization") && allowed.contains('*'));
    assert!(
        ["GET", "HEAD", "PUT", "DELETE"]
            .iter()
            .all(|m| preflight.header("access-control-allow-methods").contains(m))
    );
    let blob = gateway.upload(b"a", "").await;
    let wrong_method = gateway.request(Method::POST, "/upload").reply().await;
    wrong_method.assert_refused(405, "method");
    assert!(wrong_method.header("allow").contains("PUT"));
    let unknown = gateway.get("/no/such/route").await;
    unknown.assert_refused(404, "no such route");
    for reply in [preflight, wrong_method, unknown, gateway.get(text(&blob["url"])).await] {
        assert_eq!(reply.header("access-control-allow-origin"), "*");
        assert!(
            ["X-Reason", "Content-Range"]
                .iter()
                .all(|h| reply.header("access-control-expose-headers").contains(h))
        );
    }
}

#[tokio::test]
async fn only_allowed_keys_and_admins_upload() {
    let allowed = nostr::Keys::parse(&hex::encode([1; 32])).unwrap().public_key().to_hex();
    let gateway =
        TestGateway::with(&[("uploads.allow", &format!("['{}']", allowed.to_uppercase()))]);
    gateway.user(1).upload(b"a").reply().await.ok();
    gateway.admin().upload(b"a").reply().await.ok();
    gateway.user(2).upload(b"a").reply().await.assert_refused(403, "uploads.allow");
    gateway.user(2).upload_part(b"a").await.assert_refused(403, "uploads.allow");
}

#[tokio::test]
async fn unsigned_uploads_do_not_touch_each_other_and_an_admin_removes_them() {
    let gateway = TestGateway::with(&[("uploads.anonymous", "true")]);
    let unsigned = async |query| {
        gateway.request(Method::PUT, &format!("/upload{query}")).body("a").reply().await.ok()
    };
    assert_eq!(gateway.request(Method::HEAD, "/upload").reply().await.status, 200);
    let first = unsigned("?name=diary.txt").await;
    assert_eq!(unsigned("?visibility=public").await["name"], format!("{}.bin", sha256(b"a")));
    assert_eq!(unsigned("?name=diary.txt").await, first);
    gateway.user(1).delete(&sha256(b"a")).await.assert_refused(404, "no file");
    gateway.admin().delete(&sha256(b"a")).await.ok();
    assert_eq!(gateway.on_disk(), [0, 0, 0]);
}

#[tokio::test]
async fn the_same_bytes_under_another_name_do_not_publish_that_name() {
    let gateway = TestGateway::start();
    let upload = async |query: &[(&str, &str)]| {
        gateway.user(1).upload(b"a").query(query).reply().await.ok()["name"].take()
    };
    assert_eq!(upload(&[("name", "open"), ("visibility", "public")]).await, "open");
    assert_eq!(upload(&[("name", "private")]).await, "open");
    assert_eq!(upload(&[("name", "private"), ("visibility", "unlisted")]).await, "private");
}

#[tokio::test]
async fn a_delete_heeds_its_preconditions() {
    let gateway = TestGateway::start();
    gateway.upload(b"a", "").await;
    let hash = sha256(b"a");
    let delete = |name, value| {
        gateway
            .user(1)
            .blossom(Method::DELETE, &format!("/{hash}"), "delete", &hash)
            .header(name, value)
            .reply()
    };
    delete("if-match", "\"other\"".to_owned()).await.assert_refused(412, "condition");
    delete("if-none-match", "*".to_owned()).await.assert_refused(412, "condition");
    delete("if-match", format!("\"{hash}\"")).await.ok();
}
