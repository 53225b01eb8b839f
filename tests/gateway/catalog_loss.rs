//! A catalog that is lost, or is rolled back to an older state, must not cause the loss of any
//! content or backup.

use std::fs;

use crate::support::*;

async fn storage_issues(gateway: &TestGateway) -> String {
    let health: serde_json::Value =
        serde_json::from_slice(&gateway.get("/api/health").await.body).unwrap();
    health["issues"].to_string()
}

#[tokio::test]
async fn a_catalog_that_has_lost_its_log_is_reported_and_shrinks_no_backup() {
    for settings in [[("encryption.enabled", "false")], [("encryption.enabled", "true")]] {
        let gateway = TestGateway::local(&settings);
        gateway.upload(b"first", "f").await;
        let gateway = TestGateway::in_folder(gateway.stop());
        for seed in 0..5 {
            gateway.upload(&bytes(seed, 10), "f").await;
        }
        success(gateway.cli(&["backup", "copy"]));
        let folder = gateway.kill();
        fs::remove_file(folder.path("data/catalog.sqlite-wal")).unwrap();

        let gateway = TestGateway::in_folder(folder);
        eventually("health tells", async || {
            storage_issues(&gateway).await.contains("5 object(s) that the catalog does not know")
        })
        .await;
        let output = gateway.cli(&["check", "--repair"]);
        assert_eq!(String::from_utf8_lossy(&output.stdout).matches("unknown   blobs/").count(), 5);
        assert!(failure(output).contains("does not know"));
        assert!(failure(gateway.cli(&["backup", "copy"])).contains("older than the one in copy"));
        let other = gateway.cli(&["backup", "other"]);
        assert!(!other.status.success() && contains(&other.stderr, b"all else was copied"));
        assert_eq!(["data", "copy"].map(|name| gateway.folder.objects_in(name).len()), [6, 6]);

        for seed in 0..5 {
            gateway.upload(&bytes(seed, 10), "f").await;
        }
        success(gateway.cli(&["check"]));
        assert_eq!(storage_issues(&gateway).await, "[]");
    }
}

#[tokio::test]
async fn a_data_folder_that_was_rolled_back_whole_shrinks_no_backup() {
    let gateway = TestGateway::local(&[]);
    gateway.upload(b"first", "f").await;
    success(gateway.cli(&["backup", "monday"]));
    gateway.upload(b"second", "f").await;
    success(gateway.cli(&["backup", "tuesday"]));
    let folder = gateway.stop();
    fs::remove_dir_all(folder.path("data")).unwrap();
    success(folder.run(&["restore", "monday"]));
    assert!(failure(folder.run(&["backup", "tuesday"])).contains("older than"));
    success(folder.run(&["backup", "monday"]));
}

#[tokio::test]
async fn an_upload_whose_second_commit_was_lost_is_not_swept_as_a_leftover() {
    let backing = Backing::new();
    let gateway = TestGateway::in_folder(Folder::on(&backing, &["postgres"], &[]));
    gateway.upload(b"first", "f").await;
    gateway.upload(b"second", "f").await;
    let mut folder = gateway.stop();
    backing.sql(&format!(
        "TRUNCATE contents, torrents CASCADE; INSERT INTO loose_objects VALUES ('blob', '\\x{}')",
        sha256(b"first")
    ));
    let gateway = TestGateway::in_folder(folder);
    eventually("health tells", async || storage_issues(&gateway).await.contains("2 object(s)"))
        .await;
    assert_eq!(gateway.on_disk()[0], 2);
    folder = gateway.stop();
    folder.move_to(&backing, &["postgres", "s3"], &[]);
    assert!(failure(folder.run(&["migrate"])).contains("would be left behind"));
}

#[tokio::test]
async fn nothing_is_acknowledged_once_the_catalog_has_been_removed() {
    for ends in [&["", "-wal", "-shm"][..], &["-wal"]] {
        let gateway = TestGateway::local(&[]);
        gateway.upload(b"before", "f").await;
        for end in ends {
            fs::remove_file(gateway.folder.path(&format!("data/catalog.sqlite{end}"))).unwrap();
        }
        gateway.user(1).upload(b"after").reply().await.assert_refused(503, "removed or replaced");
        assert_eq!(gateway.get("/api/health").await.status, 503);
        let folder = gateway.kill();
        fs::rename(folder.path("data/catalog.rescued.sqlite"), folder.path("data/catalog.sqlite"))
            .unwrap();
        TestGateway::in_folder(folder).assert_has(b"before").await;
    }
}

#[tokio::test]
async fn a_gateway_locks_a_file_so_that_other_machines_see_the_lock() {
    let gateway = TestGateway::local(&[]);
    let format = fs::File::open(gateway.folder.path("data/FORMAT")).unwrap();
    assert!(format.try_lock().is_err());
    let folder = gateway.stop();
    format.lock().unwrap();
    assert!(folder.start_error().contains("already using"));
}

#[tokio::test]
async fn a_removed_catalog_is_saved_at_a_stop_and_named_at_the_next_start() {
    let gateway = TestGateway::local(&[]);
    gateway.upload(b"before", "f").await;
    for end in ["", "-wal", "-shm"] {
        fs::remove_file(gateway.folder.path(&format!("data/catalog.sqlite{end}"))).unwrap();
    }
    let folder = gateway.stop();
    assert!(folder.start_error().contains("rename catalog.rescued.sqlite"));
    fs::rename(folder.path("data/catalog.rescued.sqlite"), folder.path("data/catalog.sqlite"))
        .unwrap();
    TestGateway::in_folder(folder).assert_has(b"before").await;
}
