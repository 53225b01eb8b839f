//! How a gateway starts, refuses to start, and stops.

use std::{
    fs,
    io::{BufRead, BufReader},
    net::{TcpListener, TcpStream},
    os::unix::fs::PermissionsExt,
    process::Stdio,
};

use crate::support::*;

#[test]
fn start_up_says_where_the_gateway_is_and_what_to_try() {
    let folder = Folder::new(&[("http.public_url", "'http://localhost:1234'")]);
    let mut child =
        folder.seedhead(&["serve"]).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    let banner: String = lines.take_while(|line| !line.contains("Blossom server")).collect();
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(
        banner.contains("is at http://localhost:1234") && banner.contains("add FILE"),
        "{banner}"
    );
}

#[test]
fn a_busy_port_is_named() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let message = Folder::new(&[("http.listen", &format!("'{address}'"))]).start_error();
    assert!(
        message.contains(&format!("{address} is already in use"))
            && message.contains("http.listen"),
        "{message}"
    );
}

#[tokio::test]
async fn a_second_gateway_is_refused_and_disturbs_no_upload() {
    let gateway = TestGateway::start();
    let content = bytes(1, 2 * PIECE);
    let mut raw = RawHttp::begin_upload(&gateway, &content, content.len()).await;
    raw.send(&content[..PIECE]).await;
    eventually("the upload is under way", async || gateway.on_disk()[2] > 0).await;
    assert!(
        gateway.folder.start_error().contains("another gateway is already using the data folder")
    );
    raw.send(&content[PIECE..]).await;
    assert_eq!(raw.reply().await.status, 201);
}

#[test]
fn a_bad_config_stops_start_up_before_anything_is_made() {
    let folder = Folder::new(&[("uploads.qouta", "1")]);
    assert!(folder.start_error().contains("the nearest is uploads.quota"));
    assert!(!folder.path("data").exists());
    assert!(
        failure(folder.seedhead(&["serve", "--config", "none.toml"]).output().unwrap())
            .contains("cannot read none.toml")
    );
}

#[test]
fn a_newer_format_is_refused_and_left_alone() {
    let folder = TestGateway::start().kill();
    assert_eq!(fs::read_to_string(folder.path("data/FORMAT")).unwrap(), "1\n");
    folder.write("data/FORMAT", b"99\n");
    folder.write("data/staging/theirs", b"x");
    let message = folder.start_error();
    assert!(message.contains("format 99") && message.contains("upgrade"), "{message}");
    assert!(folder.path("data/staging/theirs").exists());
}

#[test]
fn someone_elses_folder_is_not_emptied() {
    let folder = Folder::new(&[]);
    folder.write("data/staging/thesis.txt", b"x");
    assert!(folder.start_error().contains("may not be Seedhead's"));
    assert_eq!(folder.files_in("data").len(), 1);
}

#[tokio::test]
async fn a_lost_catalog_is_not_replaced_by_an_empty_one() {
    let gateway = TestGateway::start();
    gateway.upload(b"a", "").await;
    let folder = gateway.kill();
    fs::remove_file(folder.path("data/catalog.sqlite")).unwrap();
    assert!(folder.start_error().contains("catalog.sqlite is missing"));
}

#[tokio::test]
async fn a_restart_keeps_the_key_and_the_files_and_drops_unfinished_uploads() {
    let gateway = TestGateway::start();
    let key = gateway.started["pubkey"].clone();
    gateway.upload(b"kept", "").await;
    let mut unfinished = RawHttp::begin_upload(&gateway, b"", 9 * PIECE).await;
    unfinished.send(&bytes(1, PIECE)).await;
    eventually("the upload is under way", async || gateway.on_disk()[2] > 0).await;
    let gateway = gateway.restart();
    assert_eq!(
        (gateway.on_disk(), &gateway.get("/api/node").await.ok()["pubkey"]),
        ([1, 0, 0], &key)
    );
    gateway.get(&format!("/{}", sha256(b"kept"))).await.assert_is(b"kept");
}

#[tokio::test]
async fn sigterm_lets_transfers_finish_and_takes_no_new_ones() {
    let mut gateway = TestGateway::start();
    let old = bytes(1, 15 * PIECE);
    let new = bytes(2, 2 * PIECE);
    gateway.upload(&old, "").await;
    let mut download = RawHttp::connect(&gateway).await;
    download.send(format!("GET /{} HTTP/1.1\r\n\r\n", sha256(&old)).as_bytes()).await;
    download.head().await;
    let mut upload = RawHttp::begin_upload(&gateway, &new, new.len()).await;
    upload.send(&new[..PIECE]).await;
    eventually("the upload is under way", async || gateway.on_disk()[2] > 0).await;

    gateway.terminate();
    eventually("the port is closed", async || TcpStream::connect(gateway.address("http")).is_err())
        .await;
    upload.send(&new[PIECE..]).await;
    assert_eq!(upload.reply().await.status, 201);
    assert!(download.read_until_closed().await == old);
    assert!(gateway.wait().success());
    assert!(!gateway.log().contains("cutting off"));
    gateway.restart().get(&format!("/{}", sha256(&new))).await.assert_is(&new);
}

#[tokio::test]
async fn a_stalled_upload_does_not_hold_up_the_exit_for_ever() {
    let mut gateway =
        TestGateway::with(&[("http.drain_timeout", "'200 ms'"), ("http.idle_timeout", "'1 day'")]);
    let mut upload = RawHttp::begin_upload(&gateway, b"", 9 * PIECE).await;
    upload.send(&bytes(1, 2 * PIECE)).await;
    eventually("the upload is under way", async || gateway.on_disk()[2] > 0).await;
    gateway.terminate();
    assert!(gateway.wait().success());
    assert_eq!(gateway.on_disk(), [0, 0, 0]);
    assert!(!gateway.log().contains("panicked"), "{}", gateway.log());
}

#[tokio::test]
async fn nothing_stored_is_readable_by_other_users() {
    let gateway = TestGateway::start();
    gateway.upload(b"a", "").await;
    for path in gateway.folder.files_in("data").iter().filter(|path| !path.ends_with("reserve")) {
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    }
}
