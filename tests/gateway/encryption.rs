//! Encryption at rest. e2e/test_encryption.py checks the file format, and kills the commands while
//! they run.

use std::{collections::HashSet, fs, os::unix::fs::PermissionsExt};

use reqwest::Method;

use crate::support::*;

const ENCRYPTION_ON: (&str, &str) = ("encryption.enabled", "true");
const KEY: (&str, &str) = ("encryption.key", "'AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE='");
const OTHER_KEY: (&str, &str) =
    ("encryption.key", "'AgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgI='");

fn encrypted(folder: &Folder) -> Vec<bool> {
    folder.objects_in("data").iter().map(|file| file.extension().is_some()).collect()
}

#[tokio::test]
async fn every_size_and_range_comes_back() {
    let gateway = TestGateway::with(&[ENCRYPTION_ON, KEY]);
    let contents = [0, 1, 17, PIECE + 1, THRESHOLD - 1, THRESHOLD, THRESHOLD + 1]
        .map(|size| bytes(size as u64, size));
    for (number, content) in contents.iter().enumerate() {
        let user = gateway.user(1);
        let request =
            if number % 2 == 0 { user.upload_streamed(content) } else { user.upload(content) };
        request.reply().await.ok();
    }
    let gateway = gateway.restart();
    for content in &contents {
        gateway.assert_has(content).await;
    }
    let request = gateway.request(Method::GET, &format!("/{}", sha256(&contents[4])));
    let range = request.header("range", format!("bytes={}-{}", PIECE - 3, PIECE + 30));
    range.reply().await.assert_is(&contents[4][PIECE - 3..=PIECE + 30]);
    assert!(!encrypted(&gateway.folder).contains(&false));
}

#[tokio::test]
async fn no_keystream_is_used_twice() {
    let gateway = TestGateway::with(&[ENCRYPTION_ON, KEY]);
    let zeros = vec![0; THRESHOLD];
    let mut seen = HashSet::new();
    // Encrypting zeros yields the keystream, so a reused keystream shows as equal bytes on disk.
    let mut assert_fresh_keystream = |files: Vec<std::path::PathBuf>| {
        assert!(!files.is_empty());
        for file in files {
            assert!(seen.insert(fs::read(file).unwrap()[16..48].to_vec()));
        }
    };
    for length in [100, 100, 101, THRESHOLD] {
        gateway.upload(&zeros[..length], "").await;
        assert_fresh_keystream(gateway.folder.objects_in("data"));
        gateway.user(1).delete(&sha256(&zeros[..length])).await.ok();
    }

    // A kill can leave bytes beyond the saved offset, and the resumed upload may write other bytes
    // at the same position. So a resumed upload must use a new keystream.
    let upload = Tus(&gateway, 1).begin(THRESHOLD - 1, &[]).await;
    Tus(&gateway, 1).patch(&upload, 0, &zeros[..101]).await.ok();
    assert_fresh_keystream(gateway.folder.files_in("data/unfinished"));
    let gateway = gateway.restart();
    Tus(&gateway, 1).patch(&upload, 101, &zeros[..7]).await.ok();
    assert_fresh_keystream(gateway.folder.files_in("data/unfinished"));
    Tus(&gateway, 1).patch(&upload, 108, &zeros[109..]).await.ok();
    gateway.assert_has(&zeros[1..]).await;
}

#[tokio::test]
async fn a_changed_swapped_or_cut_file_is_never_served() {
    let mut gateway = TestGateway::with(&[ENCRYPTION_ON, KEY]);
    let tamperings: [fn(&[std::path::PathBuf]); 4] = [
        |files| files.iter().for_each(|file| flip_a_bit(file, 3)),
        |files| files.iter().for_each(|file| flip_a_bit(file, 18)),
        |files| files.iter().for_each(|file| fs::write(file, b"short").unwrap()),
        |files| {
            let first = fs::read(&files[0]).unwrap();
            fs::copy(&files[1], &files[0]).unwrap();
            fs::write(&files[1], first).unwrap();
        },
    ];
    for tamper in tamperings {
        gateway.upload(b"first", "").await;
        gateway.upload(b"other", "").await;
        tamper(&gateway.folder.objects_in("data"));
        gateway = gateway.restart();
        gateway.get(&format!("/{}", sha256(b"first"))).await.assert_refused(500, "damaged");
    }
}

#[tokio::test]
async fn with_no_key_one_is_made_with_a_warning() {
    let gateway = TestGateway::with(&[ENCRYPTION_ON]);
    let file = gateway.folder.path("data/encryption.key");
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    let key = fs::read_to_string(&file).unwrap();
    assert!(gateway.log().contains("back it up") && !gateway.log().contains(key.trim()));
    gateway.upload(b"kept", "").await;

    // Move the key to another file, in the form in which PowerShell saves text: UTF-16 with a byte
    // order mark.
    let saved = format!("\u{feff}{}\r\n", key.trim());
    gateway
        .folder
        .write("my.key", &saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    fs::remove_file(file).unwrap();
    gateway
        .reconfigure(&[ENCRYPTION_ON, ("encryption.key_file", "'my.key'")])
        .assert_has(b"kept")
        .await;
}

#[tokio::test]
async fn a_wrong_or_missing_key_stops_start_up_and_changes_nothing() {
    let gateway = TestGateway::with(&[ENCRYPTION_ON, KEY]);
    gateway.upload(b"kept", "").await;
    let folder = gateway.kill();
    folder.write("data/staging/left", b"by a crash");
    let before = folder.snapshot("data");
    let cases: [(&[_], _); 4] = [
        (&[ENCRYPTION_ON, OTHER_KEY], "wrong key"),
        (&[ENCRYPTION_ON], "its key is missing"),
        (&[], "its key is missing"),
        (&[ENCRYPTION_ON, ("encryption.key_file", "'nowhere'")], "there is no nowhere"),
    ];
    for (settings, cause) in cases {
        folder.configure(settings);
        for message in [folder.start_error(), failure(folder.run(&["check"]))] {
            assert!(message.contains(cause) && !message.contains("AgICAg"), "{message}");
        }
        assert_eq!(folder.snapshot("data"), before);
    }
    folder.configure(&[ENCRYPTION_ON, KEY]);
    fs::rename(folder.path("data/KEYRING"), folder.path("KEYRING")).unwrap();
    assert!(folder.start_error().contains("no KEYRING"));
    fs::rename(folder.path("KEYRING"), folder.path("data/KEYRING")).unwrap();
    TestGateway::in_folder(folder).assert_has(b"kept").await;
}

#[tokio::test]
async fn plain_and_encrypted_content_live_together_and_each_becomes_the_other() {
    let gateway = TestGateway::start();
    let contents =
        [bytes(1, 10), bytes(2, THRESHOLD), Vec::new(), bytes(3, 10), bytes(4, THRESHOLD + 1)];
    for content in &contents[..3] {
        gateway.upload(content, "").await;
    }
    let upload = Tus(&gateway, 1).begin(THRESHOLD + 1, &[]).await;
    Tus(&gateway, 1).patch(&upload, 0, &contents[4][..PIECE + 9]).await.ok();
    let gateway = gateway.reconfigure(&[ENCRYPTION_ON, KEY]);
    gateway.upload(&contents[3], "").await;
    gateway.upload(&contents[0], "").await;
    assert_eq!(
        encrypted(&gateway.folder)
            .into_iter()
            .fold([0, 0], |[plain, sealed], is| [plain + u8::from(!is), sealed + u8::from(is)]),
        [4, 2]
    );
    let gateway = gateway.reconfigure(&[KEY]);
    for content in &contents[..4] {
        gateway.assert_has(content).await;
    }
    assert!(
        failure(gateway.cli(&["store", "decrypt"])).contains("another gateway is already using")
    );

    let folder = gateway.stop();
    assert!(failure(folder.run(&["store", "encrypt"])).contains("encryption.enabled = true"));
    folder.configure(&[ENCRYPTION_ON, KEY]);
    assert_eq!(success(folder.run(&["store", "encrypt"])), "Encrypted 4 blob(s) and chunk(s)\n");
    assert!(folder.files_in("data/unfinished").iter().all(|file| file.extension().is_some()));
    assert_eq!(encrypted(&folder), [true; 6]);
    folder.configure(&[KEY]);
    assert_eq!(success(folder.run(&["store", "decrypt"])), "Decrypted 6 blob(s) and chunk(s)\n");
    folder.configure(&[]);
    let gateway = TestGateway::in_folder(folder);
    Tus(&gateway, 1).patch(&upload, PIECE + 9, &contents[4][PIECE + 9..]).await.ok();
    for content in &contents {
        gateway.assert_has(content).await;
    }
    assert!(!encrypted(&gateway.folder).contains(&true));
}

#[tokio::test]
async fn an_upload_that_began_plain_ends_encrypted() {
    let gateway = TestGateway::start();
    let content = bytes(1, THRESHOLD);
    let upload = Tus(&gateway, 1).begin(THRESHOLD, &[]).await;
    Tus(&gateway, 1).patch(&upload, 0, &content[..PIECE + 9]).await.ok();
    let gateway = gateway.reconfigure(&[ENCRYPTION_ON, KEY]);
    Tus(&gateway, 1).patch(&upload, PIECE + 9, &content[PIECE + 9..]).await.ok();
    assert_eq!(encrypted(&gateway.folder), [true; 3]);
    gateway.assert_has(&content).await;
}

#[tokio::test]
async fn rotating_the_key_rewrites_no_content_and_retires_the_old_key() {
    let gateway = TestGateway::with(&[ENCRYPTION_ON, KEY]);
    gateway.upload(b"kept", "").await;
    let folder = gateway.stop();
    let before = folder.snapshot("data/blobs");
    assert!(failure(folder.run(&["store", "rotate-key"])).contains("--new-key-file"));
    success(folder.run(&["store", "rotate-key", "--new-key-file", "new.key"]));
    assert!(folder.start_error().contains("wrong key"));

    folder.configure(&[ENCRYPTION_ON, ("encryption.key_file", "'new.key'")]);
    let second = fs::read(folder.path("new.key")).unwrap();
    let said: serde_json::Value =
        serde_json::from_str(&success(folder.run(&["store", "rotate-key", "--json"]))).unwrap();
    assert_eq!(fs::read(folder.path(text(&said["old_key_file"]))).unwrap(), second);
    assert_eq!(folder.snapshot("data/blobs"), before);
    let gateway = TestGateway::in_folder(folder);
    gateway.assert_has(b"kept").await;
    let folder = gateway.stop();
    folder.write("new.key", &second);
    assert!(folder.start_error().contains("wrong key"));
}
