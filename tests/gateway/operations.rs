//! Logs and alerts. e2e/test_formats.py reads the metrics with Prometheus's own parser.

use reqwest::Method;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use crate::support::*;

fn lines(gateway: &TestGateway) -> Vec<Value> {
    gateway.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[tokio::test]
async fn each_request_is_logged_under_the_id_that_its_client_got_and_with_no_secret() {
    let key = "AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE";
    let gateway = TestGateway::with(&[
        ("log_format", "'json'"),
        ("log_level", "'debug'"),
        ("http.access_log", "true"),
        ("http.trusted_proxies", "['127.0.0.1']"),
        ("encryption.enabled", "true"),
        ("encryption.key", &format!("'{key}'")),
    ]);
    let file = gateway.upload(b"a", "private name").await;
    let cookie = gateway.get(text(&gateway.started["sign_in"])).await.cookie();
    let upload = Tus(&gateway, 1).begin(1, &[]).await;
    Tus(&gateway, 1).head(&upload).await;
    let download = gateway.request(Method::GET, text(&file["webseed"])).header("cookie", &cookie);
    let id = download
        .header("x-request-id", "not from a proxy")
        .reply()
        .await
        .header("x-request-id")
        .to_owned();
    let takedown = gateway.admin().api(Method::PUT, &format!("/api/admin/blocks/{}", sha256(b"b")));
    takedown
        .header("x-forwarded-for", "203.0.113.1")
        .header("x-request-id", "of-the-proxy")
        .reply()
        .await
        .ok();

    let lines = lines(&gateway);
    let logged = |id: &str| lines.iter().find(|line| line["request_id"] == id).unwrap();
    assert_eq!([&logged(&id)["status"], &logged(&id)["bytes"]], [200, 1]);
    assert_eq!(logged(&id)["path"], format!("/webseed/{}…", &text(&file["infohash"])[..12]));
    assert_eq!(logged("of-the-proxy")["client"], "203.0.113.1");
    assert!(
        lines.iter().any(
            |line| line["action"] == "takedown" && line["span"]["request_id"] == "of-the-proxy"
        )
    );
    let own_key = std::fs::read_to_string(gateway.folder.path("data/gateway.key")).unwrap();
    let last = |text: &str| text.rsplit(['=', '/']).next().unwrap().to_owned();
    for secret in [
        key,
        own_key.trim(),
        &last(&cookie),
        &last(text(&gateway.started["sign_in"])),
        &last(&upload),
        &sha256(b"a"),
        "private",
        "Nostr ey",
    ] {
        assert!(!gateway.log().contains(secret), "{secret}");
    }
}

#[tokio::test]
async fn without_the_access_log_only_the_gateways_own_failures_are_logged() {
    let gateway = TestGateway::with(&[("log_format", "'json'")]);
    let file = gateway.upload(b"a", "a").await;
    flip_a_bit(&gateway.folder.objects_in("data")[0], 0);
    assert_ne!(gateway.get("/nothing").await.header("x-request-id"), "");
    let failed = gateway.get(text(&file["url"])).await;
    let requests: Vec<_> =
        lines(&gateway).into_iter().filter(|line| line["request_id"].is_string()).collect();
    let [line] = &requests[..] else { panic!("{requests:?}") };
    assert_eq!([&line["request_id"], &line["level"]], [failed.header("x-request-id"), "ERROR"]);
    assert!(text(&line["reason"]).contains("damaged") && line["client"].is_null());
}

#[tokio::test]
async fn the_webhook_hears_once_when_health_falls_and_once_when_it_is_back() {
    let hook = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("'http://{}/a-secret'", hook.local_addr().unwrap());
    let gateway = TestGateway::with(&[
        ("health.webhook", &url),
        ("health.threshold", "80"),
        ("health.interval", "'100 ms'"),
    ]);
    let receive_alert = async |status: u16| {
        let mut call = BufReader::new(hook.accept().await.unwrap().0);
        let mut head = String::new();
        while call.read_line(&mut head).await.unwrap() > 2 {}
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
        let mut body = vec![0; length.parse().unwrap()];
        call.read_exact(&mut body).await.unwrap();
        call.write_all(format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n").as_bytes())
            .await
            .unwrap();
        serde_json::from_slice::<Value>(&body).unwrap()
    };
    let file = gateway.upload(b"a", "a").await;
    flip_a_bit(&gateway.folder.objects_in("data")[0], 0);
    gateway.get(text(&file["url"])).await;
    for status in [500, 200] {
        assert!(
            text(&receive_alert(status).await["text"])
                .starts_with("health has fallen to 50: storage: damaged")
        );
    }
    gateway.upload(b"a", "a").await;
    assert_eq!(receive_alert(200).await["is_low"], false);
    assert!(
        gateway.log().matches("health has fallen").count() == 1
            && !gateway.log().contains("a-secret")
    );
}
