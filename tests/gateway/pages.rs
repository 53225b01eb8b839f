//! The HTML that the web app sends. e2e/test_web.py tests the pages in a browser.

use reqwest::Method;
use serde_json::json;

use crate::support::*;

const BROWSER: &str = "text/html,application/xhtml+xml,*/*;q=0.8";

/// Returns the text between each occurrence of `start` and the next `end`.
fn between(html: &str, start: &str, end: char) -> Vec<String> {
    html.split(start)
        .skip(1)
        .map(|rest| rest.split(end).next().unwrap().replace("&#38;", "&"))
        .collect()
}

fn meta(html: &str, property: &str) -> String {
    between(html, &format!("\"{property}\" content=\""), '"').concat()
}

#[tokio::test]
async fn names_and_texts_are_never_markup() {
    let gateway = TestGateway::start();
    let name = "\"'><img src=x>.txt";
    let user = gateway.user(1);
    let request =
        user.upload(b"</pre><img src=x>").query(&[("name", name), ("visibility", "public")]);
    let file = request.header("content-type", "text/html").reply().await.ok();
    let folder =
        user.create_collection(name, &[(&format!("{name}/{name}"), b"a"), ("b", b"b")]).await.ok();
    let search = "?q=%22%27%3E%3Cimg+src%3Dx%3E";
    for target in [
        text(&file["page"]),
        text(&folder["page"]),
        "/files",
        "/browse",
        "/feed.xml",
        &format!("/files{search}z"),
        &format!("/browse{search}"),
    ] {
        let html = user.page(target).await;
        assert!(
            html.contains("&#34;&#39;&#62;&#60;img src=x&#62;") && !html.contains("<img src=x"),
            "{target}"
        );
    }
}

#[tokio::test]
async fn every_page_has_the_policy_and_loads_only_what_the_binary_holds() {
    let gateway = TestGateway::with(&[
        ("uploads.anonymous", "true"),
        ("http.public_url", "'http://localhost:1'"),
    ]);
    let file = gateway.upload(b"a", "a.txt").await;
    for target in ["/", "/files", "/browse", "/status", "/sign-in", "/nothing", text(&file["page"])]
    {
        let page = gateway.request(Method::GET, target).header("accept", BROWSER).reply().await;
        let policy = page.header("content-security-policy");
        assert!(
            policy.starts_with("default-src 'none'; script-src 'self';")
                && !policy.contains("unsafe"),
            "{target}"
        );
        let html = page.text();
        let assets = between(&html, "\"/assets/", '"');
        assert!(
            assets.len() > 4
                && between(&html, " src=\"", '"').iter().all(|url| url.starts_with('/'))
        );
        for asset in assets {
            let reply = gateway.get(&format!("/assets/{asset}")).await;
            assert_eq!(
                (reply.status, reply.header("cache-control")),
                (200, "public, max-age=31536000, immutable")
            );
        }
    }
    gateway.get("/assets/x/..%2Ftemplates%2Fbase.html").await.assert_refused(404, "no such asset");
}

#[tokio::test]
async fn an_error_is_a_page_for_a_browser_and_json_for_a_program() {
    let gateway = TestGateway::start();
    let get = async |target, accept| {
        gateway.request(Method::GET, target).header("accept", accept).reply().await
    };
    let page = get("/browse?cursor=%3Cb%3E", BROWSER).await;
    page.assert_refused(400, "cursor");
    assert!(
        page.header("content-type").starts_with("text/html")
            && page.text().contains("In the query, cursor")
    );
    assert!(get("/f/abc", BROWSER).await.text().contains("Nothing here"));
    assert_eq!(get("/f/abc", "text/html, image/gif, */*").await.json()["error"], "not_found");
    assert_eq!(get("/api/nothing", BROWSER).await.json()["error"], "not_found");
}

#[tokio::test]
async fn paging_shows_each_file_and_folder_once_and_only_to_those_who_may_see_it() {
    let gateway = TestGateway::start();
    let user = gateway.user(1);
    let mut all = Vec::new();
    for number in 0..70 {
        let name = format!("item {number}");
        if number % 4 == 0 {
            user.create_collection(&name, &[("a", b"a"), ("b", name.as_bytes())]).await.ok();
        } else {
            gateway.upload(name.as_bytes(), &name).await;
        }
        all.push(name);
    }
    let mut seen = Vec::new();
    let mut next = vec!["/files?q=ITEM".to_owned()];
    while let Some(target) = next.pop() {
        let html = user.page(&target).await;
        seen.push(between(&html, "data-name=\"", '"'));
        next = between(&html, "rel=\"next\" href=\"", '"');
    }
    assert_eq!(seen.iter().map(Vec::len).collect::<Vec<_>>(), [30, 30, 10]);
    let mut seen = seen.concat();
    seen.sort();
    all.sort();
    assert_eq!(seen, all);
    for target in ["/files", "/browse", "/feed.xml"] {
        assert!(!gateway.user(2).page(target).await.contains("item 1"), "{target}");
    }
}

#[tokio::test]
async fn a_share_page_keeps_to_the_name_that_its_link_was_made_with() {
    let gateway = TestGateway::start();
    let first = gateway.upload(b"words", "first: draft.txt").await;
    gateway.user(2).upload(b"words").query(&[("name", "someone else's")]).reply().await.ok();
    let html = gateway.get(text(&first["page"])).await.text();
    assert_eq!(
        [meta(&html, "og:title"), meta(&html, "robots")],
        ["first: draft.txt", "noindex, nofollow"]
    );
    assert!(html.contains("\nwords</pre>") && !html.contains("someone else"));

    let edit =
        gateway.user(1).api(Method::PATCH, &format!("/api/users/me/files/{}", sha256(b"words")));
    let second = edit.json(&json!({ "name": "second", "visibility": "public" })).reply().await.ok();
    assert_eq!(
        meta(&gateway.get(text(&first["page"])).await.text(), "og:title"),
        "first_ draft.txt"
    );
    assert_eq!(meta(&gateway.get(text(&second["page"])).await.text(), "robots"), "");
    gateway.user(1).delete(&sha256(b"words")).await.ok();
    for page in [&first["page"], &second["page"]] {
        for part in ["", "/zip", "/qr.svg"] {
            gateway
                .get(&format!("{}{part}", text(page)))
                .await
                .assert_refused(404, "no such torrent");
        }
    }
}

#[tokio::test]
async fn a_video_unfurls_and_offers_each_quality_as_a_link() {
    let gateway = TestGateway::with(&[("video.ladder", "[120, 240]")]);
    let file = gateway.upload(&Ffmpeg::new().video("-c:v mpeg4 a.avi"), "a.avi").await;
    let status = gateway.user(1).wait_for_transcode(&file).await;
    let html = gateway.get(text(&file["page"])).await.text();
    assert_eq!(
        ["og:video", "og:image", "og:url", "og:video:height"].map(|property| meta(&html, property)),
        [text(&status["mp4"]), text(&status["poster"]), text(&file["page"]), "240"]
    );
    assert_eq!(between(&html, "href=\"?quality=", '"'), ["240", "120"]);
    let html = gateway.get(&format!("{}?quality=120", text(&file["page"]))).await.text();
    let sources = between(html.split_once("</video>").unwrap().0, "<source src=\"", '"');
    assert!(sources.len() == 2 && sources[0].ends_with(".m3u8"));
    for source in sources {
        assert_eq!(Ffmpeg::new().probe(&gateway.url(&source))["streams"][0]["height"], 120);
    }
}

#[tokio::test]
async fn a_long_folder_is_listed_in_pages_whose_links_work() {
    let gateway = TestGateway::start();
    gateway.user(1).upload_part(b"a").await.ok();
    let files: Vec<_> = (0..201)
        .map(|number| json!({ "path": format!("d/{number:03}?"), "sha256": sha256(b"a") }))
        .collect();
    let request = gateway.user(1).api(Method::POST, "/api/collections");
    let folder = request.json(&json!({ "name": "f", "files": files })).reply().await.ok();
    for (page, count, last) in [("0", 200, "199?"), ("2", 1, "200?"), ("99", 1, "200?")] {
        let html = gateway.get(&format!("{}?page={page}", text(&folder["page"]))).await.text();
        let links = between(&html, "<li><a href=\"", '"');
        assert!(links.len() == count && html.contains(last));
        gateway.get(&links[0]).await.assert_is(b"a");
    }
}

#[tokio::test]
async fn a_zip_with_a_damaged_file_is_cut_short() {
    let gateway = TestGateway::start();
    let folder =
        gateway.user(1).create_collection("f", &[("a", b"first"), ("b", b"second")]).await.ok();
    let hash = sha256(b"second");
    gateway.folder.write(&format!("data/blobs/{}/{hash}", &hash[..2]), b"SECOND");
    let gateway = gateway.restart();
    let zip = format!("/f/{}/zip", text(&folder["infohash"]));
    let download = async { gateway.request(Method::GET, &zip).send().await?.bytes().await };
    assert!(download.await.is_err());
}

#[tokio::test]
async fn the_upload_page_says_who_may_upload() {
    let allowed = format!("['{}']", TestGateway::start().user(1).pubkey());
    let gateway = TestGateway::with(&[("uploads.allow", &allowed)]);
    assert!(gateway.get("/").await.text().contains("Sign in to upload"));
    assert!(gateway.user(1).page("/").await.contains("10 GB of space is left"));
    assert!(gateway.user(2).page("/").await.contains("Your key may not upload here"));
    Tus(&gateway, 2).create(1, &[]).await.assert_refused(403, "uploads.allow");
}
