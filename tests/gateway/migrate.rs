//! The `seedhead migrate` command.

use serde_json::{Value, json};

use crate::{cluster::POSTGRES_AND_S3, support::*, upgrade};

const ENCRYPTED: [(&str, &str); 3] = [
    ("encryption.enabled", "true"),
    ("encryption.key", "'AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8='"),
    ("http.public_url", "'http://localhost:1'"),
];

fn migrate(folder: &Folder) -> Value {
    serde_json::from_str(&success(folder.run(&["migrate", "--json"]))).unwrap()
}

/// Summarises what a gateway stores. URLs are left out, because their ports change at a restart.
async fn inventory(gateway: &TestGateway) -> Value {
    let files = gateway.user(1).get("/api/users/me/files").await["files"].take();
    let kept = |file: &Value| {
        ["sha256", "name", "visibility", "infohash", "uploaded"].map(|key| file[key].clone())
    };
    let files: Vec<_> = files.as_array().unwrap().iter().map(kept).collect();
    json!([
        files,
        gateway.user(1).used_bytes().await,
        gateway.started["pubkey"],
        gateway.get("/api/stats").await.ok()["stored"]
    ])
}

#[tokio::test]
async fn a_gateway_moves_whole_in_one_step_or_two() {
    for steps in
        [&[POSTGRES_AND_S3][..], &[&["s3"], POSTGRES_AND_S3], &[&["postgres"], POSTGRES_AND_S3]]
    {
        let mut gateway = TestGateway::local(&ENCRYPTED);
        let backing = Backing::new();
        let contents = [bytes(1, 0), bytes(2, PIECE + 1), bytes(3, THRESHOLD), bytes(4, 3 * PIECE)];
        for content in &contents[..3] {
            let named = [("name", "Été's"), ("visibility", "public")];
            gateway.user(1).upload(content).query(&named).reply().await.ok();
        }
        let album = gateway
            .user(1)
            .create_collection("album", &[("a", b"one"), ("b/c", b"two")])
            .await
            .ok();
        let upload = Tus(&gateway, 1).begin(3 * PIECE, &[]).await;
        let cookie = gateway.user(1).cookie().await;
        Tus(&gateway, 1).patch(&upload, 0, &contents[3][..PIECE + 9]).await.ok();
        let before = inventory(&gateway).await;

        for servers in steps {
            let mut folder = gateway.stop();
            folder.move_to(&backing, servers, &ENCRYPTED);
            assert!(folder.start_error().contains("`seedhead migrate`"));
            assert_ne!(migrate(&folder), json!({ "bytes": null, "rows": null }));
            assert_eq!(migrate(&folder), json!({ "bytes": null, "rows": null }));
            gateway = TestGateway::in_folder(folder);
            assert_eq!(inventory(&gateway).await, before);
        }

        // After the migration, a gateway needs nothing from the old data folder except the key.
        let key = format!("'{}'", gateway.folder.path("data/gateway.key").display());
        let fresh = Folder::on(
            &backing,
            POSTGRES_AND_S3,
            &[&ENCRYPTED[..], &[("identity.key_file", &key)]].concat(),
        );
        let fresh = TestGateway::in_folder(fresh);
        Tus(&fresh, 1).patch(&upload, PIECE + 9, &contents[3][PIECE + 9..]).await.ok();
        for content in &contents {
            fresh.assert_has(content).await;
        }
        fresh
            .get(&format!("/webseed/{}/album/b/c", text(&album["infohash"])))
            .await
            .assert_is(b"two");
        fresh
            .request(reqwest::Method::GET, "/api/users/me")
            .header("cookie", cookie)
            .reply()
            .await
            .ok();
        assert_eq!(
            fresh.get("/api/files?q=%C3%A9t%C3%A9").await.ok()["files"].as_array().unwrap().len(),
            3
        );
        success(fresh.cli(&["check"]));
    }
}

#[tokio::test]
async fn every_released_data_folder_moves() {
    for fixture in ["format-1", "format-1-announced", "format-1-unfinished"] {
        let mut folder = upgrade::copy(fixture);
        let before = success(folder.run(&["check"]));
        folder.move_to(&Backing::new(), POSTGRES_AND_S3, &[]);
        migrate(&folder);
        assert_eq!(success(folder.run(&["check"])), before);
        TestGateway::in_folder(folder).upload(b"more", "more").await;
    }
}

#[tokio::test]
async fn a_move_that_fails_leaves_the_gateway_as_it_was_and_goes_on_later() {
    let gateway = TestGateway::local(&[]);
    let backing = Backing::new();
    let contents: Vec<_> = (0..12).map(|seed| bytes(seed, 100)).collect();
    for content in &contents[1..] {
        gateway.upload(content, "f").await;
    }
    let mut folder = gateway.stop();
    assert!(failure(folder.run(&["migrate"])).contains("nowhere to move to"));
    let blob = folder.objects_in("data").remove(0);
    flip_a_bit(&blob, 0);
    folder.move_to(&backing, POSTGRES_AND_S3, &[]);
    assert!(failure(folder.run(&["migrate"])).contains("are damaged"));
    flip_a_bit(&blob, 0);

    // Kill the migration at its last commit, when it has already renamed the old catalog.
    let proxy = FaultProxy::to(backing::port("postgres"));
    folder
        .configure(&[("storage.database_url", &format!("'{}'", backing.database_url(proxy.port)))]);
    proxy.stall_on(b"COMMIT\0");
    let mut moving = folder.seedhead(&["migrate"]).spawn().unwrap();
    proxy.wait_until_stalled().await;
    moving.kill().unwrap();
    moving.wait().unwrap();
    proxy.cut();
    folder.configure(&[]);
    assert!(folder.start_error().contains("finish the move"));

    let sent = |folder: &Folder| {
        Vec::from_iter(
            folder.objects_in("data").iter().map(|it| it.metadata().unwrap().modified().unwrap()),
        )
    };
    let before = sent(&folder);
    assert_eq!(migrate(&folder)["bytes"], 1100);
    assert_eq!(sent(&folder), before);
    let gateway = TestGateway::in_folder(folder);
    for content in &contents[1..] {
        gateway.assert_has(content).await;
    }
    assert!(failure(gateway.cli(&["migrate"])).contains("already using"));

    let mut second = TestGateway::local(&[]).stop();
    second.move_to(&backing, &["postgres"], &[]);
    assert!(failure(second.run(&["migrate"])).contains("never overwritten"));
}

#[tokio::test]
async fn what_is_uploaded_between_two_tries_moves_too() {
    let gateway = TestGateway::local(&[]);
    let backing = Backing::new();
    let mut contents = [bytes(1, 100), bytes(2, 100)];
    contents.sort_by_key(|content| sha256(content));
    gateway.upload(&contents[1], "f").await;
    let mut folder = gateway.stop();
    folder.move_to(&backing, POSTGRES_AND_S3, &[]);
    // Make the first attempt fail after it has copied the content, while it copies the catalog.
    let proxy = FaultProxy::to(backing::port("postgres"));
    folder
        .configure(&[("storage.database_url", &format!("'{}'", backing.database_url(proxy.port)))]);
    proxy.stall_on(b"DISABLE TRIGGER");
    let mut moving = folder.seedhead(&["migrate"]).spawn().unwrap();
    proxy.wait_until_stalled().await;
    proxy.cut();
    assert!(!moving.wait().unwrap().success());

    folder.move_to(&backing, &[], &[]);
    let gateway = TestGateway::in_folder(folder);
    gateway.upload(&contents[0], "f").await;
    let mut folder = gateway.stop();
    folder.move_to(&backing, POSTGRES_AND_S3, &[]);
    migrate(&folder);
    let gateway = TestGateway::in_folder(folder);
    for content in &contents {
        gateway.assert_has(content).await;
    }
}
