//! Signing in and out, and what a session cookie can and cannot do.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

async fn me(gateway: &TestGateway, cookie: &str) -> Reply {
    gateway.request(Method::GET, "/api/users/me").header("cookie", cookie).reply().await
}

#[tokio::test]
async fn the_start_up_link_signs_the_operator_in_once() {
    let gateway = TestGateway::start();
    let link = text(&gateway.started["sign_in"]);
    assert_eq!(gateway.request(Method::HEAD, link).reply().await.header("set-cookie"), "");
    let replies = futures_util::future::join_all((0..8).map(|_| gateway.get(link))).await;
    let (signed_in, refused): (Vec<_>, Vec<_>) =
        replies.iter().partition(|reply| reply.status == 303);
    refused.iter().for_each(|reply| reply.assert_refused(403, "seedhead sign-in"));
    let [reply] = signed_in[..] else { panic!("{} were signed in", signed_in.len()) };
    assert!(reply.header("set-cookie").ends_with("; Path=/; HttpOnly; SameSite=Lax"));
    assert_eq!(me(&gateway, &reply.cookie()).await.ok()["admin"], true);
    assert!(!gateway.log().contains(link.split_once('=').unwrap().1));
}

#[tokio::test]
async fn the_command_prints_a_fresh_link_for_admins_only() {
    let gateway = TestGateway::start();
    let cookie = gateway.get(success(gateway.cli(&["sign-in"])).trim()).await.cookie();
    assert_eq!(me(&gateway, &cookie).await.ok()["pubkey"], gateway.started["pubkey"]);

    gateway.folder.write("key", hex::encode([1; 32]).as_bytes());
    assert!(failure(gateway.cli(&["sign-in", "--key", "key"])).contains("admins"));
    let by_cookie = gateway.request(Method::POST, "/api/session/links").header("cookie", cookie);
    by_cookie.reply().await.assert_refused(401, "NIP-98");
}

#[tokio::test]
async fn a_sign_in_cannot_be_replayed_even_after_a_restart() {
    let gateway = TestGateway::with(&[("http.public_url", "'http://localhost:1'")]);
    let mut tokens = Vec::new();
    for path in ["/api/session", "/api/session/links"] {
        gateway.admin().api(Method::POST, path).reply().await.assert_refused(401, "challenge");
        let challenge = gateway.request(Method::POST, "/api/session/challenge").reply().await.ok();
        let url = format!("http://localhost:1{path}");
        let tags = [["u", &url], ["method", "POST"], ["challenge", text(&challenge["tags"][2][1])]];
        // The token is five minutes old, as if the user's signer had taken that long to approve it.
        tokens.push((path, auth_header(&gateway.admin().event(27235, now() - 300, "", &tags))));
    }
    let send = async |gateway: &TestGateway, (path, token): &(&str, String)| {
        gateway.request(Method::POST, path).header("authorization", token).reply().await
    };
    for token in &tokens {
        send(&gateway, token).await.ok();
        send(&gateway, token).await.assert_refused(401, "good once");
    }
    let gateway = gateway.restart();
    for token in &tokens {
        send(&gateway, token).await.assert_refused(401, "good once");
    }
}

#[tokio::test]
async fn a_session_outlasts_a_restart_and_not_a_sign_out() {
    let gateway = TestGateway::start();
    let cookie = gateway.user(1).cookie().await;
    let other = gateway.user(1).cookie().await;
    let gateway = gateway.restart();
    assert_eq!(me(&gateway, &cookie).await.ok()["pubkey"], gateway.user(1).pubkey());
    let secret = hex::decode(cookie.split_once('=').unwrap().1).unwrap();
    assert!(
        gateway
            .folder
            .files_in("data")
            .iter()
            .all(|file| file.ends_with("reserve")
                || !contains(&std::fs::read(file).unwrap(), &secret))
    );

    for (cookie, method, path) in
        [(cookie, Method::POST, "/sign-out"), (other, Method::DELETE, "/api/session")]
    {
        me(&gateway, &cookie).await.ok();
        let reply = gateway.request(method, path).header("cookie", &cookie).reply().await;
        assert!(reply.header("set-cookie").contains("=; Max-Age=0"));
        me(&gateway, &cookie).await.assert_refused(401, "sign in again");
    }
}

#[tokio::test]
async fn another_site_can_change_nothing_with_the_cookie() {
    let gateway = TestGateway::start();
    let file = format!("/api/users/me/files/{}", text(&gateway.upload(b"a", "a").await["sha256"]));
    let cookie = gateway.user(1).cookie().await;
    let foreign = [
        ("origin", "http://127.0.0.1:1"),
        ("origin", "null"),
        ("sec-fetch-site", "same-site"),
        ("sec-fetch-site", "cross-site"),
    ];
    for (name, value) in foreign {
        for (method, path) in [
            (Method::DELETE, file.as_str()),
            (Method::PATCH, &file),
            (Method::POST, &format!("{file}/transcode")),
            (Method::POST, "/api/uploads"),
            (Method::POST, "/api/collections"),
            (Method::POST, "/api/session"),
            (Method::POST, "/api/session/remote"),
            (Method::POST, "/api/session/remote/status"),
            (Method::POST, "/sign-out"),
        ] {
            let reply = gateway
                .request(method, path)
                .header("cookie", &cookie)
                .header(name, value)
                .reply()
                .await;
            reply.assert_refused(403, "another site");
            assert_eq!(reply.header("access-control-allow-credentials"), "");
        }
    }
    let blossom = gateway.request(Method::PUT, "/upload").header("cookie", &cookie).body("b");
    blossom.reply().await.assert_refused(401, "Blossom token");
    let own = gateway
        .request(Method::DELETE, &file)
        .header("cookie", &cookie)
        .header("origin", gateway.url(""));
    // Behind a proxy that asks for a password, a browser sends Basic credentials with the cookie.
    own.basic_auth("me", Some("secret")).reply().await.ok();
}

#[tokio::test]
async fn a_page_that_was_signed_in_never_uploads_as_anyone_else() {
    let gateway = TestGateway::with(&[("uploads.anonymous", "true")]);
    for (cookie, status) in [
        (String::new(), 401),
        (gateway.user(2).cookie().await, 401),
        (gateway.user(1).cookie().await, 201),
    ] {
        let request =
            Tus(&gateway, 0).request(Method::POST, "/api/uploads").header("upload-length", 1);
        let request =
            request.header("cookie", cookie).header("x-signed-in-as", gateway.user(1).pubkey());
        assert_eq!(request.reply().await.status, status);
    }
}

#[tokio::test]
async fn behind_https_the_cookie_is_secure() {
    let gateway = TestGateway::with(&[("http.public_url", "'https://localhost'")]);
    assert!(
        gateway
            .get(text(&gateway.started["sign_in"]))
            .await
            .header("set-cookie")
            .ends_with("; Secure")
    );
}

#[tokio::test]
async fn a_key_keeps_its_fifty_newest_sessions() {
    let gateway = TestGateway::start();
    let mut cookies = Vec::new();
    for _ in 0..51 {
        cookies.push(gateway.user(1).cookie().await);
    }
    assert_eq!(
        [me(&gateway, &cookies[0]).await.status, me(&gateway, &cookies[1]).await.status],
        [401, 200]
    );
}

async fn remote_failure(gateway: &TestGateway, relay: &str) -> String {
    let post = async |path, body: Value| {
        gateway.request(Method::POST, path).json(&body).reply().await.ok()
    };
    let bunker = format!("bunker://{}?relay={relay}", gateway.user(1).pubkey());
    let id = post("/api/session/remote", json!({ "bunker": bunker })).await["id"].take();
    let status = async || post("/api/session/remote/status", json!({ "id": id })).await;
    eventually("it has failed", async || status().await["status"] == "failed").await;
    text(&status().await["error"]).to_owned()
}

#[tokio::test]
async fn a_remote_signers_relay_may_not_be_at_a_private_address() {
    let gateway = TestGateway::start();
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    for host in ["127.0.0.1", "localhost", "2130706433", "[::ffff:127.0.0.1]"] {
        let relay = format!("ws://{host}:{}", listener.local_addr().unwrap().port());
        let error = remote_failure(&gateway, &relay).await;
        assert!(error.contains("fetch.allow_private"), "{error}");
    }
    assert!(listener.accept().is_err());
}

#[tokio::test]
async fn a_relay_that_refuses_is_quoted_after_we_have_logged_in_to_it() {
    let relay = TestRelay::start(|_| Some((false, "blocked: members only"))).await;
    relay.state.lock().needs_auth = true;
    let gateway = TestGateway::with(&[("fetch.allow_private", "true")]);
    assert!(remote_failure(&gateway, &relay.url).await.contains("members only"));
    assert_eq!(relay.state.lock().authenticated.len(), 1);
}

#[tokio::test]
async fn a_remote_sign_in_that_cannot_start_says_why() {
    let gateway = TestGateway::start();
    for (body, cause) in [
        (json!({}), "no relay"),
        (json!({ "bunker": "nsec1abc" }), "secret key"),
        (json!({ "bunker": "me@example.org" }), "bunker://"),
    ] {
        gateway
            .request(Method::POST, "/api/session/remote")
            .json(&body)
            .reply()
            .await
            .assert_refused(400, cause);
    }
}
