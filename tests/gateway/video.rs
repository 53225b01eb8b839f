//! The results of converting each kind of video, as ffprobe reports them.

use serde_json::{Value, json};

use crate::support::*;

struct Converted {
    gateway: TestGateway,
    ffmpeg: Ffmpeg,
    file: Value,
    status: Value,
}

/// Uploads the bytes that `make` returns, with no name or media type, and waits for the conversion.
async fn convert_with(
    settings: &[(&str, &str)],
    make: impl FnOnce(&Ffmpeg) -> Vec<u8>,
) -> Converted {
    let gateway = TestGateway::with(settings);
    let ffmpeg = Ffmpeg::new();
    let original = make(&ffmpeg);
    let file = gateway.upload(&original, "").await;
    let status = gateway.user(1).wait_for_transcode(&file).await;
    gateway.get(text(&file["url"])).await.assert_is(&original);
    assert_eq!(gateway.on_disk()[2], 0);
    Converted { gateway, ffmpeg, file, status }
}

async fn convert(make: impl FnOnce(&Ffmpeg) -> Vec<u8>) -> Converted {
    convert_with(&[], make).await
}

impl Converted {
    fn url(&self, output: &str) -> &str {
        text(&self.status[output])
    }

    async fn text(&self, url: &str) -> String {
        String::from_utf8(self.gateway.get(url).await.body.to_vec()).unwrap()
    }

    /// Returns the URLs of the playlist and of the media file of each rung.
    async fn rungs(&self) -> Vec<(String, String)> {
        let links = |playlist: &str| -> Vec<String> {
            playlist
                .lines()
                .filter(|line| !line.starts_with('#'))
                .map(|name| self.gateway.url(&format!("/{name}")))
                .collect()
        };
        let mut rungs = Vec::new();
        for playlist in links(&self.text(self.url("hls")).await) {
            let file = links(&self.text(&playlist).await).remove(0);
            rungs.push((playlist, file));
        }
        rungs
    }

    /// Checks the properties that every output must have. Returns ffprobe's description of the MP4,
    /// followed by that of each rung.
    async fn assert_playable(&self, size: [u32; 2], channels: Option<u32>) -> Vec<Value> {
        assert_eq!(
            [&self.status["status"], &self.status["progress"], &self.status["error"]],
            [&json!("done"), &json!(100), &json!(null)]
        );
        let mut probes = vec![self.ffmpeg.probe(self.url("mp4"))];
        probes.extend(self.rungs().await.iter().map(|(_, file)| self.ffmpeg.probe(file)));
        for probe in &probes {
            let streams = probe["streams"].as_array().unwrap();
            let video = &probe["streams"][0];
            assert_eq!(
                [
                    &video["codec_name"],
                    &video["pix_fmt"],
                    &video["sample_aspect_ratio"],
                    &video["field_order"]
                ],
                ["h264", "yuv420p", "1:1", "progressive"]
            );
            assert!(
                !probe.to_string().contains("rotat") && !probe.to_string().contains("\"location"),
                "{probe}"
            );
            assert_eq!(
                (video["width"].as_u64().unwrap() | video["height"].as_u64().unwrap()) % 2,
                0
            );
            let audio: Vec<_> = streams[1..]
                .iter()
                .map(|audio| json!([audio["codec_name"], audio["channels"]]))
                .collect();
            assert_eq!(audio, Vec::from_iter(channels.map(|channels| json!(["aac", channels]))));
        }
        assert_eq!([&probes[0]["streams"][0]["width"], &probes[0]["streams"][0]["height"]], size);
        let mp4 = self.gateway.get(self.url("mp4")).await.body;
        let place = |name: &[u8]| mp4.windows(4).position(|window| window == name).unwrap();
        assert!(place(b"moov") < place(b"mdat"));
        assert_eq!(self.text(self.url("hls")).await.contains("mp4a.40.2"), channels.is_some());
        assert_eq!(self.ffmpeg.probe(self.url("poster"))["streams"][0]["codec_name"], "mjpeg");
        probes
    }

    fn is_copied(&self) -> bool {
        self.ffmpeg.frames_hash(self.url("mp4")) == self.ffmpeg.frames_hash(text(&self.file["url"]))
    }

    #[track_caller]
    fn assert_failed(&self, cause: &str) {
        assert!(
            self.status["status"] == "failed" && text(&self.status["error"]).contains(cause),
            "{}",
            self.status
        );
        assert!(!self.status.to_string().contains("gave up") && self.status.get("mp4").is_none());
    }
}

#[tokio::test]
async fn an_index_at_the_end_is_moved_and_the_streams_are_copied() {
    let video = convert(|ffmpeg| ffmpeg.video("a.mp4")).await;
    video.assert_playable([320, 240], Some(1)).await;
    assert!(video.is_copied());
    let details =
        video.gateway.get(&format!("/api/files/{}", text(&video.file["sha256"]))).await.ok();
    assert_eq!([&details["dim"], &details["thumb"]], ["320x240", video.url("poster")]);
    assert!((details["duration"].as_f64().unwrap() - 2.0).abs() < 0.1);
    assert_eq!(blurhash::decode(text(&details["blurhash"]), 1, 1, 1.0).unwrap().len(), 4);
    assert!(
        details["nip94"].as_array().unwrap().contains(&json!(["blurhash", details["blurhash"]]))
    );
}

#[tokio::test]
async fn a_rotated_video_is_encoded_upright() {
    let video = convert(|ffmpeg| (ffmpeg.video("a.mp4"), ffmpeg.rotated("a.mp4", "b.mp4")).1).await;
    video.assert_playable([240, 320], Some(1)).await;
    video.ffmpeg.assert_looks_like(video.url("mp4"), "b.mp4", 6);
    video.ffmpeg.assert_looks_like(video.url("poster"), "b.mp4", 12);
}

#[tokio::test]
async fn odd_sides_full_chroma_and_surround_sound_are_encoded() {
    for (arguments, channels) in [
        ("-f lavfi -i testsrc=size=321x241:rate=10:duration=2 -c:v libvpx -pix_fmt yuv420p a.webm".to_owned(), None),
        (format!("{PICTURE} -c:v libx264 -pix_fmt yuv444p a.mp4"), None),
        (format!("{PICTURE} {TONE} {H264} -ac 6 -c:a ac3 a.mkv"), Some(2)),
        (format!("{PICTURE} -c:v mpeg4 silent.avi"), None),
    ] {
        let video = convert(|ffmpeg| ffmpeg.make(&arguments)).await;
        video.assert_playable([320, 240], channels).await;
        assert!(!video.is_copied(), "{arguments}");
    }
}

#[tokio::test]
async fn hdr_is_tone_mapped_and_so_is_its_poster() {
    for transfer in ["arib-std-b67", "smpte2084"] {
        let video = convert(|ffmpeg| {
            let tags = "-color_primaries bt709 -color_trc bt709 -colorspace bt709";
            ffmpeg.make(&format!("-f lavfi -i color=0x906040:size=320x240:rate=10:duration=1 {H264} {tags} sdr.mp4"));
            let hdr = format!("zscale=t={transfer}:p=bt2020:m=bt2020nc:npl=203,format=yuv420p10le");
            let tags = format!("-color_primaries bt2020 -color_trc {transfer} -colorspace bt2020nc");
            ffmpeg.make(&format!("-i sdr.mp4 -vf {hdr} -c:v libx265 -x265-params log-level=none {tags} -tag:v hvc1 hdr.mov"))
        })
        .await;
        for probe in video.assert_playable([320, 240], None).await {
            let stream = &probe["streams"][0];
            assert_eq!(
                [&stream["color_primaries"], &stream["color_transfer"], &stream["color_space"]],
                ["bt709"; 3]
            );
        }
        video.ffmpeg.assert_looks_like(video.url("mp4"), "sdr.mp4", 8);
        video.ffmpeg.assert_looks_like(video.url("poster"), "sdr.mp4", 8);
    }
}

#[tokio::test]
async fn a_live_recording_and_a_single_frame_work() {
    let live = format!("{PICTURE} {TONE} -c:v libvpx -pix_fmt yuv420p -c:a libopus -live 1 a.webm");
    convert(|ffmpeg| ffmpeg.make(&live)).await.assert_playable([320, 240], Some(1)).await;
    for codec in [H264, "-c:v mjpeg"] {
        convert(|ffmpeg| ffmpeg.make(&format!("{PICTURE} {codec} -frames:v 1 a.mov")))
            .await
            .assert_playable([320, 240], None)
            .await;
    }
}

#[tokio::test]
async fn no_output_has_the_location_and_the_owner_is_told_that_the_original_does() {
    let video = convert(|ffmpeg| ffmpeg.video("-metadata location=+10.0000+020.0000/ a.mp4")).await;
    video.assert_playable([320, 240], Some(1)).await;
    assert!(!contains(&video.gateway.get(video.url("mp4")).await.body, b"loci"));
    assert_eq!(video.status["original_has_location"], true);
}

#[tokio::test]
async fn what_cameras_screens_and_archives_make_plays() {
    let interlaced = "-vf setfield=tff -flags +ildct+ilme -top 1";
    for (arguments, size, channels) in [
        (
            format!(
                "{PICTURE} {TONE} -r 25 -c:v mpeg2video {interlaced} -aspect 16:9 -c:a mp2 dvd.vob"
            ),
            [426, 240],
            Some(1),
        ),
        (
            format!(
                "{TONE} {PICTURE} -map 0 -map 1 {H264} {interlaced} -c:a ac3 -output_ts_offset 900 camcorder.m2ts"
            ),
            [320, 240],
            Some(1),
        ),
        (
            format!(
                "{PICTURE} {TONE} -c:v mjpeg -pix_fmt yuvj422p -c:a pcm_u8 -ar 11025 camera.avi"
            ),
            [320, 240],
            Some(1),
        ),
        (
            format!(
                "{PICTURE} -vf select=not(mod(n\\,7)),settb=1/1000 -vsync vfr -c:v png screen.mkv"
            ),
            [320, 240],
            None,
        ),
        (format!("{PICTURE} {TONE} -c:v wmv2 -c:a wmav2 old.wmv"), [320, 240], Some(1)),
        (format!("{PICTURE} {TONE} -c:v flv -c:a mp3 -ar 22050 old.flv"), [320, 240], Some(1)),
        (format!("{PICTURE} -c:v libtheora free.ogv"), [320, 240], None),
        (format!("{PICTURE} {H264} doorbell.h264"), [320, 240], None),
    ] {
        let video = convert(|ffmpeg| ffmpeg.make(&arguments)).await;
        println!("{arguments}");
        video.assert_playable(size, channels).await;
        video.ffmpeg.assert_looks_like(video.url("mp4"), arguments.rsplit(' ').next().unwrap(), 8);
    }
}

#[tokio::test]
async fn audio_that_changes_its_channel_count_keeps_its_length() {
    let video = convert(|ffmpeg| {
        ffmpeg.make(&format!("{PICTURE} {TONE} {H264} -c:a ac3 -ac 2 two.ts"));
        ffmpeg.make(&format!("{PICTURE} {TONE} {H264} -c:a ac3 -ac 6 six.ts"));
        ffmpeg.concatenated(&["two.ts", "six.ts", "two.ts"], "tv.ts")
    })
    .await;
    assert_eq!(video.ffmpeg.sound_seconds(video.url("mp4")), 6);
}

#[tokio::test]
async fn a_picture_that_changes_its_shape_is_not_stretched() {
    let video = convert(|ffmpeg| {
        for size in ["320x240", "120x240"] {
            ffmpeg.make(&format!(
                "-f lavfi -i color=white:size={size}:rate=10:duration=1 -c:v libvpx {size}.webm"
            ));
        }
        ffmpeg.concatenated(&["320x240.webm", "120x240.webm"], "call.webm")
    })
    .await;
    let thirds = |second| {
        video.ffmpeg.make(&format!(
            "-ss {second} -i {} -frames:v 1 -vf scale=3:1:flags=area,format=gray -f rawvideo row",
            video.url("mp4")
        ))
    };
    let is_lit = |second| thirds(second).into_iter().map(|grey| grey > 128).collect::<Vec<_>>();
    assert_eq!([is_lit(0.5), is_lit(1.5)], [[true, true, true], [false, true, false]]);
}

#[tokio::test]
async fn trimmed_frames_and_sei_messages_are_not_published() {
    let video =
        convert(|ffmpeg| (ffmpeg.video("a.mp4"), ffmpeg.make("-ss 1 -i a.mp4 -c copy b.mp4")).1)
            .await;
    assert_eq!(video.ffmpeg.probe(video.url("mp4"))["streams"][0]["nb_frames"], "10");
    let video = convert(|ffmpeg| ffmpeg.with_sei_message("GPS10N")).await;
    assert!(
        video.is_copied() && !contains(&video.gateway.get(video.url("mp4")).await.body, b"GPS10N")
    );
}

#[tokio::test]
async fn a_still_with_a_long_sound_is_cut_into_segments() {
    let still = "-f lavfi -i testsrc=size=64x64:rate=10:duration=0.1 -f lavfi -i sine=duration=11";
    for name in ["a.mp4", "a.mkv"] {
        let video = convert(|ffmpeg| ffmpeg.make(&format!("{still} {H264} -c:a aac {name}"))).await;
        assert_eq!(video.text(&video.rungs().await[0].0).await.matches("#EXTINF").count(), 3);
    }
}

#[tokio::test]
async fn offset_timestamps_bit_errors_and_ten_audio_channels_still_convert() {
    let ten = "-f lavfi -i aevalsrc=0|0|0|0|0|0|0|0|0|0:duration=2 -c:a pcm_s16le";
    let damaged = "-g 5 -bsf:v noise=amount=1000 -output_ts_offset 600";
    let video =
        convert(|ffmpeg| ffmpeg.make(&format!("{PICTURE} {ten} {H264} {damaged} a.mkv"))).await;
    video.assert_playable([320, 240], Some(2)).await;
}

#[tokio::test]
async fn cover_art_is_no_video() {
    let cover = "-f lavfi -i testsrc=size=64x64:rate=1:duration=1 -map 0:a -map 1:v -c:v png -disposition:v attached_pic";
    for name in ["song.mp3", "song.m4a"] {
        let song = convert(|ffmpeg| ffmpeg.make(&format!("{TONE} {cover} {name}"))).await;
        assert_eq!(song.status, json!({ "status": "not_needed", "progress": null, "error": null }));
    }
}

#[tokio::test]
async fn a_cut_off_video_fails_with_a_reason() {
    convert(|ffmpeg| ffmpeg.video("a.mp4")[..3000].to_vec()).await.assert_failed("cut short");
    let half = |bytes: Vec<u8>| bytes[..bytes.len() / 2].to_vec();
    convert(|ffmpeg| half(ffmpeg.video("-movflags +faststart a.mp4")))
        .await
        .assert_failed("breaks off after");
}

#[tokio::test]
async fn a_playlist_in_disguise_reads_no_other_file() {
    let gateway = TestGateway::start();
    let ffmpeg = Ffmpeg::new();
    ffmpeg.video("secret.ts");
    let secret = ffmpeg.0.path("secret.ts").display().to_string();
    for playlist in [
        format!("ffconcat version 1.0\nfile {secret}\n"),
        format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n{secret}\n#EXT-X-ENDLIST\n"),
    ] {
        let file = gateway
            .user(1)
            .upload(playlist.as_bytes())
            .header("content-type", "video/mp4")
            .reply()
            .await
            .ok();
        let status = gateway.user(1).wait_for_transcode(&file).await;
        assert!(
            status["status"] == "failed"
                && text(&status["error"]).contains("not in a video format"),
            "{status}"
        );
    }
    assert_eq!(gateway.on_disk(), [2, 0, 0]);
}

#[tokio::test]
async fn a_chunked_video_gets_a_ladder_whose_keyframes_line_up() {
    let settings =
        [("video.ladder", "['90p', 480, 120, 180]"), ("storage.chunk_threshold", "1000")];
    for (name, audio) in [("copied.mp4", "aac"), ("encoded.mkv", "flac")] {
        let long = format!(
            "-f lavfi -i testsrc=size=320x180:rate=25:duration=9 -f lavfi -i sine=duration=9 {H264} -g 37"
        );
        let video =
            convert_with(&settings, |ffmpeg| ffmpeg.make(&format!("{long} -c:a {audio} {name}")))
                .await;
        assert_eq!(
            video.gateway.get(&format!("/api/files/{}", text(&video.file["sha256"]))).await.ok()["storage"],
            "chunked"
        );
        let probes = video.assert_playable([320, 180], Some(1)).await;
        assert_eq!(
            probes[1..].iter().map(|probe| &probe["streams"][0]["height"]).collect::<Vec<_>>(),
            [90, 120, 180]
        );
        for (playlist, _) in video.rungs().await {
            assert_eq!(video.ffmpeg.keyframe_times(&playlist), [0.0, 2.0, 4.0, 6.0, 8.0], "{name}");
            assert_eq!(video.text(&playlist).await.matches("#EXTINF:4.0").count(), 2);
        }
    }
}

#[tokio::test]
async fn settings_can_leave_a_video_alone() {
    for setting in [("video.enabled", "false"), ("video.min_size", "'1 MB'")] {
        assert_eq!(
            convert_with(&[setting], |ffmpeg| ffmpeg.video("a.mp4")).await.status["status"],
            "not_needed"
        );
    }
}

#[tokio::test]
async fn a_video_whose_copies_would_be_far_larger_than_itself_is_not_converted() {
    let settings = [
        ("video.max_growth", "1"),
        ("video.ladder", "[480, 600, 720]"),
        ("video.preset", "'ultrafast'"),
    ];
    // The video repeats one frame of noise. The original stores the frame once, but each rendition
    // has to store it again in every keyframe.
    let noise = "-f lavfi -i nullsrc=s=1280x720:r=1:d=1,geq=random(1)*255:128:128,loop=59:1 -c:v mpeg4 -g 600 -q:v 5 a.avi";
    let status = convert_with(&settings, |ffmpeg| ffmpeg.make(noise)).await.status;
    assert!(text(&status["error"]).contains("video.max_growth"), "{status}");
}
