//! What cannot be brought about through the routes. `TEST_ON=postgres` runs it on PostgreSQL.

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::{columns::Unsigned, *};
use crate::{
    backing::{self, Backing},
    content::{Content, Layout, MediaType, Owner, PieceDigest, Timestamp, Visibility},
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
    let Open::Sqlite(open) = &mut *tx.sql else { panic!("this is for SQLite") };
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
    let _ = tx.commit().await.unwrap();
    assert_eq!(catalog.idle_part_owners(Timestamp(20)).await.unwrap(), []);
    assert_eq!(catalog.idle_part_owners(Timestamp(40)).await.unwrap(), [owner]);
}

#[tokio::test]
async fn a_newer_catalog_is_refused() {
    let ((folder, catalog), backing) = (on_sqlite().await, Backing::new());
    let newer =
        "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time)
                 VALUES (999, '', TRUE, $1, 0)";
    for catalog in [catalog, connect(&backing).await.unwrap()] {
        sql::query(newer).bind(&b""[..]).execute(&catalog.writer).await.unwrap();
        catalog.close().await;
    }
    assert!(matches!(connect(&backing).await, Err(Error::Newer(999))));
    assert!(matches!(Catalog::open(&folder.path().join("catalog")).await, Err(Error::Newer(999))));
}

#[tokio::test]
async fn commits_are_synced() {
    let (_folder, catalog) = on_sqlite().await;
    let modes = sql::query_as("SELECT * FROM pragma_journal_mode, pragma_synchronous");
    assert_eq!(modes.fetch_one(&catalog.writer).await.ok(), Some(("wal".to_owned(), 2i64)));
}

/// Five members of one group, of which the third does `third` and then gives up.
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
            // Interrupts the next statement, and only that.
            let mut steps = 0..;
            handle(&mut tx).await.set_progress_handler(1, move || steps.next() != Some(0));
        }
        tx.commit().await.map(drop)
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

/// Few enough that words recur, and all that LIKE or the index could take for syntax.
const LETTERS: [&str; 12] = ["a", "b", "ab", "É", "漢", "1", "\"", "%", "_", "!", "*", "pub"];

fn text(chance: &mut StdRng, most: usize) -> String {
    (0..chance.random_range(1..=most)).map(|_| *LETTERS.choose(chance).unwrap()).collect()
}

#[tokio::test]
async fn the_name_index_changes_no_result() {
    let (_folder, catalog) = open().await;
    let mut chance = StdRng::seed_from_u64(1);
    let key = nostr::Keys::parse(&"11".repeat(32)).unwrap().public_key();
    let owners = [Owner::Key(key), Owner::Anonymous([0x11; 16])];
    let (mut held, mut found) = (Vec::<File>::new(), 0);
    for round in 0..6u8 {
        let mut tx = catalog.begin().await.unwrap();
        // The newest go, so that their ids are given out again.
        for file in held.split_off(held.len().saturating_sub(30)) {
            assert!(tx.remove_file(file.owner, file.content).await.unwrap());
        }
        for number in 0..150 {
            let visibility =
                *[Visibility::Public, Visibility::Unlisted].choose(&mut chance).unwrap();
            let name =
                format!("{} {}", text(&mut chance, 9), text(&mut chance, 4)).parse().unwrap();
            if let Some(earlier) = held.choose(&mut chance).filter(|_| number % 7 == 0) {
                tx.put_file(&File { name, visibility, ..earlier.clone() }).await.unwrap();
                continue;
            }
            held.push(File {
                owner: *owners.choose(&mut chance).unwrap(),
                content: put(&mut tx, &[round, number]).await,
                size: 1,
                name,
                media_type: MediaType::known("text/plain"),
                visibility,
                uploaded_at: Timestamp(round.into()),
                torrent: None,
                media: None,
            });
            tx.put_file(&held[held.len() - 1]).await.unwrap();
        }
        let _ = tx.commit().await.unwrap();
        catalog.index_names().await.unwrap();

        let [mine, published] = [Scope::OwnedBy(owners[0]), Scope::PublishedBy(owners[0])];
        for scope in [Scope::All, Scope::Public, Scope::Anonymous, mine, published].repeat(8) {
            let search = format!("{} {}", text(&mut chance, 3), ["", "b", "\0ab"][found % 3]);
            let mut page =
                Page { scope, search, since: None, until: None, after: None, limit: 999 };
            let select = "SELECT id, uploaded_at, published_at FROM files item";
            let mut all: Vec<(Position, (i64,))> =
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
    assert!(catalog.faults().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_backlog_is_what_counting_would_give() {
    let (_folder, catalog) = open().await;
    let mut chance = StdRng::seed_from_u64(1);
    for step in 0..=u8::MAX {
        let relay = *["one", "other"].choose(&mut chance).unwrap();
        let parcel = catalog.next_parcel(relay, Timestamp(1)).await.unwrap();
        let mut tx = catalog.begin().await.unwrap();
        match (chance.random_range(0..12), parcel) {
            (0, _) => tx.retry_holdups(relay).await,
            (1..=3, _) => tx.remove_event([chance.random_range(0..=step); 32].into()).await,
            (kind @ 4..=8, Some(parcel)) => {
                let delivery = match kind {
                    4 => Delivery::Taken,
                    5 | 6 => Delivery::Refused("no"),
                    _ => Delivery::Later(Timestamp(2), "wait"),
                };
                tx.record_delivery(relay, &parcel, delivery).await
            }
            _ => {
                let event = StoredEvent {
                    id: [step; 32].into(),
                    kind: 1,
                    created_at: Timestamp(0),
                    owner: None,
                    fingerprint: Vec::new(),
                    json: String::new(),
                    has_left: false,
                };
                tx.add_event(Subject::Gateway, &event).await.map(drop)
            }
        }
        .unwrap();
        let _ = tx.commit().await.unwrap();
        let counted = sql::query_as(
            "SELECT (SELECT COUNT(*) FROM events WHERE seq > COALESCE((SELECT offered FROM relays WHERE url = $1), 0))
                    + COUNT(retry_at), COUNT(*) - COUNT(retry_at) FROM relay_holdups WHERE url = $1",
        );
        let (Unsigned(waiting), Unsigned(refused)) =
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
    let ((_folder, sqlite), postgres) = (on_sqlite().await, on_postgres().await);
    let columns = async |catalog: &Catalog, text| {
        let rows: Vec<(String, String)> =
            sql::query_as(text).fetch_all(&catalog.readers).await.unwrap();
        std::collections::BTreeSet::from_iter(rows)
    };
    let ours = "SELECT t.name, c.name FROM sqlite_schema t, pragma_table_info(t.name) c
                WHERE t.type = 'table' AND t.name NOT LIKE 'name_index%' AND t.name NOT LIKE '%sql%'";
    let theirs =
        "SELECT CAST(table_name AS TEXT), CAST(column_name AS TEXT) FROM information_schema.columns
                  WHERE table_schema = 'public' AND column_name <> 'rowid'";
    let (ours, mut theirs) = (columns(&sqlite, ours).await, columns(&postgres, theirs).await);
    theirs.retain(|(table, _)| ours.iter().any(|(name, _)| name == table));
    assert_eq!(ours, theirs);
    let left_behind = |table: &&str| !transfer::TABLES.contains(table);
    let left_behind = ours.iter().map(|(table, _)| table.as_str()).filter(left_behind);
    assert_eq!(
        std::collections::BTreeSet::from_iter(left_behind),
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
            let before: u32 = catalog.note("count").await.unwrap().unwrap_or(0);
            tx.put_note("count", &(before + 1)).await.unwrap();
            let _ = tx.commit().await.unwrap();
        }
    };
    tokio::join!(count(&one), count(&other));
    assert_eq!(one.note("count").await.unwrap(), Some(60));
}

#[tokio::test]
async fn a_gateway_that_is_too_far_behind_forgets_everything() {
    let (catalog, mut last) = (on_postgres().await.shared(), None);
    assert!(matches!(catalog.news(&mut last).await.unwrap()[..], [News::Missed]));
    let commit = async |bytes: &[u8]| {
        let mut tx = catalog.begin().await.unwrap();
        put(&mut tx, bytes).await;
        tx.commit().await.unwrap().contents
    };
    let changed = commit(b"a").await;
    assert!(
        matches!(&catalog.news(&mut last).await.unwrap()[..], [News::Ours(told)] if told.contents == changed)
    );
    assert!(catalog.news(&mut last).await.unwrap().is_empty());
    commit(b"b").await;
    sql::query("DELETE FROM news WHERE seq < 2").execute(&catalog.writer).await.unwrap();
    assert!(matches!(catalog.news(&mut last).await.unwrap()[..], [News::Missed]));
}
