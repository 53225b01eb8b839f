//! Data folders that releases have written. They are never made again: each must open as it is.

use std::{fs, path::Path};

use reqwest::Method;

use crate::support::*;

fn open(fixture: &str) -> TestGateway {
    let (source, folder) = (
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(fixture),
        Folder::new(&[]),
    );
    for entry in walkdir::WalkDir::new(&source)
        .into_iter()
        .flatten()
        .filter(|entry| entry.file_type().is_file())
    {
        let name = entry.path().strip_prefix(&source).unwrap();
        folder.write(&format!("data/{}", name.display()), &fs::read(entry.path()).unwrap());
    }
    TestGateway::in_folder(folder)
}

#[tokio::test]
async fn format_1_opens_whole() {
    let gateway = open("format-1");
    for (link, content) in [
        ("caa8c2f72bf9342b3cb97285373ddc5574554457/first%20name.txt", "a small blob"),
        ("8d1fe94c2df57ead055f0c352afec33d8678e0ff/R%C3%A9sum%C3%A9_.txt", "a small blob"),
        (
            "3e509486219a5ef8e2a42e65b24ab71413125d56/chunked.bin",
            "long enough to be stored as a chunk",
        ),
        ("93a89161704c8f44b8fb35248cae389ed266d836/album/sub/t_wo.txt", "two"),
    ] {
        gateway.get(&format!("/webseed/{link}")).await.assert_is(content.as_bytes());
    }
    gateway.get(&format!("/{}", sha256(b"unsigned"))).await.assert_is(b"unsigned");
    assert_eq!(
        gateway.get("/api/files?q=r%C3%A9sum").await.ok()["files"][0]["name"],
        "Résumé?.txt"
    );

    let owner = gateway.user(1);
    let album = "/api/collections/93a89161704c8f44b8fb35248cae389ed266d836";
    assert_eq!(owner.get(album).await["files"][1]["path"], "sub/t:wo.txt");
    assert_eq!(owner.get("/api/users/me").await["used"], 53);
    for file in owner.list(&owner.pubkey(), "").await.ok().as_array().unwrap() {
        owner.delete(text(&file["sha256"])).await.ok();
    }
    owner.api(Method::DELETE, album).reply().await.ok();
    assert_eq!(gateway.on_disk(), [1, 0, 0]);
}
