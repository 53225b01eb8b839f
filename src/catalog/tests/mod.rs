//! Tests of situations that cannot be set up through the HTTP routes. `TEST_ON=postgres` runs them
//! on PostgreSQL.

mod holds;
mod job_payloads;

use std::collections::BTreeSet;

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::{columns::SqlU64, sql::DbTransaction, *};
use crate::{
    backing::{self, Backing},
    content::{
        ChunkingMode, Content, ContentId, FileOrTorrentHash, ImportId, InfoHash, MediaType, Owner,
        PieceDigest, Timestamp, Visibility,
    },
    torrent::{Torrent, TorrentFile},
};

async fn put(tx: &mut Transaction, bytes: &[u8]) -> ContentId {
    let content = Content {
        id: ContentId::of(bytes),
        size: 1,
        layout: ChunkingMode::Blob,
        media_type: MediaType::choose(None, bytes, None),
        created_at: Timestamp(0),
        digests: vec![PieceDigest::of(bytes)],
    };
    let hashes = crate::content::PieceHashes { sha1: vec![7; 20], digests: Vec::new(), crc32: 0 };
    tx.put_content(&content, &hashes).await.unwrap();
    content.id
}

pub async fn on_postgres() -> Catalog {
    connect(&Backing::new()).await.unwrap()
}

async fn connect(backing: &Backing) -> Result<Catalog> {
    Catalog::connect(&backing.database_url(backing::port("postgres")).parse().unwrap()).await
}

pub async fn open() -> (tempfile::TempDir, Catalog) {
    if backing::is_on("postgres") {
        (tempfile::tempdir().unwrap(), on_postgres().await)
    } else {
        on_sqlite().await
    }
}

async fn handle(tx: &mut Transaction) -> sqlx::sqlite::LockedSqliteHandle<'_> {
    let DbTransaction::Sqlite(open) = &mut *tx.sql else { panic!("this is for SQLite") };
    open.lock_handle().await.unwrap()
}

async fn on_sqlite() -> (tempfile::TempDir, Catalog) {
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
    tx.commit().await.unwrap();
    assert_eq!(catalog.idle_part_owners(Timestamp(20)).await.unwrap(), []);
    assert_eq!(catalog.idle_part_owners(Timestamp(40)).await.unwrap(), [owner]);
}

#[tokio::test]
async fn a_finished_upload_leaves_the_sweep_no_chunks_to_examine() {
    let (_folder, catalog) = open().await;
    let owner = Owner::Anonymous([1; 16]);
    let digests = vec![PieceDigest::of(b"a")];
    let upload = UploadRecord {
        id: [1; 16].into(),
        owner,
        holder: owner,
        folder: None,
        length: 1,
        layout: ChunkingMode::Chunked,
        metadata: String::new(),
        progress: UploadProgress { received: 0, checksum: digests[0] },
        content: None,
        was_held: false,
        expires_at: Timestamp(1),
    };
    let content = Content {
        id: ContentId::of(b"a"),
        size: 1,
        layout: ChunkingMode::Chunked,
        media_type: MediaType::choose(None, b"a", None),
        created_at: Timestamp(0),
        digests,
    };
    let hashes = crate::content::PieceHashes { sha1: vec![7; 20], digests: Vec::new(), crc32: 0 };
    let mut tx = catalog.begin().await.unwrap();
    tx.add_upload(&upload, None, 0).await.unwrap();
    tx.put_upload_pieces(upload.id, 0, &content.digests).await.unwrap();
    tx.put_content(&content, &hashes).await.unwrap();
    assert!(tx.finish_upload(upload.id, &content).await.unwrap());
    tx.commit().await.unwrap();
    assert_eq!(catalog.orphan_candidates(None, 10).await.unwrap(), []);
}

#[tokio::test]
async fn a_newer_catalog_is_refused() {
    let (folder, catalog) = on_sqlite().await;
    let backing = Backing::new();
    let newer =
        "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time)
                 VALUES (999, '', TRUE, $1, 0)";
    for catalog in [catalog, connect(&backing).await.unwrap()] {
        sql::query(newer).bind(&b""[..]).execute(&catalog.writer).await.unwrap();
        catalog.close().await;
    }
    assert!(matches!(connect(&backing).await, Err(Error::NewerSchema(999))));
    assert!(matches!(
        Catalog::open(&folder.path().join("catalog")).await,
        Err(Error::NewerSchema(999))
    ));
}

#[tokio::test]
async fn commits_are_synced() {
    let (_folder, catalog) = on_sqlite().await;
    let modes = sql::query_as("SELECT * FROM pragma_journal_mode, pragma_synchronous");
    assert_eq!(modes.fetch_one(&catalog.writer).await.ok(), Some(("wal".to_owned(), 2i64)));
}

/// Runs five transactions in one commit group. The third runs the statement `third` and does not
/// commit. Returns, for each, whether its commit succeeded and whether its row was stored.
async fn in_one_group(catalog: &Catalog, third: &'static str) -> Vec<(bool, bool)> {
    let member = |number: u8| async move {
        let mut tx = catalog.begin_upload(1).await.ok()?;
        put(&mut tx, &[number]).await;
        assert!(catalog.totals().await.unwrap().blobs == 0, "each has a commit of its own");
        if number == 2 {
            sql::query(third).execute(&mut tx.sql).await.unwrap();
            return None;
        }
        tx.commit().await.ok()
    };
    let outcomes = futures_util::future::join_all((0..5).map(member)).await;
    let mut told_and_stored = Vec::new();
    for (number, outcome) in (0..).zip(outcomes) {
        let stored = catalog.content(ContentId::of(&[number])).await.unwrap();
        told_and_stored.push((outcome.is_some(), stored.is_some()));
    }
    told_and_stored
}

#[tokio::test]
async fn a_group_commits_all_but_the_member_that_gave_up() {
    let (_folder, catalog) = open().await;
    let expected = [true, true, false, true, true].map(|is_in| (is_in, is_in));
    assert_eq!(in_one_group(&catalog, "SELECT 1").await, expected);
}

#[tokio::test]
async fn no_member_is_told_of_a_commit_when_the_database_has_undone_the_group() {
    let (_folder, catalog) = open().await;
    assert_eq!(in_one_group(&catalog, "ROLLBACK").await, [(false, false); 5]);
    assert_eq!(in_one_group(&catalog, "SELECT 1").await[0], (true, true));
}

#[tokio::test]
async fn no_member_is_told_of_a_commit_after_a_savepoint_has_failed() {
    let (_folder, catalog) = on_sqlite().await;
    let member = async |number: u8| {
        let mut tx = catalog.begin_upload(1).await?;
        put(&mut tx, &[number]).await;
        if number == 0 {
            // Makes the next statement fail as interrupted, and no later one.
            let mut steps = 0..;
            handle(&mut tx).await.set_progress_handler(1, move || steps.next() != Some(0));
        }
        tx.commit().await
    };
    let outcomes = futures_util::future::join_all((0..3).map(member)).await;
    assert!(outcomes.iter().all(Result::is_err));
    assert_eq!(catalog.totals().await.unwrap().blobs, 0);
}

#[tokio::test]
async fn a_group_that_is_abandoned_lets_go_of_the_writer() {
    let (_folder, catalog) = open().await;
    let id = put(&mut catalog.begin_upload(1).await.unwrap(), b"a").await;
    assert!(!catalog.begin().await.unwrap().has_content(id).await.unwrap());
}

/// The fragments of random names. They are few, so that words recur, and include every character
/// that LIKE or the index could mistake for syntax.
const LETTERS: [&str; 12] = ["a", "b", "ab", "É", "漢", "1", "\"", "%", "_", "!", "*", "pub"];

fn text(rng: &mut StdRng, most: usize) -> String {
    (0..rng.random_range(1..=most)).map(|_| *LETTERS.choose(rng).unwrap()).collect()
}

#[tokio::test]
async fn the_name_index_changes_no_result() {
    let (_folder, catalog) = open().await;
    let mut rng = StdRng::seed_from_u64(1);
    let key = nostr::Keys::parse(&"11".repeat(32)).unwrap().public_key();
    let owners = [Owner::from(key), Owner::Anonymous([0x11; 16])];
    let mut held = Vec::<FileRecord>::new();
    let mut found = 0;
    for round in 0..6u8 {
        let mut tx = catalog.begin().await.unwrap();
        // Remove the newest files, so that SQLite reuses their ids.
        for file in held.split_off(held.len().saturating_sub(30)) {
            assert!(tx.remove_file(file.owner, file.content).await.unwrap());
        }
        for number in 0..150 {
            let visibility = *[Visibility::Public, Visibility::Unlisted].choose(&mut rng).unwrap();
            let name = format!("{} {}", text(&mut rng, 9), text(&mut rng, 4)).parse().unwrap();
            if let Some(earlier) = held.choose(&mut rng).filter(|_| number % 7 == 0) {
                tx.put_file(&FileRecord { name, visibility, ..earlier.clone() }).await.unwrap();
                continue;
            }
            held.push(FileRecord {
                owner: *owners.choose(&mut rng).unwrap(),
                content: put(&mut tx, &[round, number]).await,
                size: 1,
                name,
                media_type: MediaType::from_static("text/plain"),
                visibility,
                uploaded_at: Timestamp(round.into()),
                torrent: None,
                media: None,
            });
            tx.put_file(&held[held.len() - 1]).await.unwrap();
        }
        tx.commit().await.unwrap();
        catalog.index_names().await.unwrap();

        let mine = ListScope::OwnedBy(owners[0]);
        let published = ListScope::PublishedBy(owners[0]);
        for scope in
            [ListScope::All, ListScope::Public, ListScope::Anonymous, mine, published].repeat(8)
        {
            let search = format!("{} {}", text(&mut rng, 3), ["", "b", "\0ab"][found % 3]);
            let mut page = ListPageRequest {
                scope,
                search,
                since: None,
                until: None,
                after: None,
                limit: 999,
            };
            let select = "SELECT id, uploaded_at, published_at FROM files item";
            let mut all: Vec<(PageCursor, (i64,))> =
                page.fetch(select, &catalog.readers).await.unwrap();
            // The index gives files in the order in which they were added or published.
            if catalog.has_name_index() && page.trigrams().is_some() {
                all.sort_by_key(|(_, (id,))| -id);
            }
            page.limit = 20;
            for expected in all.chunks(20).chain([&[][..]]) {
                let files = catalog.files(&page).await.unwrap();
                let places = files.iter().map(|(place, _)| place);
                assert!(places.eq(expected.iter().map(|(place, _)| place)), "{}", page.search);
                page.after = files.last().map(|(place, _)| *place);
            }
            found += all.len() * usize::from(page.trigrams().is_some()) + 1;
        }
    }
    let indexed = sql::query_scalar::<i64>("SELECT last_id FROM name_index_end");
    assert!(found > 1000);
    assert!(!catalog.has_name_index() || indexed.fetch_one(&catalog.readers).await.unwrap() > 400);
    assert!(catalog.integrity_errors().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_backlog_is_what_counting_would_give() {
    let (_folder, catalog) = open().await;
    let mut rng = StdRng::seed_from_u64(1);
    for step in 0..=u8::MAX {
        let relay = *["one", "other"].choose(&mut rng).unwrap();
        let outgoing = catalog.next_outbox_event(relay, Timestamp(1)).await.unwrap();
        let mut tx = catalog.begin().await.unwrap();
        match (rng.random_range(0..12), outgoing) {
            (0, _) => tx.retry_undelivered_events(relay).await,
            (1..=3, _) => tx.remove_event([rng.random_range(0..=step); 32].into()).await,
            (kind @ 4..=8, Some(outgoing)) => {
                let delivery = match kind {
                    4 => RelayDeliveryOutcome::Accepted,
                    5 | 6 => RelayDeliveryOutcome::Refused("no"),
                    _ => RelayDeliveryOutcome::RetryAt(Timestamp(2), "wait"),
                };
                tx.record_delivery(relay, &outgoing, delivery).await
            }
            _ => {
                let event = StoredNostrEvent {
                    id: [step; 32].into(),
                    kind: 1,
                    created_at: Timestamp(0),
                    owner: None,
                    fingerprint: Vec::new(),
                    json: String::new(),
                    was_sent: false,
                };
                tx.add_event(AnnouncementSubject::Gateway, &event).await.map(drop)
            }
        }
        .unwrap();
        tx.commit().await.unwrap();
        let counted = sql::query_as(
            "SELECT (SELECT COUNT(*) FROM events WHERE seq > COALESCE((SELECT offered FROM relays WHERE url = $1), 0))
                    + COUNT(retry_at), COUNT(*) - COUNT(retry_at) FROM relay_holdups WHERE url = $1",
        );
        let (SqlU64(waiting), SqlU64(refused)) =
            counted.bind(relay).fetch_one(&catalog.readers).await.unwrap();
        let backlog = catalog.backlog(relay).await.unwrap();
        assert_eq!((backlog.waiting, backlog.refused), (waiting, refused));
    }
}

#[tokio::test]
async fn a_statement_is_planned_once() {
    let (_folder, catalog) = on_sqlite().await;
    let mut tx = catalog.begin().await.unwrap();
    for number in 0..5 {
        tx.file(Owner::unsigned(), ContentId::of(&[number])).await.unwrap();
    }
    let mut locked = handle(&mut tx).await;
    let handle = locked.as_raw_handle().as_ptr();
    #[expect(unsafe_code, reason = "only SQLite's own interface tells")]
    // SAFETY: the connection is locked, and the newest of its statements is the one in sqlx's cache.
    let [runs, replanned] = unsafe {
        use libsqlite3_sys::*;
        let statement = sqlite3_next_stmt(handle, std::ptr::null_mut());
        [SQLITE_STMTSTATUS_RUN, SQLITE_STMTSTATUS_REPREPARE]
            .map(|counter| sqlite3_stmt_status(statement, counter, 0))
    };
    assert_eq!((runs, replanned), (5, 0));
}

#[tokio::test]
async fn both_databases_have_the_same_columns_and_a_transfer_takes_them_all() {
    let (_folder, sqlite) = on_sqlite().await;
    let postgres = on_postgres().await;
    let columns = async |catalog: &Catalog, text| {
        let rows: Vec<(String, String)> =
            sql::query_as(text).fetch_all(&catalog.readers).await.unwrap();
        BTreeSet::from_iter(rows)
    };
    let ours = "SELECT t.name, c.name FROM sqlite_schema t, pragma_table_info(t.name) c
                WHERE t.type = 'table' AND t.name NOT LIKE 'name_index%' AND t.name NOT LIKE '%sql%'";
    let theirs =
        "SELECT CAST(table_name AS TEXT), CAST(column_name AS TEXT) FROM information_schema.columns
                  WHERE table_schema = 'public' AND column_name <> 'rowid'";
    let ours = columns(&sqlite, ours).await;
    let mut theirs = columns(&postgres, theirs).await;
    theirs.retain(|(table, _)| ours.iter().any(|(name, _)| name == table));
    assert_eq!(ours, theirs);
    let left_behind = |table: &&str| !transfer::TABLES.contains(table);
    let left_behind = ours.iter().map(|(table, _)| table.as_str()).filter(left_behind);
    assert_eq!(
        BTreeSet::from_iter(left_behind),
        ["claimed_objects", "claims", "event_total"].into()
    );
}

#[tokio::test]
async fn gateways_take_turns_to_write_even_if_one_gives_up_waiting() {
    let backing = Backing::new();
    let (one, other) = tokio::try_join!(connect(&backing), connect(&backing)).unwrap();
    let held = one.begin().await.unwrap();
    let waiting = tokio::time::timeout(std::time::Duration::from_millis(200), other.begin());
    assert!(waiting.await.is_err());
    drop(held);
    let count = async |catalog: &Catalog| {
        for _ in 0..30 {
            let mut tx = catalog.begin().await.unwrap();
            let before: u32 = catalog.persisted_value("count").await.unwrap().unwrap_or(0);
            tx.put_persisted_value("count", &(before + 1)).await.unwrap();
            tx.commit().await.unwrap();
        }
    };
    tokio::join!(count(&one), count(&other));
    assert_eq!(one.persisted_value("count").await.unwrap(), Some(60));
}

#[tokio::test]
async fn a_gateway_that_is_too_far_behind_forgets_everything() {
    let catalog = on_postgres().await.in_cluster();
    let mut last = None;
    assert!(matches!(
        catalog.read_change_log(&mut last).await.unwrap()[..],
        [ChangeLogEntry::Missed]
    ));
    let commit = async |bytes: &[u8]| {
        let mut tx = catalog.begin().await.unwrap();
        put(&mut tx, bytes).await;
        let changed = tx.changes.contents.clone();
        tx.commit().await.unwrap();
        changed
    };
    let changed = commit(b"a").await;
    assert!(
        matches!(&catalog.read_change_log(&mut last).await.unwrap()[..], [ChangeLogEntry::FromThisGateway(told)] if told.contents == changed)
    );
    assert!(catalog.read_change_log(&mut last).await.unwrap().is_empty());
    commit(b"b").await;
    sql::query("DELETE FROM news WHERE seq < 2").execute(&catalog.writer).await.unwrap();
    assert!(matches!(
        catalog.read_change_log(&mut last).await.unwrap()[..],
        [ChangeLogEntry::Missed]
    ));
}
