//! The `seedhead check` command, and the background scrub.

use std::{fs, path::PathBuf};

use crate::support::*;

fn blob(folder: &Folder, content: &[u8]) -> PathBuf {
    let hash = sha256(content);
    folder.path(&format!("data/blobs/{}/{hash}", &hash[..2]))
}

/// Asserts that `seedhead check` failed, and returns the lines that it printed about damage.
fn damage(output: std::process::Output) -> String {
    let printed = String::from_utf8(output.stdout.clone()).unwrap();
    failure(output);
    printed.lines().filter(|line| !line.starts_with("Checked")).collect()
}

#[tokio::test]
async fn check_names_what_is_damaged_with_the_gateway_running_or_not() {
    let gateway = TestGateway::start();
    let content = bytes(1, 2 * PIECE);
    gateway.upload(&content, "film\u{1b}[2J").await;
    gateway.upload(&bytes(2, THRESHOLD), "whole").await;
    assert_eq!(success(gateway.cli(&["check"])), "Checked 9.2 MB in 2 file(s) and conversion(s)\n");
    // This read caches the good pieces. The check must still find the damage on disk.
    gateway.assert_has(&content).await;
    flip_a_bit(&blob(&gateway.folder, &content), PIECE + 1);
    let line = format!("damaged   {}  1 piece(s)  film_[2J", sha256(&content));
    assert_eq!(damage(gateway.cli(&["check"])), line);
    assert_eq!(gateway.get("/api/health").await.ok()["parts"]["storage"]["is_healthy"], false);

    let folder = gateway.stop();
    assert_eq!(damage(folder.run(&["check", "--repair"])), line);
    let gateway = TestGateway::in_folder(folder);
    let is_unhealthy = async || gateway.get("/api/health").await.ok()["is_healthy"] == false;
    eventually("health has not forgotten it", is_unhealthy).await;
    gateway.upload(&content, "").await;
    success(gateway.cli(&["check"]));
    assert!(!is_unhealthy().await);
}

#[test]
fn check_fails_if_there_is_no_data_folder() {
    let folder = Folder::local(&[]);
    assert!(failure(folder.run(&["check"])).contains("there is no gateway's data in"));
    assert!(!folder.path("data").exists());
}

#[tokio::test]
async fn repair_takes_pieces_from_the_cache_other_files_and_a_backup() {
    for encryption in ["false", "true"] {
        let gateway = TestGateway::local(&[("encryption.enabled", encryption)]);
        let large = bytes(1, THRESHOLD);
        let contents = [bytes(2, 100), large[..PIECE].to_vec(), bytes(3, PIECE + 100)];
        gateway.upload(&large, "").await;
        let chunks = gateway.folder.objects_in("data");
        for (content, name) in contents.iter().zip(["cached", "twin", "backed up"]) {
            gateway.upload(content, name).await;
        }
        success(gateway.cli(&["backup", "copy"]));
        gateway.assert_has(&contents[0]).await;
        for file in gateway.folder.objects_in("data").iter().filter(|file| !chunks.contains(file)) {
            if fs::metadata(file).unwrap().len() < 1000 {
                fs::remove_file(file).unwrap()
            } else {
                flip_a_bit(file, 50)
            }
        }
        let outcomes = damage(gateway.cli(&["check", "--repair"]));
        assert_eq!(
            [outcomes.matches("repaired").count(), outcomes.matches("damaged").count()],
            [2, 1],
            "{outcomes}"
        );
        assert!(
            failure(gateway.cli(&["check", "--repair", "--from", "data"])).contains("not a backup")
        );
        assert!(
            success(gateway.cli(&["check", "--repair", "--from", "copy"])).contains("backed up")
        );
        let gateway = gateway.restart();
        for content in &contents {
            gateway.assert_has(content).await;
        }
    }
}

#[tokio::test]
async fn repair_converts_a_video_again_if_its_conversion_is_damaged() {
    let gateway = TestGateway::start();
    let file = gateway.upload(&Ffmpeg::new().video("-c:v mpeg4 a.avi"), "a.avi").await;
    let mp4 = gateway.get(text(&gateway.user(1).wait_for_transcode(&file).await["mp4"])).await.body;
    flip_a_bit(&blob(&gateway.folder, &mp4), 9);
    let gateway = gateway.restart();
    assert!(success(gateway.cli(&["check", "--repair"])).starts_with("remade"));
    assert_eq!(
        gateway.get(text(&gateway.user(1).wait_for_transcode(&file).await["mp4"])).await.status,
        200
    );
    success(gateway.cli(&["check"]));
}

#[tokio::test]
async fn the_scrub_finds_damage_that_no_one_has_read_and_mends_what_it_can() {
    let gateway = TestGateway::start();
    let large = bytes(1, THRESHOLD);
    let lost = bytes(2, 100);
    for content in [&large, &large[..PIECE], &lost] {
        gateway.upload(content, "").await;
    }
    for content in [&large[..PIECE], &lost] {
        flip_a_bit(&blob(&gateway.folder, content), 5);
    }
    let gateway = gateway
        .reconfigure(&[("storage.scrub_interval", "1"), ("storage.scrub_rate", "'50 MB/s'")]);
    let has_passed =
        async || !gateway.get("/metrics").await.text().contains("last_scrub_timestamp_seconds 0");
    eventually("a pass has ended", has_passed).await;
    assert_eq!(
        gateway.admin().get("/api/diagnostics").await["damaged"],
        serde_json::json!([sha256(&lost)])
    );
    assert!(fs::read(blob(&gateway.folder, &large[..PIECE])).unwrap() == large[..PIECE]);
    assert_eq!(gateway.get("/api/stats").await.ok()["cache"]["size"], 0);
}
