//! Downloading a folder as a ZIP file. The tests in `e2e/` read the ZIP with unzip, Python and
//! Java.

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn any_range_of_a_zip_is_that_part_of_the_whole() {
    let gateway = TestGateway::start();
    let large = bytes(1, PIECE + 100);
    let folder = gateway
        .user(1)
        .create_collection("f", &[("a", b"a"), ("empty", b""), ("é/large", &large)])
        .await
        .ok();
    let url = format!("/f/{}/zip", text(&folder["infohash"]));
    let whole = gateway.get(&url).await;
    let gateway = gateway.restart();
    let size = whole.body.len();
    let resume = async |range: String, etag: &str| {
        gateway
            .request(Method::GET, &url)
            .header("range", range)
            .header("if-range", etag)
            .reply()
            .await
    };
    for start in (0..200).step_by(13).chain((size - 300..size).step_by(17)) {
        let end = size.min(start + 90);
        let part = resume(format!("bytes={start}-{}", end - 1), whole.header("etag")).await;
        assert_eq!((part.status, &part.body[..]), (206, &whole.body[start..end]), "{start}");
    }
    assert!(resume("bytes=1000-".into(), whole.header("etag")).await.body == whole.body[1000..]);
    resume("bytes=1000-".into(), "\"another\"").await.assert_is(&whole.body);
}

#[tokio::test]
async fn a_folder_from_an_earlier_release_has_its_crcs_in_its_headers() {
    let gateway = TestGateway::in_folder(crate::upgrade::copy("format-1"));
    let url = "/f/93a89161704c8f44b8fb35248cae389ed266d836/zip";
    let zip = gateway.get(url).await.body;
    let crc_and_sizes = [crc32fast::hash(b"two"), 3, 3].map(u32::to_le_bytes).concat();
    assert_eq!(zip.windows(12).filter(|bytes| *bytes == crc_and_sizes).count(), 2);
    gateway.get(url).await.assert_is(&zip);
}

#[tokio::test]
async fn thirty_people_behind_one_address_all_get_their_zip() {
    let gateway = TestGateway::start();
    let user = gateway.user(1);
    let content = bytes(1, 3000);
    user.upload_part(&content).await.ok();
    // Concurrent downloads are limited only for folders of more than 1000 files, so only the
    // downloads of the second folder have to queue.
    for count in [900, 1100] {
        let file = |number| json!({ "path": format!("{number}"), "sha256": sha256(&content) });
        let body = json!({ "name": "f", "files": (0..count).map(file).collect::<Vec<_>>() });
        let folder = user.api(Method::POST, "/api/collections").json(&body).reply().await.ok();
        let url = format!("/f/{}/zip", text(&folder["infohash"]));
        for reply in join_all((0..30).map(|_| gateway.get(&url))).await {
            assert!(reply.status == 200 && reply.body.len() > count * 3000, "{}", reply.status);
        }
    }
}
