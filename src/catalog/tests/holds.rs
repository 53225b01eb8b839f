//! Tests that the triggers keep the `holds` table in step with the holders' own tables.

use super::*;

/// A row of `holds`: content, kind, holder, owner and visibility.
type HoldRow = (Vec<u8>, String, Vec<u8>, Option<Vec<u8>>, Option<String>);

/// Checks `holds` against the holders' own tables, and that all content has a hold. Returns the kinds
/// that have rows, sorted and joined by spaces.
async fn check_holds(tx: &mut Transaction) -> String {
    let holders_with_ids = sql::query_as::<(_, _, String, _, _)>(
        "SELECT content_id, 'file', CAST(id AS TEXT), owner, visibility FROM files
         UNION ALL SELECT content_id, 'collection', CAST(id AS TEXT), owner, visibility
             FROM collections JOIN torrent_files USING (infohash)
         UNION ALL SELECT content_id, 'origin', CAST(id AS TEXT), NULL, 'unlisted'
             FROM origin_entries WHERE content_id IS NOT NULL",
    );
    let mut expected = BTreeSet::<HoldRow>::new();
    for (content, kind, id, owner, visibility) in
        holders_with_ids.fetch_all(&mut tx.sql).await.unwrap()
    {
        expected.insert((content, kind, id.into_bytes(), owner, visibility));
    }
    let holders_with_keys = sql::query_as::<HoldRow>(
        "SELECT content_id, 'part', owner, owner, 'unlisted' FROM parts
         UNION ALL SELECT content_id, 'feed', infohash, NULL, 'unlisted'
             FROM feed_torrents JOIN torrent_files USING (infohash)
         UNION ALL SELECT content_id, 'torrent', infohash, NULL, NULL FROM torrent_files
         UNION ALL SELECT rendition_id, 'rendition', source_id, NULL, NULL FROM renditions",
    );
    expected.extend(holders_with_keys.fetch_all(&mut tx.sql).await.unwrap());

    let holds =
        sql::query_as::<HoldRow>("SELECT content_id, kind, holder, owner, visibility FROM holds");
    let holds = BTreeSet::from_iter(holds.fetch_all(&mut tx.sql).await.unwrap());
    assert_eq!(holds, expected);
    let unheld =
        sql::query("SELECT 1 FROM contents WHERE id NOT IN (SELECT content_id FROM holds)");
    assert!(unheld.fetch_optional(&mut tx.sql).await.unwrap().is_none());
    let kinds = BTreeSet::from_iter(holds.into_iter().map(|hold| hold.1));
    Vec::from_iter(kinds).join(" ")
}

const ALICE: Owner = Owner::Anonymous([1; 16]);
const BOB: Owner = Owner::Anonymous([2; 16]);
const EVERY_KIND: &str = "collection feed file origin part rendition torrent";

async fn put_named_file(
    tx: &mut Transaction,
    owner: Owner,
    content: ContentId,
    name: &str,
    visibility: Visibility,
) {
    let torrent = Torrent::single(name.into(), content, 1, &content.as_bytes()[..20]);
    assert!(tx.put_torrent(&torrent).await.unwrap());
    let file = FileRecord {
        owner,
        content,
        size: 1,
        name: name.parse().unwrap(),
        media_type: MediaType::from_static("text/plain"),
        visibility,
        uploaded_at: Timestamp(0),
        torrent: Some(torrent.summary),
        media: None,
    };
    tx.put_file(&file).await.unwrap();
}

async fn put_folder(tx: &mut Transaction, owner: Owner, contents: &[ContentId]) -> Collection {
    let files = contents.iter().enumerate();
    let files =
        files.map(|(index, &content)| TorrentFile { path: index.to_string(), content, size: 1 });
    let torrent = Torrent::folder("folder".into(), 32 << 10, files.collect(), &[7; 20]);
    assert!(tx.put_torrent(&torrent).await.unwrap());
    let collection = Collection {
        owner,
        name: "folder".parse().unwrap(),
        visibility: Visibility::Unlisted,
        file_count: contents.len() as u64,
        uploaded_at: Timestamp(0),
        torrent: torrent.summary,
    };
    tx.add_collection(&collection, &[]).await.unwrap();
    collection
}

async fn put_cached_url(tx: &mut Transaction, content: ContentId) {
    let entry = OriginCacheEntry {
        id: 0,
        sha256: content,
        infohash: None,
        size: 1,
        media_type: MediaType::from_static("text/plain"),
        etag: None,
        last_modified: None,
        reply: None,
        checked_at: 0,
        is_taken_down: false,
    };
    tx.put_origin_entry("origin", "url", &entry).await.unwrap();
}

async fn put_feed_item(tx: &mut Transaction, content: ContentId) {
    let torrent = Torrent::single("feed".into(), content, 1, &[7; 20]);
    assert!(tx.put_torrent(&torrent).await.unwrap());
    tx.add_feed_torrent(torrent.summary.infohash, None, Timestamp(0)).await.unwrap();
}

/// Returns content that has every kind of hold but the feed's, which is on other content.
async fn put_every_kind_of_hold(tx: &mut Transaction) -> ContentId {
    let id = put(tx, b"held").await;
    let source = put(tx, b"source").await;
    put_named_file(tx, ALICE, source, "source", Visibility::Unlisted).await;
    tx.add_rendition(source, id, None).await.unwrap();
    assert!(tx.put_part(BOB, id, Timestamp(0)).await.unwrap());
    put_named_file(tx, ALICE, id, "held", Visibility::Public).await;
    put_folder(tx, ALICE, &[id, id]).await;
    put_cached_url(tx, id).await;
    put_feed_item(tx, source).await;
    id
}

#[tokio::test]
async fn holds_follow_a_file_and_its_renditions() {
    let (_folder, catalog) = open().await;
    let tx = &mut catalog.begin().await.unwrap();
    let id = put(tx, b"video").await;
    for (owner, name, visibility) in [
        (ALICE, "first", Visibility::Unlisted),
        (ALICE, "renamed", Visibility::Unlisted),
        (BOB, "first", Visibility::Unlisted),
        (ALICE, "renamed", Visibility::Public),
        (ALICE, "renamed", Visibility::Unlisted),
    ] {
        put_named_file(tx, owner, id, name, visibility).await;
        assert_eq!(check_holds(tx).await, "file torrent");
    }
    let poster = put(tx, b"poster").await;
    tx.add_rendition(id, poster, None).await.unwrap();
    tx.add_rendition(poster, id, None).await.unwrap();
    assert!(tx.remove_file(BOB, id).await.unwrap());
    assert_eq!(check_holds(tx).await, "file rendition torrent");
    assert!(tx.remove_file(ALICE, id).await.unwrap());
    assert_eq!(check_holds(tx).await, "");
}

#[tokio::test]
async fn holds_follow_parts_into_a_collection() {
    let (_folder, catalog) = open().await;
    let tx = &mut catalog.begin().await.unwrap();
    let once = put(tx, b"once").await;
    let twice = put(tx, b"twice").await;
    for id in [once, twice] {
        assert!(tx.put_part(ALICE, id, Timestamp(0)).await.unwrap());
    }
    assert_eq!(check_holds(tx).await, "part");
    assert!(tx.take_over_part(ALICE, twice).await.unwrap());
    let collection = put_folder(tx, ALICE, &[twice, once, twice]).await;
    assert!(tx.remove_part(ALICE, once).await.unwrap());
    assert!(!tx.put_part(ALICE, once, Timestamp(0)).await.unwrap());
    assert_eq!(check_holds(tx).await, "collection torrent");

    put_folder(tx, BOB, &[twice, once, twice]).await;
    let infohash = collection.torrent.infohash;
    tx.update_collection(&Collection { visibility: Visibility::Public, ..collection })
        .await
        .unwrap();
    assert_eq!(check_holds(tx).await, "collection torrent");
    for (owner, kinds_left) in [(ALICE, "collection torrent"), (BOB, "")] {
        assert!(tx.remove_collection(owner, infohash).await.unwrap());
        assert_eq!(check_holds(tx).await, kinds_left);
    }
}

#[tokio::test]
async fn holds_follow_origin_entries_and_the_feed() {
    let (_folder, catalog) = open().await;
    let tx = &mut catalog.begin().await.unwrap();
    for version in [b"old", b"new"] {
        let id = put(tx, version).await;
        put_cached_url(tx, id).await;
        assert_eq!(check_holds(tx).await, "origin");
    }
    assert!(tx.evict_origin_entries("origin", None, 10).await.unwrap());
    assert_eq!(check_holds(tx).await, "");

    let id = put(tx, b"event").await;
    put_feed_item(tx, id).await;
    for (expired, kinds_left) in [(0, "feed torrent"), (9, "")] {
        tx.set_current_feed_torrents(&[], Timestamp(5), Timestamp(expired)).await.unwrap();
        assert_eq!(check_holds(tx).await, kinds_left);
    }
}

#[tokio::test]
async fn a_takedown_ends_every_hold() {
    let (_folder, catalog) = open().await;
    let tx = &mut catalog.begin().await.unwrap();
    let id = put_every_kind_of_hold(tx).await;
    assert_eq!(check_holds(tx).await, EVERY_KIND);
    let mut removed = TakedownCounts::default();
    tx.take_down_content(id, &mut removed).await.unwrap();
    assert_eq!((removed.files, removed.collections), (1, 1));
    assert!(!tx.has_content(id).await.unwrap());
    assert_eq!(check_holds(tx).await, "feed file torrent");
}

#[tokio::test]
async fn holds_survive_a_transfer_to_postgres_and_a_snapshot_back() {
    let (folder, sqlite) = on_sqlite().await;
    let mut tx = sqlite.begin().await.unwrap();
    let id = put_every_kind_of_hold(&mut tx).await;
    tx.commit().await.unwrap();

    let postgres = on_postgres().await;
    let mut tx = postgres.begin().await.unwrap();
    sqlite.transfer(&mut tx).await.unwrap();
    tx.commit().await.unwrap();
    let path = folder.path().join("snapshot");
    std::fs::write(&path, b"").unwrap();
    postgres.write_snapshot(&path, &[]).await.unwrap();

    for catalog in [postgres, Catalog::open(&path).await.unwrap()] {
        let tx = &mut catalog.begin().await.unwrap();
        assert_eq!(check_holds(tx).await, EVERY_KIND);
        // The triggers are back on, and find the rows that the other database wrote.
        tx.take_down_content(id, &mut TakedownCounts::default()).await.unwrap();
        assert_eq!(check_holds(tx).await, "feed file torrent");
    }
}

#[tokio::test]
async fn the_migration_fills_holds_from_an_old_catalog() {
    for fixture in ["format-1", "format-1-announced", "format-1-backup"] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("catalog");
        let old = format!("{}/tests/fixtures/{fixture}/catalog.sqlite", env!("CARGO_MANIFEST_DIR"));
        std::fs::copy(old, &path).unwrap();
        let catalog = Catalog::open(&path).await.unwrap();
        assert!(check_holds(&mut catalog.begin().await.unwrap()).await.contains("file"));
    }
}
