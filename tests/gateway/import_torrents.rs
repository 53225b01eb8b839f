//! Imports of torrents. The tests in `e2e/` cover torrents that other programs make, seed and
//! download.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

/// A piece length that is not a multiple of the 16 KiB block size.
const PIECE_LENGTH: usize = 20_000;

/// Files with unusual names. Each entry has the file's path in the torrent, its path at a web seed,
/// its path in the gateway's lists, and its bytes.
fn awkward_files() -> [(&'static [u8], &'static str, &'static str, Vec<u8>); 7] {
    [
        (b"z/first.txt", "z/first.txt", "z/first.txt", bytes(1, 30_000)),
        (b".pad/10000", "", "", vec![0; 10_000]),
        (br"c:d\e 50%.bin", "c%3Ad%5Ce%2050%25.bin", r"c:d\e 50%.bin", bytes(2, 70_001)),
        (b"empty", "empty", "empty", Vec::new()),
        (b"caf\xe9", "caf%E9", "caf\u{fffd}", bytes(3, 5)),
        (b"caf\xe8", "caf%E8", "caf\u{fffd} (5)", bytes(4, 5)),
        (b"z/last", "z/last", "z/last", bytes(5, 100_000)),
    ]
}

/// Puts the files on `site`. Returns their torrent, and a .torrent file with `site` as its web
/// seed.
fn host_torrent(site: &Site) -> (ForeignTorrent, Vec<u8>) {
    let files = awkward_files();
    for (_, path, _, content) in &files {
        site.put(&format!("/seed/My%3A%20set/{path}"), Page::of(content));
    }
    let listed: Vec<_> = files.iter().map(|(path, _, _, content)| (*path, &content[..])).collect();
    let torrent = ForeignTorrent::folder("My: set", &listed, PIECE_LENGTH);
    let metainfo = torrent.with_web_seed(&site.url("/seed"));
    (torrent, metainfo)
}

fn paths_and_hashes(import: &Value) -> Vec<(&str, &str)> {
    assert_eq!(import["status"], "done", "{import}");
    import["files"]
        .as_array()
        .unwrap()
        .iter()
        .map(|file| (text(&file["path"]), text(&file["sha256"])))
        .collect()
}

fn assert_whole(import: &Value, torrent: &ForeignTorrent) {
    let expected: Vec<_> = awkward_files()
        .into_iter()
        .filter(|file| !file.2.is_empty())
        .map(|file| (file.2, sha256(&file.3)))
        .collect();
    assert_eq!(json!(paths_and_hashes(import)), json!(expected));
    assert_eq!(import["collection"]["infohash"], torrent.infohash());
}

#[tokio::test]
async fn a_torrent_keeps_its_infohash_whatever_its_pieces_pads_and_names() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let (torrent, metainfo) = host_torrent(&site);
    let import = gateway.user(1).import_torrent(&metainfo, "").await;
    assert_whole(&import, &torrent);
    assert_eq!(gateway.user(1).used_bytes().await, 200_011);

    let gateway = gateway.restart();
    let infohash = torrent.infohash();
    let files = awkward_files();
    assert!(contains(
        &gateway.get(&format!("/torrent/{infohash}.torrent")).await.body,
        torrent.info()
    ));
    let base = format!("/webseed/{infohash}");
    for (path, file) in [
        ("My%3A%20set/c%3Ad%5Ce%2050%25.bin", 2),
        ("My_%20set/c_d_e%2050_.bin", 2),
        ("My:%20set/c:de%2050%25.bin", 2),
        ("My%3A%20set/caf%E8", 5),
        ("My%3A%20set/.pad/10000", 1),
    ] {
        gateway.get(&format!("{base}/{path}")).await.assert_is(&files[file].3);
    }
    gateway.get(&format!("{base}/My%20set/caf_")).await.assert_refused(404, "no such file");
    let padding = gateway.request(Method::GET, &format!("{base}/My%3A%20set/.pad/10000"));
    let padding = padding.header("range", "bytes=9990-").reply().await;
    assert_eq!(
        (padding.header("content-range"), &padding.body[..]),
        ("bytes 9990-9999/10000", &[0; 10][..])
    );
    assert!(gateway.get(&format!("/f/{infohash}")).await.text().contains("6 files"));

    gateway.user(1).api(Method::DELETE, &format!("/api/collections/{infohash}")).reply().await.ok();
    assert_eq!((gateway.user(1).used_bytes().await, gateway.on_disk()), (0, [0, 0, 0]));
}

#[tokio::test]
async fn an_imported_magnet_works_without_a_web_seed_however_the_seeder_is_found() {
    let first = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let (torrent, metainfo) = host_torrent(&site);
    let collection = first.user(1).import_torrent(&metainfo, "").await["collection"].take();
    let bare = magnet_with(&collection, &[]);
    let udp = format!("{bare}&tr=udp://{}", first.address("tracker"));
    for magnet in
        [magnet_with(&collection, &["x.pe"]), udp, format!("{bare}&tr={}", first.url("/announce"))]
    {
        let second = TestGateway::with(&[ALLOW_LOOPBACK]);
        assert_whole(&second.user(1).import(&magnet).await, &torrent);
    }
    let announce = first.url("/announce");
    let tracked = [
        format!("d8:announce{}:{announce}4:info", announce.len()).as_bytes(),
        torrent.info(),
        b"e",
    ]
    .concat();
    let magnet = format!("{bare}&xs={}", site.put("/t", Page::of(&tracked)));
    assert_whole(&TestGateway::with(&[ALLOW_LOOPBACK]).user(1).import(&magnet).await, &torrent);
    assert_eq!(first.get("/api/stats").await.ok()["bytes_sent"]["webseed"], 0);
    // A torrent that the gateway already stores can be imported from a magnet that names no source.
    assert_whole(&first.user(2).import(&bare).await, &torrent);
}

#[tokio::test]
async fn a_tracker_that_does_not_know_the_torrent_is_not_waited_for() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK, ("fetch.idle_timeout", "'1 h'")]);
    for tracker in [gateway.url("/announce"), format!("udp://{}", gateway.address("tracker"))] {
        let import = gateway
            .user(1)
            .import(&format!("magnet:?xt=urn:btih:{}&tr={tracker}", "ab".repeat(20)))
            .await;
        assert!(
            import["status"] == "failed" && text(&import["error"]).contains("no such torrent"),
            "{import}"
        );
    }
}

#[tokio::test]
async fn the_seeder_takes_over_from_a_web_seed_that_lies() {
    let first = TestGateway::start();
    let second = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let content = bytes(1, 2 * PIECE + 1);
    let file = first.upload(&content, "a.bin").await;
    let lies = site.put("/a", Page::of(&bytes(2, content.len())));
    let liar = ForeignTorrent::file("a", &content, PIECE, false).with_web_seed(&lies);
    let alone = second.user(1).import_torrent(&liar, "").await;
    assert!(
        alone["status"] == "failed" && text(&alone["error"]).contains("has other bytes"),
        "{alone}"
    );
    let import =
        second.user(1).import(&format!("{}&ws={lies}", magnet_with(&file, &["x.pe"]))).await;
    assert_eq!(import["files"][0]["infohash"], file["infohash"]);
    second.assert_has(&content).await;
}

#[tokio::test]
async fn one_file_becomes_a_file_that_keeps_the_torrent_until_it_is_renamed() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let content = bytes(1, 70_000);
    let torrent = ForeignTorrent::file("a.bin", &content, 32_768, false);
    site.put("/a.bin", Page::of(&content));
    let url = site.put(
        "/get",
        Page::of(&torrent.with_web_seed(&site.url("/")))
            .with("Content-Type: application/x-bittorrent"),
    );
    let user = gateway.user(1);
    assert_eq!(user.import(&url).await["files"][0]["infohash"], torrent.infohash());
    let edit = async |body| {
        user.api(Method::PATCH, &format!("/api/users/me/files/{}", sha256(&content)))
            .json(&body)
            .reply()
            .await
            .ok()
    };
    assert_eq!(
        edit(json!({ "name": "a.bin", "visibility": "public" })).await["infohash"],
        torrent.infohash()
    );
    assert_ne!(edit(json!({ "name": "b.bin" })).await["infohash"], torrent.infohash());
    gateway.get(&format!("/webseed/{}/a.bin", torrent.infohash())).await.assert_is(&content);
    user.delete(&sha256(&content)).await.ok();
    assert_eq!((user.used_bytes().await, gateway.on_disk()), (0, [0, 0, 0]));
}

#[tokio::test]
async fn a_private_torrent_is_never_made_public_and_has_no_peer_exchange() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK, ("uploads.default_visibility", "'public'")]);
    let site = Site::start().await;
    let torrent = ForeignTorrent::file("a", b"private", 16_384, true);
    let metainfo = torrent.with_web_seed(&site.put("/a", Page::of(b"private")));
    let file =
        gateway.user(1).import_torrent(&metainfo, "?visibility=public").await["files"][0].take();
    assert_eq!(
        (text(&file["visibility"]), text(&file["infohash"])),
        ("unlisted", &*torrent.infohash())
    );
    let publish =
        gateway.user(1).api(Method::PATCH, &format!("/api/users/me/files/{}", sha256(b"private")));
    publish
        .json(&json!({ "visibility": "public" }))
        .reply()
        .await
        .assert_refused(400, "private torrent");

    let mut peer = Peer::connect(&gateway, &infohash(&file), Peer::EXTENDED).await;
    peer.next().await;
    assert_eq!(bdecode(&peer.next().await[2..])["m"], json!({ "ut_metadata": 1 }));
}

#[tokio::test]
async fn a_torrent_over_the_quota_is_not_fetched_but_files_of_it_can_be() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK, ("uploads.quota", "140_000")]);
    let site = Site::start().await;
    let (torrent, metainfo) = host_torrent(&site);
    let user = gateway.user(1);
    let files = awkward_files();
    let refused = user.import_torrent(&metainfo, "").await;
    assert!(text(&refused["error"]).contains("quota") && site.requests().is_empty());

    let path = format!("/api/imports/{}", text(&refused["id"]));
    assert_eq!(
        user.get(&format!("{path}/contents")).await["files"][1],
        json!({ "index": 2, "path": files[2].2, "size": 70_001 })
    );
    let select = |picks| user.api(Method::PATCH, &path).json(&json!({ "select": picks })).reply();
    select(json!(["y"])).await.assert_refused(400, "no file or folder y");
    select(json!([7])).await.assert_refused(400, "no file 7");
    select(json!(["My: set/z/", 4])).await.ok();
    let import = user.wait_for_import(&path).await;
    assert_eq!(
        json!(paths_and_hashes(&import)),
        json!([4, 0, 6].map(|file| (files[file].2, sha256(&files[file].3))))
    );
    assert_ne!(import["collection"]["infohash"], torrent.infohash());
    assert_eq!((user.used_bytes().await, gateway.on_disk()), (130_005, [3, 0, 0]));
}

#[tokio::test]
async fn only_the_pieces_of_a_selected_file_are_fetched() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let (torrent, metainfo) = host_torrent(&site);
    let listed = gateway.user(1).import_torrent(&metainfo, "?select=none").await;
    assert_eq!(
        (json!([listed["status"], listed["files"]]), site.requests().len()),
        (json!(["done", []]), 0)
    );
    let xs = site.put("/t", Page::of(&metainfo));
    let import = gateway
        .user(1)
        .import(&format!("magnet:?xt=urn:btih:{}&xs={xs}&so=0-1", torrent.infohash()))
        .await;
    assert_eq!(
        json!([import["files"][0]["name"], import["files"][0]["size"]]),
        json!(["first.txt", 30_000])
    );
    assert_eq!(site.requests().len(), 2);
}

#[tokio::test]
async fn the_pieces_that_came_before_a_kill_are_not_fetched_again() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let content = bytes(1, 3 * PIECE);
    let torrent = ForeignTorrent::file("a", &content, PIECE, false);
    let url = site
        .put("/a.torrent", Page::of(&torrent.with_web_seed(&site.put("/a", Page::of(&content)))));
    let user = gateway.user(1);
    // The gateway may request the stalled last piece first, and would then request no other piece.
    // In that case, cancel the import and try again.
    let path = loop {
        site.hold_at(content.len() - 1);
        let before = site.offsets().len();
        let path = user.start_import(json!({ "source": url })).await;
        eventually("it has asked for a piece", async || site.offsets().len() > before + 1).await;
        if site.offsets()[before + 1] != 2 * PIECE {
            break path;
        }
        user.api(Method::DELETE, &path).reply().await.ok();
    };
    eventually("two pieces are here", async || user.get(&path).await["progress"] == 60).await;
    let folder = gateway.kill();
    let before = site.offsets().len();
    site.hold_at(None);
    let gateway = TestGateway::in_folder(folder);
    assert_eq!(
        gateway.user(1).wait_for_import(&path).await["files"][0]["sha256"],
        sha256(&content)
    );
    assert_eq!(site.offsets()[before..], [2 * PIECE]);
}

#[tokio::test]
async fn what_was_taken_down_or_is_of_a_refused_type_is_not_imported() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let (torrent, metainfo) = host_torrent(&site);
    success(gateway.cli(&["takedown", &sha256(&awkward_files()[6].3)]));
    assert!(
        text(&gateway.user(1).import_torrent(&metainfo, "").await["error"]).contains("taken down")
    );
    eventually("its other files are gone", async || gateway.on_disk() == [0, 0, 0]).await;

    let gateway = gateway.reconfigure(&[ALLOW_LOOPBACK, ("uploads.types", "['image/*']")]);
    assert!(
        text(&gateway.user(1).import_torrent(&metainfo, "?select=0").await["error"])
            .contains("uploads.types")
    );
    success(gateway.cli(&["takedown", &torrent.infohash()]));
    let asked = site.requests().len();
    assert!(
        text(&gateway.user(1).import_torrent(&metainfo, "").await["error"]).contains("taken down")
    );
    assert_eq!((site.requests().len(), gateway.user(1).used_bytes().await), (asked, 0));
}
