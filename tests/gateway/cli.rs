//! The client commands.

use std::{
    ffi::OsStr,
    fs,
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
};

use serde_json::Value;

use crate::support::*;

fn json(output: std::process::Output) -> Value {
    serde_json::from_str(&success(output)).unwrap()
}

#[tokio::test]
async fn add_ls_and_rm_work_with_no_options() {
    let gateway = TestGateway::start();
    let content = bytes(1, THRESHOLD);
    gateway.folder.write("a b+é.bin", &content);
    gateway.folder.write("empty", b"");
    let added = gateway.cli(&["add", "a b+é.bin", "empty"]);
    assert!(added.stderr.is_empty(), "bars belong on a terminal only");
    let printed = success(added);
    let url = printed.split_whitespace().find(|word| word.starts_with("http://")).unwrap();
    gateway.get(url).await.assert_is(&content);
    assert_eq!(printed.matches("magnet:?xt=").count(), 1);

    let listed = success(gateway.cli(&["ls", "+É"]));
    assert!(
        listed.starts_with(&sha256(&content)) && listed.ends_with("unlisted  a b+é.bin\n"),
        "{listed}"
    );
    success(gateway.cli(&["rm", url, &sha256(b"").to_uppercase()]));
    assert_eq!(success(gateway.cli(&["ls", "--json"])), "[]\n");
    assert!(failure(gateway.cli(&["rm", url])).contains("you have no file"));
}

#[tokio::test]
async fn a_folder_becomes_one_collection_and_links_are_not_followed() {
    let gateway = TestGateway::start();
    gateway.folder.write("album/one.txt", b"1");
    gateway.folder.write("album/disc 2/.two", b"2");
    std::os::unix::fs::symlink("../data/gateway.key", gateway.folder.path("album/link")).unwrap();
    let output = gateway.cli(&["add", "album/", "--public", "--json"]);
    assert!(String::from_utf8_lossy(&output.stderr).contains("skipping album/link"));
    let album = json(output);
    assert_eq!(
        (text(&album["name"]), text(&album["visibility"]), album["file_count"].as_u64()),
        ("album", "public", Some(2))
    );
    assert_eq!(
        gateway.get(text(&album["files"][1]["url"])).await.header("content-type"),
        "text/plain"
    );
    assert!(success(gateway.cli(&["ls"])).ends_with("album/\n"));
    success(gateway.cli(&["rm", text(&album["infohash"])]));
    assert_eq!(gateway.on_disk(), [0, 0, 0]);
}

#[tokio::test]
async fn another_machine_uses_its_own_key() {
    let gateway = TestGateway::start();
    let elsewhere = Folder::new(&[]);
    elsewhere.write("a.txt", b"a");
    let server = format!("localhost:{}", gateway.address("http").port());
    let run = |arguments: &[&str]| {
        elsewhere.seedhead(arguments).args(["--server", &server]).output().unwrap()
    };
    assert!(failure(run(&["add", "a.txt"])).contains("seedhead key new"));
    let key = json(run(&["key", "new", "--key", "my.key", "--json"]));
    assert_eq!(fs::metadata(elsewhere.path("my.key")).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(failure(run(&["key", "new", "--key", "my.key"])).contains("never overwritten"));
    assert_eq!(json(run(&["key", "show", "--key", "my.key", "--json"])), key);
    success(run(&["add", "a.txt", "--key", "my.key"]));
    assert_eq!(json(run(&["ls", "--key", "my.key", "--json"]))[0]["name"], "a.txt");
    assert_eq!(success(gateway.cli(&["ls"])), "");
}

#[test]
fn a_printed_key_is_a_key_file_even_as_powershell_saves_it() {
    let folder = Folder::new(&[]);
    let printed = success(folder.seedhead(&["key", "new"]).output().unwrap());
    let utf16 = format!("\u{feff}{}", printed.replace('\n', "\r\n"));
    folder.write("my.key", &utf16.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let shown = success(folder.seedhead(&["key", "show", "--key", "my.key"]).output().unwrap());
    assert!(shown.contains(&nostr::Keys::parse(printed.trim()).unwrap().public_key().to_hex()));
}

#[tokio::test]
async fn status_shows_what_is_stored() {
    let gateway = TestGateway::start();
    gateway.upload(&bytes(1, 2000), "").await;
    assert!(success(gateway.cli(&["status"])).contains("2.0 kB (files: 1, collections: 0)"));
    assert_eq!(
        json(gateway.cli(&["status", "--json"]))["node"]["pubkey"],
        json(gateway.cli(&["key", "show", "--json"]))["pubkey"]
    );
}

#[test]
fn a_failure_is_one_line_with_its_remedy() {
    let gateway = TestGateway::with(&[("uploads.max_size", "1")]);
    gateway.folder.write("big", b"ab");
    gateway.folder.write("ok", b"a");
    fs::create_dir(gateway.folder.path("hollow")).unwrap();
    let cases: [(&[&str], _); 7] = [
        (&["add", "ok", "missing"], "cannot read missing: No such file"),
        (&["add", "ok", "http://127.0.0.1/a"], "import it in the web app"),
        (&["add", "magnet:?xt=urn:btih:0"], "import it in the web app"),
        (&["add", "big"], "uploads.max_size"),
        (&["add", "hollow"], "no bytes to upload"),
        (&["rm", "ok"], "`seedhead ls` shows them"),
        (&["ls", "--server", "ftp://localhost"], "write it like"),
    ];
    for (arguments, expected) in cases {
        let message = failure(gateway.cli(arguments));
        assert!(message.contains(expected), "{message}");
    }
    assert_eq!(gateway.on_disk(), [0, 0, 0]);
    let server = gateway.url("");
    let message =
        failure(gateway.kill().seedhead(&["status", "--server", &server]).output().unwrap());
    assert!(message.contains("cannot reach") && message.contains("seedhead serve"), "{message}");
}

#[test]
fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        let script = success(Folder::new(&[]).seedhead(&["completions", shell]).output().unwrap());
        assert!(script.contains("serve") && script.contains("public"));
    }
}

#[tokio::test]
async fn a_folder_that_fails_leaves_no_parts() {
    let gateway = TestGateway::with(&[("uploads.quota", "10")]);
    gateway.folder.write("key", hex::encode([1; 32]).as_bytes());
    gateway.folder.write("folder/a", b"12345");
    gateway.folder.write("folder/b", b"12345");
    gateway.user(1).upload_part(b"x").await.ok();
    assert!(failure(gateway.cli(&["add", "folder", "--key", "key"])).contains("quota"));
    assert!(success(gateway.cli(&["status", "--key", "key"])).contains("1 B is in unfinished"));
    success(gateway.cli(&["rm", "--unfinished", "--key", "key"]));
    assert_eq!(gateway.on_disk(), [0, 0, 0]);
}

#[test]
fn names_in_a_legacy_code_page_stay_apart() {
    let gateway = TestGateway::start();
    gateway.folder.write("old/plain", b"1");
    for name in [b"r\xe8.txt", b"r\xe9.txt"] {
        fs::write(gateway.folder.path("old").join(OsStr::from_bytes(name)), name).unwrap();
    }
    let added = json(gateway.cli(&["add", "old", "--json"]));
    assert_eq!(
        [&added["files"][1]["path"], &added["files"][2]["path"]],
        ["r\u{fffd} (2).txt", "r\u{fffd}.txt"]
    );
}
