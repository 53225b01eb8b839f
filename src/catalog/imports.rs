//! Imports: downloads from a URL or a torrent into a user's library. Each has a row that says what
//! to fetch, and a job until it is done. The import's status is the status of that job.

use std::collections::HashSet;

use super::{
    Catalog, ImportPayload, JobStatus, MirrorPayload, Result, Transaction,
    columns::{DbRow, FromRow, SqlU64},
    sql,
};
use crate::content::{
    ContentId, FileName, FileOrTorrentHash, ImportId, Owner, Timestamp, Visibility,
};

macro_rules! select {
    ($selection:literal, $rest:literal) => {
        concat!(
            "SELECT id, owner, source, sha256, name, visibility, created_at, mirror, title, size, bookmark, result, state, progress, error,
                    EXISTS (SELECT 1 FROM import_torrents t WHERE t.id = imports.id) AS has_metainfo, ",
            $selection,
            " AS selection
             FROM imports LEFT JOIN jobs ON subject = id ",
            $rest
        )
    };
}

/// SQL that tests whether the job of a row of `imports` is queued or running.
macro_rules! is_under_way {
    () => {
        "EXISTS (SELECT 1 FROM jobs WHERE subject = imports.id AND state <> 'failed')"
    };
}

/// A request to download a URL or a torrent into a user's library, and how far it has got.
#[derive(Clone, Debug)]
pub struct ImportRecord {
    pub id: ImportId,
    pub owner: Owner,
    /// The URL or magnet, as it was given. Empty if a .torrent file was uploaded.
    pub source: String,
    pub sha256: Option<ContentId>,
    pub name: Option<FileName>,
    pub visibility: Option<Visibility>,
    /// JSON that says which of a torrent's files to fetch; None means all. It can be long, so only
    /// [`Catalog::import`] loads it.
    pub selection: Option<String>,
    pub created_at: Timestamp,
    /// The entry of `[[mirrors]]` in the settings that started the import. None if a user started
    /// it.
    pub mirror: Option<String>,
    pub title: Option<FileName>,
    /// The bytes that the import will take. It is set when the import has passed the quota checks.
    pub size: Option<u64>,
    /// JSON that says how much of an HTTP download is on disk, so that it can resume.
    pub resume_point: Option<String>,
    pub has_metainfo: bool,
    /// The file or collection that the import made.
    pub result: Option<FileOrTorrentHash>,
    /// The status of the import's job. None once the import is done.
    pub job: Option<JobStatus>,
}

impl ImportRecord {
    pub fn new(owner: Owner, source: String) -> Self {
        Self {
            id: rand::random::<[u8; 16]>().into(),
            owner,
            source,
            sha256: None,
            name: None,
            visibility: None,
            selection: None,
            created_at: Timestamp::now(),
            mirror: None,
            title: None,
            size: None,
            resume_point: None,
            has_metainfo: false,
            result: None,
            job: None,
        }
    }

    /// The import's status: `queued`, `running`, `failed` or `done`.
    pub fn status(&self) -> &str {
        self.job.as_ref().filter(|_| self.result.is_none()).map_or("done", |job| &job.state)
    }

    pub fn is_under_way(&self) -> bool {
        matches!(self.status(), "queued" | "running")
    }
}

impl FromRow for ImportRecord {
    fn from_row(row: &DbRow) -> sqlx::Result<Self> {
        let progress = row.get("progress")?;
        let error = row.get("error")?;
        Ok(Self {
            id: row.get("id")?,
            owner: row.get("owner")?,
            source: row.get("source")?,
            sha256: row.get("sha256")?,
            name: row.get("name")?,
            visibility: row.get("visibility")?,
            selection: row.get("selection")?,
            created_at: row.get("created_at")?,
            mirror: row.get("mirror")?,
            title: row.get("title")?,
            size: row.get::<Option<SqlU64>>("size")?.map(|size| size.0),
            resume_point: row.get("bookmark")?,
            has_metainfo: row.get("has_metainfo")?,
            result: row.get("result")?,
            job: row.get::<Option<_>>("state")?.map(|state| JobStatus { state, progress, error }),
        })
    }
}

impl Catalog {
    pub async fn import(&self, id: ImportId) -> Result<Option<ImportRecord>> {
        Ok(sql::query_as(select!("selection", "WHERE id = $1"))
            .bind(id)
            .fetch_optional(&self.readers)
            .await?)
    }

    /// The imports that an owner has started, newest first. Mirrors' imports are left out.
    pub async fn imports(&self, owner: Owner) -> Result<Vec<ImportRecord>> {
        let query =
            sql::query_as(select!("NULL", "WHERE owner = $1 AND mirror IS NULL ORDER BY seq DESC"));
        Ok(query.bind(owner).fetch_all(&self.readers).await?)
    }

    /// The newest `limit` imports that mirrors have started.
    pub async fn mirror_imports(&self, limit: usize) -> Result<Vec<ImportRecord>> {
        let query =
            sql::query_as(select!("NULL", "WHERE mirror IS NOT NULL ORDER BY seq DESC LIMIT $1"));
        Ok(query.bind(SqlU64::from(limit)).fetch_all(&self.readers).await?)
    }

    /// The hashes or URLs that a mirror has already started imports for.
    pub async fn mirror_keys(&self, mirror: &str) -> Result<HashSet<String>> {
        let query = sql::query_scalar("SELECT mirror_key FROM imports WHERE mirror = $1");
        Ok(query.bind(mirror).fetch_all(&self.readers).await?.into_iter().collect())
    }

    /// The bytes that the other imports of the same mirror use of its budget: imports in progress,
    /// and finished ones whose results are still stored.
    pub async fn size_of_other_mirror_imports(&self, import: &ImportRecord) -> Result<u64> {
        let query = sql::query_scalar(concat!(
            "SELECT CAST(COALESCE(SUM(size), 0) AS BIGINT) FROM imports WHERE mirror = $1 AND size IS NOT NULL AND id <> $2 AND (
                 EXISTS (SELECT 1 FROM files f WHERE content_id = result AND f.owner = imports.owner)
                 OR EXISTS (SELECT 1 FROM collections c WHERE infohash = result AND c.owner = imports.owner) OR ",
            is_under_way!(),
            ")"
        ));
        let SqlU64(size) =
            query.bind(&import.mirror).bind(import.id).fetch_one(&self.readers).await?;
        Ok(size)
    }

    pub async fn import_metainfo(&self, id: ImportId) -> Result<Option<Vec<u8>>> {
        let query = sql::query_scalar("SELECT metainfo FROM import_torrents WHERE id = $1");
        Ok(query.bind(id).fetch_optional(&self.readers).await?)
    }
}

impl Transaction {
    pub async fn add_import(
        &mut self,
        import: &ImportRecord,
        mirror_key: Option<&str>,
    ) -> Result<()> {
        sql::query(
            "INSERT INTO imports (id, owner, source, sha256, name, visibility, selection, created_at, mirror, mirror_key, title)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
        )
        .bind(import.id)
        .bind(import.owner)
        .bind(&import.source)
        .bind(import.sha256)
        .bind(&import.name)
        .bind(import.visibility)
        .bind(&import.selection)
        .bind(import.created_at)
        .bind(&import.mirror)
        .bind(mirror_key)
        .bind(&import.title)
        .execute(&mut self.sql)
        .await?;
        Ok(())
    }

    /// Saves the fields that become known while an import runs: its selection, title, size and
    /// bookmark.
    pub async fn update_import(&mut self, import: &ImportRecord) -> Result<()> {
        sql::query(
            "UPDATE imports SET selection = $2, title = $3, size = $4, bookmark = $5 WHERE id = $1",
        )
        .bind(import.id)
        .bind(&import.selection)
        .bind(&import.title)
        .bind(import.size.map(SqlU64))
        .bind(&import.resume_point)
        .execute(&mut self.sql)
        .await?;
        Ok(())
    }

    pub async fn put_import_metainfo(&mut self, id: ImportId, metainfo: &[u8]) -> Result<()> {
        let insert = sql::query(
            "INSERT INTO import_torrents (id, metainfo) SELECT id, $2 FROM imports WHERE id = $1 ON CONFLICT DO NOTHING",
        );
        insert.bind(id).bind(metainfo).execute(&mut self.sql).await?;
        Ok(())
    }

    pub async fn forget_import_metainfo(&mut self, id: ImportId) -> Result<()> {
        sql::query("DELETE FROM import_torrents WHERE id = $1")
            .bind(id)
            .execute(&mut self.sql)
            .await?;
        Ok(())
    }

    /// Returns the import as this transaction sees it.
    pub async fn import(&mut self, id: ImportId) -> Result<Option<ImportRecord>> {
        let query = sql::query_as(select!("NULL", "WHERE id = $1")).bind(id);
        Ok(query.fetch_optional(&mut self.sql).await?)
    }

    pub async fn unlist_import(&mut self, id: ImportId) -> Result<()> {
        let update = sql::query("UPDATE imports SET visibility = 'unlisted' WHERE id = $1");
        Ok(update.bind(id).execute(&mut self.sql).await.map(drop)?)
    }

    /// Records the file or collection that an import made. Returns false if the import has been
    /// cancelled.
    pub async fn finish_import(&mut self, id: ImportId, result: FileOrTorrentHash) -> Result<bool> {
        self.forget_import_metainfo(id).await?;
        let update =
            sql::query("UPDATE imports SET result = $2 WHERE id = $1 AND EXISTS (SELECT 1 FROM jobs WHERE subject = $1)").bind(id).bind(result);
        Ok(update.execute(&mut self.sql).await? > 0)
    }

    /// Cancels an import's job but keeps the import's row. A worker that is running the job loses
    /// its lease.
    pub async fn stop_import(&mut self, id: ImportId) -> Result<()> {
        self.forget_import_metainfo(id).await?;
        self.cancel_import_job(id).await
    }

    pub async fn remove_import(&mut self, id: ImportId) -> Result<()> {
        sql::query("DELETE FROM imports WHERE id = $1").bind(id).execute(&mut self.sql).await?;
        self.cancel_import_job(id).await
    }

    /// Cancels the import's job, in whichever of the two queues it is.
    async fn cancel_import_job(&mut self, id: ImportId) -> Result<()> {
        self.cancel_job(&ImportPayload(id)).await?;
        self.cancel_job(&MirrorPayload(id)).await
    }

    /// The imports that users started before `time` and that are no longer queued or running.
    pub async fn old_imports(&mut self, time: Timestamp) -> Result<Vec<ImportId>> {
        let query = sql::query_scalar(concat!(
            "SELECT id FROM imports WHERE mirror IS NULL AND created_at < $1 AND NOT ",
            is_under_way!()
        ));
        Ok(query.bind(time).fetch_all(&mut self.sql).await?)
    }

    /// Clears the sizes of failed imports. A size marks an import as having passed the quota
    /// checks, and a failed import must pass them again when it is retried.
    pub async fn forget_failed_sizes(&mut self) -> Result<()> {
        sql::query("UPDATE imports SET size = NULL WHERE size IS NOT NULL AND id IN (SELECT subject FROM jobs WHERE state = 'failed')")
            .execute(&mut self.sql)
            .await?;
        Ok(())
    }

    /// The bytes that the owner's other queued and running imports will take, mirrors' imports
    /// aside.
    pub async fn size_of_other_active_imports(&mut self, import: &ImportRecord) -> Result<u64> {
        let query = sql::query_scalar(concat!(
            "SELECT CAST(COALESCE(SUM(size), 0) AS BIGINT) FROM imports WHERE owner = $1 AND mirror IS NULL AND id <> $2 AND ",
            is_under_way!()
        ));
        let SqlU64(size) =
            query.bind(import.owner).bind(import.id).fetch_one(&mut self.sql).await?;
        Ok(size)
    }
}
