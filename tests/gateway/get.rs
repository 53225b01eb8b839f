//! The `seedhead get` command. The tests in `e2e/` run it with other clients, as many instances
//! at once, and behind a proxy.

use std::{fs, process::Stdio, time::Duration};

use serde_json::Value;

use crate::support::*;

fn get(folder: &Folder, arguments: &[&str]) -> std::process::Output {
    folder.run(&[&["get", "--json", "--listen", "127.0.0.1:0"], arguments].concat())
}

fn downloaded(folder: &Folder, arguments: &[&str]) -> Value {
    serde_json::from_str(&success(get(folder, arguments))).unwrap()
}

fn names(folder: &Folder) -> Vec<String> {
    let files = folder.files_in("").into_iter().filter(|file| !file.ends_with("config.toml"));
    files.map(|file| file.strip_prefix(folder.path("")).unwrap().display().to_string()).collect()
}

#[tokio::test]
async fn every_kind_of_source_gives_the_same_bytes_through_a_torrent() {
    let gateway = TestGateway::start();
    let content = bytes(1, 2 * PIECE + 1);
    let file = gateway.upload(&content, "secret name.bin").await;
    let hash = sha256(&content);
    let nameless = format!("{hash}.bin");
    let saved = gateway.folder.path("a.torrent");
    fs::write(&saved, gateway.get(text(&file["torrent"])).await.body).unwrap();
    for (source, name) in [
        (text(&file["url"]), &*nameless),
        (&hash, &nameless),
        (&format!("blossom:{nameless}?xs={}", gateway.url("")), &nameless),
        (text(&file["webseed"]), "secret name.bin"),
        (text(&file["page"]), "secret name.bin"),
        (text(&file["infohash"]), "secret name.bin"),
        (text(&file["torrent"]), "secret name.bin"),
        (saved.to_str().unwrap(), "secret name.bin"),
        (text(&file["magnet"]), "secret name.bin"),
        (&magnet_with(&file, &["tr"]), "secret name.bin"),
    ] {
        let folder = Folder::new(&[]);
        let downloaded = downloaded(&folder, &[source, "--server", &gateway.url("")]);
        assert_eq!(
            (text(&downloaded["path"]), text(&downloaded["sha256"])),
            (name, &*hash),
            "{source}"
        );
        assert_eq!(downloaded["infohash"] == file["infohash"], name != nameless);
        assert!(
            downloaded["infohash"].is_string()
                && names(&folder) == [name]
                && fs::read(folder.path(name)).unwrap() == content
        );
    }
    gateway.user(1).delete(&hash).await.ok();
    assert_eq!(
        (gateway.on_disk(), &gateway.get("/api/stats").await.ok()["stored"]["torrents"]),
        ([0, 0, 0], &0.into())
    );
}

#[tokio::test]
async fn a_folder_arrives_whole_and_a_second_run_fetches_nothing() {
    let gateway = TestGateway::start();
    let folder = Folder::new(&[]);
    let large = bytes(1, 100_000);
    let album = gateway
        .user(1)
        .create_collection("album", &[("a", b"a"), ("b/empty", b""), ("b/c", &large)])
        .await
        .ok();
    folder.write("config.toml", b"of_another_program = true");
    for from_web in [100_001, 0] {
        let downloaded = downloaded(&folder, &[text(&album["magnet"]), "-o", "out"]);
        assert_eq!((text(&downloaded["path"]), &downloaded["from_web"]), ("out", &from_web.into()));
        assert_eq!(names(&folder), ["out/a", "out/b/c", "out/b/empty"]);
    }
    assert!(fs::read(folder.path("out/b/c")).unwrap() == large);
}

#[tokio::test]
async fn a_torrents_paths_stay_inside_the_folder() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let folder = Folder::new(&[]);
    let paths: [&[u8]; 4] = [b"../../up", b"/root", br"..\back", b"./a"];
    let torrent = ForeignTorrent::folder("..", &paths.map(|path| (path, &b"x"[..])), 16_384);
    for path in ["/up", "//root", "/..%5Cback", "/a"] {
        site.put(path, Page::of(b"x"));
    }
    let import = gateway.user(1).import_torrent(&torrent.with_web_seed(&site.url("/")), "").await;
    downloaded(&folder, &[text(&import["collection"]["magnet"]), "-o", "a/b/c/"]);
    assert_eq!(
        names(&folder),
        ["a/b/c/_/.._back", "a/b/c/_/_/_/up", "a/b/c/_/_/a", "a/b/c/_/_/root"]
    );
}

#[tokio::test]
async fn a_plain_download_goes_on_after_a_kill() {
    let site = Site::start().await;
    let folder = Folder::new(&[]);
    let content = bytes(1, 900_000);
    let url = site.put("/a.bin", Page::of(&content));
    site.hold_at(300_000);
    let mut first = folder.seedhead(&["get", &url]).stdout(Stdio::null()).spawn().unwrap();
    let mut step = 300_000..;
    let has_saved = async || {
        site.hold_at(step.next());
        fs::read_to_string(folder.path("a.bin.part.json"))
            .is_ok_and(|json| !json.contains("\"offset\":0"))
    };
    eventually("it has saved its place", has_saved).await;
    assert!(failure(get(&folder, &[&url])).contains("another download is writing"));
    first.kill().unwrap();
    first.wait().unwrap();
    site.hold_at(None);
    assert!(downloaded(&folder, &[&url])["from_web"].as_u64().unwrap() <= 600_001);
    assert!(names(&folder) == ["a.bin"] && fs::read(folder.path("a.bin")).unwrap() == content);
}

#[tokio::test]
async fn a_torrent_goes_on_from_the_pieces_that_are_right() {
    let gateway = TestGateway::start();
    let folder = Folder::new(&[]);
    let content = bytes(1, 3 * PIECE);
    let file = gateway.upload(&content, "a.bin").await;
    folder.write("a.bin.part", &content[..2 * PIECE + 9]);
    flip_a_bit(&folder.path("a.bin.part"), 5);
    assert!(failure(get(&folder, &[text(&file["torrent"])])).contains("a.bin.part is in the way"));
    folder.write("a.bin.part.json", b"\"torrent\"");
    let plain = Site::start().await.put("/a.bin", Page::of(&content));
    assert!(failure(get(&folder, &[&plain])).contains("has pieces of a torrent"));
    assert_eq!(downloaded(&folder, &[text(&file["torrent"])])["from_web"], 2 * PIECE);
    assert!(fs::read(folder.path("a.bin")).unwrap() == content);
}

#[tokio::test]
async fn a_torrent_that_is_missing_or_wrong_gives_way_to_plain_http() {
    let site = Site::start().await;
    let content = b"the right bytes";
    let other = ForeignTorrent::file("a", b"the wrong bytes", 16_384, false);
    site.put(
        "/wrong",
        Page::of(&other.with_web_seed(&site.put("/other", Page::of(b"the wrong bytes")))),
    );
    site.put("/junk", Page::of(b"<html>"));
    for torrent in ["/missing", "/junk", "/wrong"] {
        let folder = Folder::new(&[]);
        let link = format!("Link: <{torrent}>; rel=describedby; type=application/x-bittorrent");
        let url = site.put("/a", Page::of(content).with(&link));
        assert_eq!(
            downloaded(&folder, &[&url, "--sha256", &sha256(content)])["infohash"],
            Value::Null
        );
        assert_eq!(fs::read(folder.path("a")).unwrap(), content);
    }
}

#[tokio::test]
async fn a_failure_names_its_cause_and_leaves_what_was_there() {
    let site = Site::start().await;
    let folder = Folder::new(&[]);
    folder.write("mine", b"mine");
    let lies = site.put(&format!("/{}", sha256(b"right")), Page::of(b"wrong"));
    let large = site.put("/large", Page::of(&[0; 100]));
    for (arguments, cause) in [
        (&[&*lies][..], "it was not kept"),
        (&[&lies, "-o", "mine"], "it was not kept"),
        (&[&site.url("/missing")], "127.0.0.1 answered 404"),
        (&[&site.put("/mine", Page::of(b"theirs"))], "mine is in the way"),
        (&[&large, "--max-size", "99"], "--max-size"),
        (&["mine"], "not a .torrent"),
        (&["nothing"], "or the path of a .torrent"),
        (&[&"ab".repeat(20)], "--dht also asks"),
    ] {
        let message = failure(get(&folder, arguments));
        assert!(message.contains(cause), "{message}");
    }
    assert!(names(&folder) == ["mine"] && fs::read(folder.path("mine")).unwrap() == b"mine");
    downloaded(&folder, &[&large, "-o", "mine"]);
    assert_eq!(fs::read(folder.path("mine")).unwrap(), [0; 100]);
}

#[tokio::test]
async fn a_silent_web_seed_gives_way_to_the_next() {
    let silent = Site::start().await;
    let site = Site::start().await;
    let folder = Folder::new(&[("fetch.idle_timeout", "'8 s'")]);
    let torrent = ForeignTorrent::file("a", b"bytes", 16_384, false);
    let served = Page::of(&torrent.with_web_seed(&site.put("/a", Page::of(b"bytes"))));
    let first = silent.put("/a", Page::of(b"bytes"));
    let xs = site.put("/t", served.with("Content-Type: application/x-bittorrent"));
    silent.hold_at(0);
    downloaded(
        &folder,
        &[&format!("magnet:?xt=urn:btih:{}&ws={first}&xs={xs}", torrent.infohash())],
    );
    assert_eq!(
        (fs::read(folder.path("a")).unwrap(), silent.requests().len()),
        (b"bytes".to_vec(), 1)
    );
    assert_eq!(downloaded(&folder, &[&xs])["infohash"], torrent.infohash());
}

#[tokio::test]
async fn a_seed_disconnects_a_peer_that_requests_blocks_and_never_reads_them() {
    let gateway = TestGateway::start();
    let folder = Folder::new(&[]);
    let file = gateway.upload(&bytes(1, 16_384), "a").await;
    let address =
        std::net::TcpListener::bind("127.0.0.77:0").unwrap().local_addr().unwrap().to_string();
    let mut seed = folder
        .seedhead(&["get", "--seed", "--listen", &address, text(&file["torrent"])])
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    eventually("it has the file", async || folder.path("a").exists()).await;
    let mut peer = Peer(tokio::net::TcpStream::connect(&address).await.unwrap());
    assert!(peer.handshake(&infohash(&file), Peer::PLAIN).await);
    assert_eq!([peer.next().await, peer.next().await], [vec![5, 0x80], vec![1]]);
    let request = Peer::block(6, 0, 0, 16_384);
    let flood = [&13_u32.to_be_bytes()[..], &request].concat().repeat(1000);
    eventually("it hangs up", async || {
        tokio::io::AsyncWriteExt::write_all(&mut peer.0, &flood).await.is_err()
    })
    .await;
    seed.kill().unwrap();
    seed.wait().unwrap();
}

#[tokio::test]
async fn the_rate_limit_holds_for_http_a_web_seed_and_peers() {
    let gateway = TestGateway::start();
    let site = Site::start().await;
    let content = bytes(1, 400_000);
    let file = gateway.upload(&content, "a").await;
    for source in
        [&site.put("/a", Page::of(&content)), text(&file["url"]), &magnet_with(&file, &["x.pe"])]
    {
        let started = std::time::Instant::now();
        downloaded(&Folder::new(&[]), &[source, "--limit-rate", "200 kB/s"]);
        assert!(started.elapsed() > Duration::from_millis(1500), "{source}");
    }
}
