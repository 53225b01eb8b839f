//! The `PUT /media` route with videos, and the uploads that it refuses. `e2e/test_images.py` tests
//! the route with images.

use reqwest::Method;
use serde_json::json;

use crate::support::*;

async fn put(gateway: &TestGateway, verb: &str, bytes: &[u8]) -> Reply {
    gateway
        .user(1)
        .blossom(Method::PUT, "/media?name=clip.MOV", verb, &sha256(bytes))
        .body(bytes.to_vec())
        .reply()
        .await
}

#[tokio::test]
async fn a_phones_video_comes_back_at_once_without_its_location_and_is_converted_later() {
    let gateway = TestGateway::with(&[("storage.chunk_threshold", "1000")]);
    let ffmpeg = Ffmpeg::new();
    ffmpeg.0.write("track.srt", b"1\n00:00:00,000 --> 00:00:01,000\nGPS +10.0000\n");
    ffmpeg.make(&format!("{PICTURE} {TONE} -i track.srt {H264} -c:a aac -c:s mov_text a.mov"));
    let tag = "-movflags use_metadata_tags -metadata com.apple.quicktime.location.ISO6709=+10.0000+020.0000/";
    let original = ffmpeg.rotated("a.mov", &format!("-map 0 {tag} b.mov"));
    assert!(contains(&original, b"GPS +10") && contains(&original, b"+020.0000"));

    // The Nostr client Primal signs this request with the verb `upload` instead of `media`.
    let reply = put(&gateway, "upload", &original).await;
    let file = reply.ok();
    let url = text(&reply.json()["url"]).to_owned();
    assert_eq!(
        (reply.status, &file["type"], &file["name"]),
        (201, &json!("video/mp4"), &json!("clip.mp4"))
    );
    assert!(file["nip94"].as_array().unwrap().contains(&json!(["ox", sha256(&original)])));
    let cleaned = gateway.get(&url).await.body;
    assert!(sha256(&cleaned) == file["sha256"] && !contains(&cleaned, b"+10.0000"));
    assert_eq!(ffmpeg.frames_hash(&url), ffmpeg.frames_hash("b.mov"));
    ffmpeg.assert_looks_like(&url, "b.mov", 0);
    assert_eq!(gateway.get(&format!("/{}", sha256(&original))).await.status, 404);
    assert_eq!(gateway.user(1).wait_for_transcode(&file).await["original_has_location"], false);
}

#[tokio::test]
async fn each_video_gets_a_container_that_can_hold_it() {
    let gateway = TestGateway::start();
    let ffmpeg = Ffmpeg::new();
    for (codecs, expected) in [
        ("-c:v libvpx -pix_fmt yuv420p -c:a libopus a.webm", "video/webm"),
        ("-c:v libx264 -pix_fmt yuv420p -c:a ac3 a.m2ts", "video/mp4"),
        ("-c:v prores -c:a pcm_s16le a.mov", "video/quicktime"),
        ("-c:v wmv2 -c:a wmav2 a.wmv", "video/x-matroska"),
        ("-c:v libx264 -pix_fmt yuv420p -c:a pcm_bluray a.m2ts", "video/x-matroska"),
    ] {
        let file = put(
            &gateway,
            "media",
            &ffmpeg.make(&format!("{PICTURE} {TONE} -metadata title=Home {codecs}")),
        )
        .await
        .ok();
        let probe = ffmpeg.probe(text(&file["url"]));
        assert_eq!(
            (text(&file["type"]), probe["streams"].as_array().unwrap().len()),
            (expected, 2)
        );
        assert!(!probe.to_string().contains("Home"));
    }
}

#[tokio::test]
async fn a_camcorders_note_goes_and_a_second_try_gives_the_same_blob() {
    let gateway = TestGateway::start();
    let ffmpeg = Ffmpeg::new();
    let file = put(&gateway, "media", &ffmpeg.with_sei_message("GPS10N")).await.ok();
    assert!(!contains(&gateway.get(text(&file["url"])).await.body, b"GPS10N"));
    let webm = ffmpeg.make(&format!("{PICTURE} -c:v libvpx -pix_fmt yuv420p a.webm"));
    assert_eq!(
        put(&gateway, "media", &webm).await.ok()["url"],
        put(&gateway, "media", &webm).await.ok()["url"]
    );
}

#[tokio::test]
async fn what_cannot_be_cleaned_is_refused_and_not_stored() {
    let gateway = TestGateway::start();
    let ffmpeg = Ffmpeg::new();
    let png = ffmpeg.make(&format!("{PICTURE} -frames:v 1 a.png"));
    let cases: [(&[u8], _, _); 6] = [
        (b"plain text", 415, "/upload takes anything"),
        (b"\0\0\0\x18ftypheic\0\0\0\0", 415, "JPEG, PNG"),
        (&ffmpeg.make(&format!("{TONE} a.m4a")), 415, "no picture"),
        (&ffmpeg.make(&format!("{PICTURE} -c:v mjpeg lapse.avi")), 415, "its own location"),
        (&ffmpeg.video("a.mp4")[..3000], 422, "cut short"),
        (&png[..png.len() / 2], 422, "damaged"),
    ];
    for (bytes, status, cause) in cases {
        put(&gateway, "media", bytes).await.assert_refused(status, cause);
    }
    put(&gateway, "delete", &png).await.assert_refused(401, "\"media\"");
    gateway
        .user(1)
        .blossom(Method::PUT, "/media", "media", &sha256(b""))
        .body(png)
        .reply()
        .await
        .assert_refused(401, "x tag");
    assert_eq!(gateway.on_disk(), [0, 0, 0]);
}

#[tokio::test]
async fn the_preflight_tells_what_would_be_taken() {
    let gateway = TestGateway::start();
    let unsigned = gateway.request(Method::HEAD, "/media").header("x-content-type", "text/plain");
    unsigned.reply().await.assert_refused(401, "Authorization");
    for (label, status) in [
        ("image/jpeg", 200),
        ("video/quicktime", 200),
        ("", 200),
        ("image/heic", 415),
        ("application/pdf", 415),
    ] {
        let preflight = gateway.user(1).blossom(Method::HEAD, "/media", "media", &sha256(b""));
        assert_eq!(
            preflight.header("x-content-type", label).reply().await.status,
            status,
            "{label}"
        );
    }
}
