//! What cannot be brought about through the routes.

use super::*;
use crate::{
    content::{Content, Layout, MediaType, Owner, PieceDigest, Timestamp},
    torrent::Torrent,
};

async fn put(tx: &mut Transaction, bytes: &[u8]) -> ContentId {
    let content = Content {
        id: ContentId::of(bytes),
        size: 1,
        layout: Layout::Blob,
        media_type: MediaType::choose(None, bytes, None),
        created_at: Timestamp(0),
        digests: vec![PieceDigest::of(bytes)],
    };
    tx.put_content(&content, &[7; 20]).await.unwrap();
    content.id
}

async fn open() -> (tempfile::TempDir, Catalog) {
    let folder = tempfile::tempdir().unwrap();
    let catalog = Catalog::open(&folder.path().join("catalog")).await.unwrap();
    (folder, catalog)
}

#[tokio::test]
async fn a_sha1_collision_cannot_take_over_an_infohash() {
    let (_folder, catalog) = open().await;
    let mut tx = catalog.begin().await.unwrap();
    for (bytes, accepted) in [(b"a", true), (b"b", false), (b"a", true)] {
        let torrent = Torrent::single("x".into(), put(&mut tx, bytes).await, 1, &[7; 20]);
        assert_eq!(tx.put_torrent(&torrent).await.unwrap(), accepted);
    }
}

#[tokio::test]
async fn parts_are_idle_only_when_the_latest_is_old() {
    let (_folder, catalog) = open().await;
    let owner = Owner::Anonymous([1; 16]);
    let mut tx = catalog.begin().await.unwrap();
    for (bytes, time) in [(b"a", 10), (b"b", 30)] {
        let id = put(&mut tx, bytes).await;
        tx.put_part(owner, id, Timestamp(time)).await.unwrap();
    }
    let _ = tx.commit().await.unwrap();
    assert_eq!(catalog.idle_part_owners(Timestamp(20)).await.unwrap(), []);
    assert_eq!(catalog.idle_part_owners(Timestamp(40)).await.unwrap(), [owner]);
}

#[tokio::test]
async fn a_newer_catalog_is_refused() {
    let (folder, catalog) = open().await;
    let newer =
        "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time)
                 VALUES (999, '', 1, x'', 0)";
    sqlx::query(newer).execute(&catalog.writer).await.unwrap();
    catalog.close().await;
    assert!(matches!(Catalog::open(&folder.path().join("catalog")).await, Err(Error::Newer(999))));
}

#[tokio::test]
async fn commits_are_synced() {
    let (_folder, catalog) = open().await;
    let modes = sqlx::query_as("SELECT * FROM pragma_journal_mode, pragma_synchronous");
    assert_eq!(modes.fetch_one(&catalog.writer).await.ok(), Some(("wal".to_owned(), 2)));
}
