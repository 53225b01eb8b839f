//! Video conversion jobs: queueing, progress, kills, cancellation, and what players are sent while
//! a job runs.

use std::{fs, os::unix::fs::symlink};

use reqwest::Method;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::support::*;

/// Makes a video that is quick to generate, but takes several seconds to convert with [`SLOW`].
fn long_video(flags: &str) -> Vec<u8> {
    Ffmpeg::new().make(&format!(
        "-f lavfi -i testsrc2=size=320x240:rate=25:duration=25 -c:v mpeg4 {flags} a.mkv"
    ))
}

const SLOW: [(&str, &str); 2] = [("video.preset", "'veryslow'"), ("video.threads", "1")];

/// Suspends the job's ffmpeg once it has reported some progress, so that the job cannot finish.
async fn freeze_part_way(gateway: &TestGateway, file: &Value) -> Pid {
    eventually("it is part of the way", async || {
        gateway.user(1).transcoding_status(file).await["progress"].as_u64() > Some(0)
    })
    .await;
    let ffmpeg = gateway.folder.ffmpegs()[0];
    kill_process(ffmpeg, Signal::STOP).unwrap();
    ffmpeg
}

fn without_ffmpeg() -> TestGateway {
    let folder = Folder::new(&[]);
    fs::create_dir(folder.path("bin")).unwrap();
    TestGateway::in_folder(folder)
}

fn install_ffmpeg(gateway: &TestGateway) {
    for program in ["ffmpeg", "ffprobe"] {
        let folders = std::env::var_os("PATH").unwrap();
        let real = std::env::split_paths(&folders)
            .map(|folder| folder.join(program))
            .find(|path| path.exists());
        symlink(real.unwrap(), gateway.folder.path("bin").join(program)).unwrap();
    }
}

#[tokio::test]
async fn a_conversion_that_is_killed_half_way_finishes_after_a_restart() {
    let gateway = TestGateway::with(&SLOW);
    let file = gateway.upload(&long_video(""), "").await;
    freeze_part_way(&gateway, &file).await;
    let folder = gateway.kill();
    eventually("its ffmpeg has died with it", async || folder.ffmpegs().is_empty()).await;
    folder.configure(&[]);
    let gateway = TestGateway::in_folder(folder);
    assert_eq!(gateway.user(1).wait_for_transcode(&file).await["status"], "done");
    assert_eq!(fs::read_dir(gateway.folder.path("data/staging")).unwrap().count(), 0);
}

#[tokio::test]
async fn stopping_the_gateway_hands_the_job_back() {
    let mut gateway = TestGateway::with(&SLOW);
    let file = gateway.upload(&long_video(""), "").await;
    freeze_part_way(&gateway, &file).await;
    gateway.terminate();
    assert!(gateway.wait().success() && gateway.folder.ffmpegs().is_empty());
    assert_eq!(gateway.on_disk(), [1, 0, 0]);
}

#[tokio::test]
async fn deleting_the_file_kills_its_ffmpeg_and_other_jobs_do_not_wait_for_it() {
    let gateway = TestGateway::with(&SLOW);
    let file = gateway.upload(&long_video(""), "").await;
    freeze_part_way(&gateway, &file).await;
    let image =
        gateway.upload(&Ffmpeg::new().make(&format!("{PICTURE} -frames:v 1 a.png")), "").await;
    let details = format!("/api/files/{}", text(&image["sha256"]));
    eventually("the image has a thumbnail", async || {
        gateway.get(&details).await.ok()["dim"] == "320x240"
    })
    .await;
    assert_eq!(gateway.get("/api/stats").await.ok()["jobs"]["transcode"]["running"], 1);
    for item in [file, image] {
        gateway.user(1).delete(text(&item["sha256"])).await.ok();
    }
    eventually("nothing is left", async || {
        gateway.folder.ffmpegs().is_empty() && gateway.on_disk() == [0, 0, 0]
    })
    .await;
}

#[tokio::test]
async fn an_ffmpeg_that_is_killed_is_tried_again() {
    let gateway = TestGateway::with(&SLOW);
    let file = gateway.upload(&long_video(""), "").await;
    kill_process(freeze_part_way(&gateway, &file).await, Signal::KILL).unwrap();
    let status = async || gateway.user(1).transcoding_status(&file).await;
    eventually("it says why it waits", async || {
        status().await["error"].to_string().contains("stopped from outside")
    })
    .await;
    eventually("it runs again", async || status().await["status"] == "running").await;
}

#[tokio::test]
async fn progress_is_unknown_without_a_duration() {
    let gateway = TestGateway::with(&SLOW);
    let file = gateway.upload(&long_video("-live 1"), "").await;
    let mut seen = Vec::new();
    eventually("it is done", async || {
        let status = gateway.user(1).transcoding_status(&file).await;
        seen.push(format!("{} {}", text(&status["status"]), status["progress"]));
        status["status"] == "done"
    })
    .await;
    seen.dedup();
    seen.retain(|state| state != "queued null");
    assert_eq!(seen, ["running null", "done 100"]);
}

#[tokio::test]
async fn a_conversion_that_runs_out_of_time_fails_and_can_be_run_again() {
    let gateway = TestGateway::with(&[("video.time_limit", "'1 ms'")]);
    gateway.folder.write("a.mp4", &Ffmpeg::new().video("a.mp4"));
    let added: Value =
        serde_json::from_str(&success(gateway.cli(&["add", "a.mp4", "--json"]))).unwrap();
    assert!(
        failure(gateway.cli(&["transcode", text(&added["stream"])])).contains("video.time_limit")
    );
    gateway.folder.configure(&[]);
    let gateway = gateway.restart();
    let again = format!("/api/users/me/files/{}/transcode", text(&added["sha256"]));
    gateway.user(2).api(Method::POST, &again).reply().await.assert_refused(404, "no file");
    assert!(
        success(gateway.cli(&["transcode", text(&added["sha256"]), "--again"])).contains(".m3u8")
    );
}

#[tokio::test]
async fn renditions_are_replaced_by_a_new_run_and_go_with_the_last_holder() {
    let gateway = TestGateway::with(&[("video.ladder", "[120, 240]")]);
    let original = Ffmpeg::new().video("a.mp4");
    let file = gateway.upload(&original, "").await;
    let status = gateway.user(1).wait_for_transcode(&file).await;
    assert_eq!(gateway.on_disk(), [8, 0, 0]);
    assert_eq!(gateway.user(2).upload(&original).reply().await.ok()["dim"], "320x240");
    assert_eq!(gateway.user(2).transcoding_status(&file).await, status);

    gateway.folder.configure(&[("video.ladder", "[240]")]);
    let gateway = gateway.restart();
    let user = gateway.user(1);
    assert_eq!(
        user.api(Method::POST, &format!("/api/users/me/files/{}/transcode", sha256(&original)))
            .reply()
            .await
            .status,
        202
    );
    let status = user.wait_for_transcode(&file).await;
    assert_eq!(gateway.on_disk(), [6, 0, 0]);

    // Uploading the converted MP4 makes the same content both a rendition and an original.
    let reposted = gateway.upload(&gateway.get(text(&status["mp4"])).await.body, "").await;
    let theirs = user.wait_for_transcode(&reposted).await;
    for owner in [1, 2] {
        gateway.user(owner).delete(&sha256(&original)).await.ok();
    }
    assert_eq!(gateway.get(text(&theirs["hls"])).await.status, 200);
    user.delete(text(&reposted["sha256"])).await.ok();
    assert_eq!(gateway.on_disk(), [0, 0, 0]);
}

#[tokio::test]
async fn without_ffmpeg_jobs_wait_and_the_gateway_says_so_once() {
    let gateway = without_ffmpeg();
    let file = gateway.upload(&Ffmpeg::new().video("a.mp4"), "").await;
    let status = gateway.user(1).transcoding_status(&file).await;
    assert!(status["status"] == "queued" && text(&status["error"]).contains("install ffmpeg"));
    assert!(
        text(&gateway.get("/api/health").await.ok()["parts"]["jobs"]["issues"][0])
            .contains("install ffmpeg")
    );
    let preflight = gateway.user(1).blossom(Method::HEAD, "/media", "media", &sha256(b""));
    preflight.header("x-content-type", "video/mp4").reply().await.assert_refused(503, "ffmpeg");
    install_ffmpeg(&gateway);
    assert_eq!(gateway.user(1).wait_for_transcode(&file).await["status"], "done");
    assert_eq!(gateway.log().matches("install ffmpeg").count(), 1);
}

#[tokio::test]
async fn a_player_that_began_with_the_original_stays_with_it() {
    let gateway = without_ffmpeg();
    let file = gateway.upload(&Ffmpeg::new().video("a.mp4"), "").await;
    let sent_to = async |headers: &[(&str, &str)]| {
        let request = gateway.request(Method::GET, text(&file["stream"]));
        let reply = headers
            .iter()
            .fold(request, |request, (name, value)| request.header(*name, *value))
            .reply()
            .await;
        assert_eq!((reply.status, reply.header("cache-control")), (307, "no-store"));
        gateway.url(reply.header("location"))
    };
    let early = ("user-agent", "early");
    let late = ("user-agent", "late");
    let original = text(&file["url"]);
    assert_eq!(sent_to(&[early, ("range", "bytes=0-")]).await, original);
    install_ffmpeg(&gateway);
    let status = gateway.user(1).wait_for_transcode(&file).await;
    let mp4 = text(&status["mp4"]);
    let seek = ("range", "bytes=500-");

    assert_eq!(sent_to(&[early, seek]).await, original);
    assert_eq!(sent_to(&[late, seek]).await, mp4);
    assert_eq!(
        sent_to(&[
            ("user-agent", "moved"),
            seek,
            ("if-range", &format!("\"{}\"", text(&file["sha256"])))
        ])
        .await,
        original
    );
    assert_eq!(sent_to(&[early]).await, mp4);
    assert_eq!(sent_to(&[early, seek]).await, mp4);
}
