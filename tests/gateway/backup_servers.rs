//! The `seedhead backup` and `seedhead restore` commands, with PostgreSQL and S3.

use serde_json::{Value, json};

use crate::{
    cluster::POSTGRES_AND_S3,
    replicas_restore::{ENCRYPTION_ON, KEY},
    support::*,
};

#[tokio::test]
async fn a_backup_goes_from_every_kind_of_gateway_to_every_other() {
    let settings = [ENCRYPTION_ON, KEY];
    let mut gateway = TestGateway::local(&settings);
    let mut contents = vec![Vec::new(), bytes(1, PIECE + 1), bytes(2, THRESHOLD)];
    for content in &contents {
        gateway
            .user(1)
            .upload(content)
            .query(&[("name", "Été"), ("visibility", "public")])
            .reply()
            .await
            .ok();
    }
    success(gateway.cli(&["takedown", &sha256(b"blocked")]));
    for (step, servers) in [POSTGRES_AND_S3, &["s3"], &["postgres"], &[]].into_iter().enumerate() {
        let upload = Tus(&gateway, 1).begin(2, &[]).await;
        Tus(&gateway, 1).patch(&upload, 0, b"a").await.ok();
        let back_up = || {
            serde_json::from_str::<Value>(&success(gateway.cli(&["backup", "copy", "--json"])))
                .unwrap()
        };
        assert_eq!(back_up()["contents"], contents.len());
        assert_eq!(back_up()["copied_bytes"], 0);
        let stored = gateway.get("/api/stats").await.ok()["stored"].take();

        let folder = Folder::on(&Backing::new(), servers, &settings);
        let copy = gateway.folder.path("copy");
        success(folder.run(&["restore", copy.to_str().unwrap()]));
        assert!(
            failure(folder.run(&["restore", copy.to_str().unwrap()])).contains("never overwritten")
        );
        let again = TestGateway::in_folder(folder);
        assert_eq!(
            json!([again.started["pubkey"], again.get("/api/stats").await.ok()["stored"]]),
            json!([gateway.started["pubkey"], stored])
        );
        for content in &contents {
            again.assert_has(content).await;
        }
        assert_eq!(again.get("/api/files?q=été").await.ok()["files"].as_array().unwrap().len(), 3);
        again.user(1).upload(b"blocked").reply().await.assert_refused(403, "taken down");
        Tus(&again, 1).patch(&upload, 1, b"b").await.assert_refused(409, "has 0 bytes");
        success(again.cli(&["check"]));
        contents.push(bytes(9, step + 1));
        again.upload(&bytes(9, step + 1), "more").await;
        gateway = again;
    }
}

#[tokio::test]
async fn a_backup_of_a_bucket_holds_off_the_sweep_and_names_what_is_missing() {
    let mut folder = Folder::on(&Backing::new(), POSTGRES_AND_S3, &[]);
    let gateway = TestGateway::in_folder(folder);
    gateway.upload(b"goes", "f").await;
    gateway.upload(b"stays", "f").await;
    let proxy = FaultProxy::to(backing::port("s3"));
    let mut backup = gateway.folder.seedhead(&["backup", "copy"]);
    proxy.stall_on(b"range: bytes");
    let mut backup =
        backup.env("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{}", proxy.port)).spawn().unwrap();
    proxy.wait_until_stalled().await;
    gateway.user(1).delete(&sha256(b"goes")).await.ok();
    proxy.heal();
    assert!(backup.wait().unwrap().success());
    assert_eq!(gateway.folder.objects_in("copy").len(), 2);

    folder = gateway.stop();
    folder.objects_in("data").iter().for_each(|path| std::fs::remove_file(path).unwrap());
    let output = folder.run(&["backup", "other"]);
    assert!(
        contains(&output.stdout, sha256(b"stays").as_bytes())
            && failure(output).contains("1 damaged")
    );
    success(folder.run(&["backup", "copy"]));
    assert_eq!(folder.objects_in("copy").len(), 1);
}
