//! The `seedhead backup` and `seedhead restore` commands.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use serde_json::Value;

use crate::support::*;

fn back_up(gateway: &TestGateway) -> Value {
    serde_json::from_str(&success(gateway.cli(&["backup", "copy", "--json"]))).unwrap()
}

fn restored(from: &Folder, settings: &[(&str, &str)]) -> TestGateway {
    let folder = Folder::new(settings);
    success(folder.run(&["restore", from.path("copy").to_str().unwrap()]));
    TestGateway::in_folder(folder)
}

#[tokio::test]
async fn a_restored_gateway_is_the_same_gateway() {
    for settings in [[("encryption.enabled", "false")], [("encryption.enabled", "true")]] {
        let gateway = TestGateway::with(&settings);
        let contents = [Vec::new(), bytes(1, 10), bytes(2, THRESHOLD)];
        for content in &contents {
            gateway.upload(content, "a").await;
        }
        let folder = gateway.user(1).create_collection("f", &[("a", b"1"), ("b", b"2")]).await.ok();
        let upload = Tus(&gateway, 1).begin(2, &[]).await;
        Tus(&gateway, 1).patch(&upload, 0, b"a").await.ok();
        success(gateway.cli(&["takedown", &sha256(b"blocked")]));
        back_up(&gateway);

        let again = restored(&gateway.folder, &settings);
        for key in ["pubkey", "transport_key"] {
            assert_eq!(
                again.get("/api/node").await.ok()[key],
                gateway.get("/api/node").await.ok()[key]
            );
        }
        for content in &contents {
            again.assert_has(content).await;
        }
        again.get(&format!("/webseed/{}/f/b", text(&folder["infohash"]))).await.assert_is(b"2");
        again.user(1).upload(b"blocked").reply().await.assert_refused(403, "taken down");
        // A backup does not contain the bytes of unfinished uploads, so the upload starts again.
        Tus(&again, 1).patch(&upload, 1, b"b").await.assert_refused(409, "has 0 bytes");
        Tus(&again, 1).patch(&upload, 0, b"ab").await.ok();
        success(again.cli(&["check"]));
    }
}

#[tokio::test]
async fn a_second_backup_copies_what_is_new_and_drops_what_has_gone() {
    let gateway = TestGateway::start();
    for content in ["stays", "goes"] {
        gateway.upload(content.as_bytes(), "").await;
    }
    assert_eq!(back_up(&gateway)["copied_bytes"], 9);
    assert_eq!(back_up(&gateway)["copied_bytes"], 0);
    gateway.user(1).delete(&sha256(b"goes")).await.ok();
    gateway.upload(b"new", "").await;
    assert_eq!(
        (&back_up(&gateway)["copied_bytes"], gateway.folder.objects_in("copy").len()),
        (&3.into(), 2)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_is_whole_while_files_come_and_go() {
    let gateway = TestGateway::start();
    let is_done = AtomicBool::new(false);
    let upload_and_delete = async || {
        for seed in (0..).take_while(|_| !is_done.load(Relaxed)) {
            gateway.upload(&bytes(seed, 200_000), "").await;
            if seed >= 10 {
                gateway.user(1).delete(&sha256(&bytes(seed - 10, 200_000))).await.ok();
            }
        }
    };
    let outputs = std::thread::scope(|scope| {
        let backups = scope.spawn(|| {
            let outputs: Vec<_> = (0..8).map(|_| gateway.cli(&["backup", "copy"])).collect();
            is_done.store(true, Relaxed);
            outputs
        });
        tokio::task::block_in_place(|| {
            tokio::runtime::Handle::current().block_on(upload_and_delete())
        });
        backups.join().unwrap()
    });
    outputs.into_iter().map(success).for_each(drop);
    success(restored(&gateway.folder, &[]).cli(&["check"]));
}

#[tokio::test]
async fn nothing_is_removed_from_disk_while_a_backup_holds_it() {
    let gateway = TestGateway::start();
    gateway.upload(b"a", "").await;
    let hold = fs::File::open(gateway.folder.path("data/blobs")).unwrap();
    hold.lock_shared().unwrap();
    gateway.user(1).delete(&sha256(b"a")).await.ok();
    assert_eq!((gateway.has(b"a").await, gateway.on_disk()[0]), (false, 1));
    drop(hold);
    let gateway = gateway.restart();
    eventually("it is swept", async || gateway.on_disk()[0] == 0).await;
}

#[tokio::test]
async fn damage_never_replaces_a_good_copy_and_is_never_passed_over() {
    let gateway = TestGateway::start();
    gateway.upload(b"backed up", "").await;
    back_up(&gateway);
    gateway.upload(b"never was", "").await;
    gateway.folder.objects_in("data").iter().for_each(|file| flip_a_bit(file, 0));
    for _ in 0..2 {
        let output = gateway.cli(&["backup", "copy"]);
        assert!(
            String::from_utf8_lossy(&output.stdout)
                .ends_with(&format!("now\ndamaged  {}\n", sha256(b"never was")))
        );
        assert!(failure(output).contains("1 damaged"));
    }
    let elsewhere = Folder::new(&[]);
    assert!(
        failure(elsewhere.run(&["restore", gateway.folder.path("copy").to_str().unwrap()]))
            .contains("1 damaged")
    );
    TestGateway::in_folder(elsewhere).assert_has(b"backed up").await;
}

#[tokio::test]
async fn backup_and_restore_refuse_to_overwrite_other_data() {
    let gateway = TestGateway::start();
    let other = TestGateway::start();
    back_up(&gateway);
    gateway.folder.write("papers/thesis", b"mine");
    let copy = gateway.folder.path("copy");
    let others_data = other.folder.path("data");
    for (output, cause) in [
        (gateway.cli(&["backup", "papers"]), "neither empty nor an earlier backup"),
        (gateway.cli(&["backup", "data/copy"]), "inside the data folder"),
        (gateway.cli(&["backup", others_data.to_str().unwrap()]), "is using"),
        (other.cli(&["backup", copy.to_str().unwrap()]), "another gateway"),
        (gateway.cli(&["backup", "copy", "--server", "localhost"]), "not through --server"),
        (gateway.cli(&["restore", "copy"]), "never overwritten"),
        (gateway.cli(&["restore", "papers"]), "not a backup"),
    ] {
        let message = failure(output);
        assert!(message.contains(cause), "{message}");
    }
    let folder = gateway.stop();
    folder.configure(&[("data_dir", "'copy'")]);
    assert!(folder.start_error().contains("no FORMAT"));
    folder.write("copy/BACKUP", b"99 key");
    assert!(failure(folder.run(&["restore", "copy"])).contains("newer than this release"));
}

#[tokio::test]
async fn a_key_that_is_kept_apart_is_not_in_the_backup_and_is_needed_to_restore() {
    let settings = [
        ("encryption.enabled", "true"),
        ("encryption.key", "'AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE='"),
    ];
    let gateway = TestGateway::with(&settings);
    gateway.upload(b"kept", "").await;
    assert_eq!(back_up(&gateway)["has_encryption_key"], false);
    let keyless = Folder::new(&settings[..1]);
    assert!(
        failure(keyless.run(&["restore", gateway.folder.path("copy").to_str().unwrap()]))
            .contains("key is missing")
    );
    assert!(!keyless.path("data").exists());
    restored(&gateway.folder, &settings).assert_has(b"kept").await;
}

#[tokio::test]
async fn no_mishap_with_the_store_makes_the_next_backup_destroy_the_last() {
    let on = [("encryption.enabled", "true")];
    let gateway = TestGateway::with(&on);
    gateway.upload(b"kept", "").await;
    back_up(&gateway);
    let folder = gateway.stop();
    let rename = |from, to| fs::rename(folder.path(from), folder.path(to)).unwrap();
    rename("data/KEYRING", "KEYRING");
    assert!(failure(folder.run(&["backup", "copy"])).contains("no KEYRING"));

    rename("data", "lost");
    folder.write("data/gateway.key", &fs::read(folder.path("lost/gateway.key")).unwrap());
    let empty = TestGateway::in_folder(folder);
    assert!(failure(empty.cli(&["backup", "copy"])).contains("before its data was lost"));
    let folder = empty.stop();
    fs::remove_file(folder.path("data/catalog.sqlite")).unwrap();
    assert!(failure(folder.run(&["restore", "copy"])).contains("a key is never overwritten"));

    fs::remove_dir_all(folder.path("data")).unwrap();
    success(folder.run(&["restore", "copy"]));
    flip_a_bit(&folder.objects_in("data")[0], 17);
    folder.configure(&[]);
    success(folder.run(&["store", "decrypt"]));
    assert!(failure(folder.run(&["backup", "copy"])).contains("left as it was"));
    success(folder.run(&["check", "--repair", "--from", "copy"]));
    success(folder.run(&["backup", "copy"]));
    restored(&folder, &[]).assert_has(b"kept").await;
}

#[tokio::test]
async fn verify_finds_a_damaged_backup_copy_and_keeps_its_good_pieces() {
    let gateway = TestGateway::start();
    let content = bytes(1, 2 * PIECE);
    gateway.upload(&content, "").await;
    back_up(&gateway);
    let [live, copy] = ["data", "copy"].map(|name| gateway.folder.objects_in(name).remove(0));
    let corrupt = |file: &std::path::Path, at| {
        let time = fs::metadata(file).unwrap().modified().unwrap();
        flip_a_bit(file, at);
        fs::File::open(file).unwrap().set_modified(time).unwrap();
    };
    corrupt(&copy, 0);
    success(gateway.cli(&["backup", "copy", "--verify"]));
    assert!(fs::read(&copy).unwrap() == content);

    corrupt(&copy, 0);
    corrupt(&live, PIECE);
    failure(gateway.cli(&["backup", "copy", "--verify"]));
    success(gateway.cli(&["check", "--repair", "--from", "copy"]));
    assert!(fs::read(&live).unwrap() == content);
}
