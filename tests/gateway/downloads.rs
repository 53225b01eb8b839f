//! Range requests, conditional requests and response headers, as RFC 9110 specifies them.

use reqwest::Method;

use crate::support::*;

const LONG_AGO: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

async fn get_with(gateway: &TestGateway, url: &str, headers: &[(&str, &str)]) -> Reply {
    let request = gateway.request(Method::GET, url);
    headers
        .iter()
        .fold(request, |request, (name, value)| request.header(*name, *value))
        .reply()
        .await
}

#[tokio::test]
async fn get_and_head_have_the_same_immutable_headers() {
    let gateway = TestGateway::start();
    let file = gateway.upload(b"0123456789", "digits.txt").await;
    let get = gateway.get(text(&file["url"])).await;
    let head = gateway
        .request(Method::HEAD, text(&file["url"]))
        .header("range", "bytes=0-1")
        .reply()
        .await;
    assert_eq!((head.status, head.body.len()), (200, 0));
    for (name, value) in [
        ("etag", format!("\"{}\"", text(&file["sha256"])).as_str()),
        ("cache-control", "public, max-age=31536000, immutable"),
        ("accept-ranges", "bytes"),
        ("content-length", "10"),
        ("content-type", "text/plain"),
        ("content-disposition", ""),
    ] {
        assert_eq!((get.header(name), head.header(name)), (value, value));
    }
}

#[tokio::test]
async fn each_form_of_range_gets_its_answer() {
    let gateway = TestGateway::start();
    let file = gateway.upload(b"0123456789", "").await;
    for (range, status, content_range, body) in [
        ("bytes=0-0", 206, "bytes 0-0/10", "0"),
        ("bytes=0-", 206, "bytes 0-9/10", "0123456789"),
        ("bytes=5-99", 206, "bytes 5-9/10", "56789"),
        ("bytes=8-99999999999999999999999", 206, "bytes 8-9/10", "89"),
        ("bytes=-3", 206, "bytes 7-9/10", "789"),
        ("bytes=-99", 206, "bytes 0-9/10", "0123456789"),
        ("BYTES=2-3, 50-60,", 206, "bytes 2-3/10", "23"),
        ("lines=1-2", 200, "", "0123456789"),
        ("bytes=0-,0-,0-", 200, "", "0123456789"),
    ] {
        let reply = get_with(&gateway, text(&file["url"]), &[("range", range)]).await;
        assert_eq!(
            (reply.status, reply.header("content-range"), &reply.body[..]),
            (status, content_range, body.as_bytes())
        );
    }
    for range in ["bytes=10-", "bytes=-0", "bytes=5-2", "bytes=", "bytes=a-b", "bytes=+1-2"] {
        let reply = get_with(&gateway, text(&file["url"]), &[("range", range)]).await;
        reply.assert_refused(416, "10 bytes");
        assert_eq!(reply.header("content-range"), "bytes */10");
    }
}

#[tokio::test]
async fn an_empty_file_has_no_range() {
    let gateway = TestGateway::start();
    let file = gateway.upload(b"", "").await;
    assert_eq!(get_with(&gateway, text(&file["url"]), &[("range", "bytes=0-")]).await.status, 416);
    assert_eq!(get_with(&gateway, text(&file["url"]), &[("range", "bytes=-1")]).await.status, 200);
}

#[tokio::test]
async fn several_ranges_come_as_multipart_in_the_order_asked() {
    let gateway = TestGateway::start();
    let file = gateway.upload(b"0123456789", "digits.txt").await;
    let reply = get_with(&gateway, text(&file["url"]), &[("range", "bytes=-2,1-3")]).await;
    let boundary =
        reply.header("content-type").strip_prefix("multipart/byteranges; boundary=").unwrap();
    let part = |range, body| {
        format!(
            "\r\n--{boundary}\r\nContent-Type: text/plain\r\nContent-Range: bytes {range}/10\r\n\r\n{body}"
        )
    };
    assert_eq!((reply.status, reply.header("content-range")), (206, ""));
    assert_eq!(
        reply.body,
        format!("{}{}\r\n--{boundary}--\r\n", part("8-9", "89"), part("1-3", "123"))
    );
}

#[tokio::test]
async fn ranges_cross_pieces_in_both_layouts() {
    let gateway = TestGateway::start();
    for size in [2 * PIECE + 5, 3 * PIECE + 5] {
        let content = bytes(size as u64, size);
        let file = gateway.upload(&content, "").await;
        for (first, last) in
            [(PIECE - 1, PIECE), (PIECE, 2 * PIECE - 1), (1, size - 2), (size - 1, size - 1)]
        {
            let reply = get_with(
                &gateway,
                text(&file["url"]),
                &[("range", &format!("bytes={first}-{last}"))],
            )
            .await;
            reply.assert_is(&content[first..=last]);
        }
    }
}

#[tokio::test]
async fn conditions_are_judged_in_the_order_of_the_rfc() {
    let gateway = TestGateway::start();
    let file = gateway.upload(b"0123456789", "").await;
    let plain = gateway.get(text(&file["url"])).await;
    let etag = plain.header("etag");
    let date = plain.header("last-modified");
    let weak = format!("W/{etag}");
    let listed = format!("\"a,b\", {etag}");
    let range = ("range", "bytes=1-2");
    let cases: &[(&[(&str, &str)], u16)] = &[
        (&[("if-none-match", etag)], 304),
        (&[("if-none-match", &weak)], 304),
        (&[("if-none-match", "\"x\""), ("if-none-match", &listed)], 304),
        (&[("if-none-match", "*"), ("range", "bytes=99-")], 304),
        (&[("if-none-match", "\"x\""), ("if-modified-since", date)], 200),
        (&[("if-modified-since", date)], 304),
        (&[("if-modified-since", LONG_AGO)], 200),
        (&[("if-match", "*")], 200),
        (&[("if-match", &weak), ("if-none-match", etag)], 412),
        (&[("if-match", &listed), ("if-unmodified-since", LONG_AGO)], 200),
        (&[("if-unmodified-since", LONG_AGO)], 412),
        (&[("if-unmodified-since", date)], 200),
        (&[("if-range", etag), range], 206),
        (&[("if-range", date), range], 206),
        (&[("if-range", &weak), range], 200),
        (&[("if-range", LONG_AGO), range], 200),
    ];
    for (headers, status) in cases {
        let reply = get_with(&gateway, text(&file["url"]), headers).await;
        assert_eq!(reply.status, *status, "{headers:?}");
        if *status == 304 {
            assert_eq!(
                (reply.header("etag"), reply.header("cache-control")),
                (etag, plain.header("cache-control"))
            );
            assert!(["", "10"].contains(&reply.header("content-length")));
        }
    }
}

#[tokio::test]
async fn a_download_by_name_is_saved_under_that_name() {
    let gateway = TestGateway::start();
    for (name, disposition) in [
        ("plain.txt", "attachment; filename=\"plain.txt\"; filename*=UTF-8''plain.txt"),
        (
            "報告 é;.txt",
            "attachment; filename=\"報告 é;.txt\"; filename*=UTF-8''%E5%A0%B1%E5%91%8A%20%C3%A9%3B.txt",
        ),
        ("a\"\r\nX: y", "attachment; filename=\"a___X_ y\"; filename*=UTF-8''a___X_%20y"),
    ] {
        let file = gateway.upload(b"a", name).await;
        assert_eq!(
            gateway.get(text(&file["webseed"])).await.header("content-disposition"),
            disposition
        );
    }
}

#[tokio::test]
async fn whatever_could_run_script_is_sandboxed_on_every_route() {
    let gateway = TestGateway::start();
    for label in [
        "text/html",
        "TEXT/HTML; charset=utf-7",
        "image/svg+xml",
        "text/xml",
        "application/xhtml+xml",
        "",
    ] {
        let page = format!("<html><script>alert('{label}')</script>");
        let file = gateway
            .user(1)
            .upload(page.as_bytes())
            .header("content-type", label)
            .reply()
            .await
            .ok();
        for route in ["url", "webseed"] {
            let reply = gateway.get(text(&file[route])).await;
            assert!(reply.header("content-security-policy").starts_with("sandbox;"), "{label}");
            assert_eq!(reply.header("x-content-type-options"), "nosniff");
        }
    }
}
