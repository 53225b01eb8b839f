//! The list of orphan candidates: objects that may be in the store with no content that needs them.
//! Its table is `loose_objects`.
//!
//! An upload lists its objects before it moves them into place, and a delete lists them in the
//! transaction that removes their rows. So the sweep finds whatever a crash leaves in this list,
//! and never has to scan the store.

use super::{
    Catalog, Result, Transaction,
    columns::{SqlU64, ToColumn},
    sql::{self, MAX_ROWS_PER_INSERT},
};
use crate::content::{ChunkingMode, Content, ContentId, ObjectId};

/// The `layout` and `name` columns that identify an object.
pub(super) fn object_columns(object: &ObjectId) -> (ChunkingMode, &[u8]) {
    match object {
        ObjectId::Blob(id) => (ChunkingMode::Blob, id.as_bytes()),
        ObjectId::Chunk(digest) => (ChunkingMode::Chunked, digest.as_bytes()),
    }
}

fn object(layout: ChunkingMode, name: ContentId) -> ObjectId {
    match layout {
        ChunkingMode::Blob => ObjectId::Blob(name),
        ChunkingMode::Chunked => ObjectId::Chunk((*name.as_bytes()).into()),
    }
}

/// Queries that together return every object that the catalog knows, a page at a time. An object
/// can move between the orphan candidates and the other tables meanwhile, so the candidates are
/// read both first and last.
const KNOWN_OBJECT_QUERIES: [(ChunkingMode, &str); 7] = {
    const CANDIDATE_BLOBS: (ChunkingMode, &str) = (
        ChunkingMode::Blob,
        "SELECT name FROM loose_objects WHERE layout = 'blob' AND name > $1 ORDER BY name LIMIT 5000",
    );
    const CANDIDATE_CHUNKS: (ChunkingMode, &str) = (
        ChunkingMode::Chunked,
        "SELECT name FROM loose_objects WHERE layout = 'chunked' AND name > $1 ORDER BY name LIMIT 5000",
    );
    [
        CANDIDATE_BLOBS,
        CANDIDATE_CHUNKS,
        (
            ChunkingMode::Chunked,
            "SELECT blake3 FROM upload_pieces WHERE blake3 > $1 ORDER BY blake3 LIMIT 5000",
        ),
        (ChunkingMode::Blob, "SELECT id FROM contents WHERE id > $1 ORDER BY id LIMIT 5000"),
        (
            ChunkingMode::Chunked,
            "SELECT blake3 FROM pieces WHERE blake3 > $1 ORDER BY blake3 LIMIT 5000",
        ),
        CANDIDATE_BLOBS,
        CANDIDATE_CHUNKS,
    ]
};

impl Catalog {
    /// Calls `take` for every object that the catalog can account for, perhaps more than once.
    /// Content is reported both as a blob and as chunks, whichever layout it has now.
    pub async fn each_known_object(&self, mut take: impl FnMut(ObjectId)) -> Result<()> {
        for (layout, select) in KNOWN_OBJECT_QUERIES {
            let mut after = Vec::new();
            loop {
                let names: Vec<ContentId> =
                    sql::query_scalar(select).bind(&after).fetch_all(&self.readers).await?;
                let Some(last) = names.last() else { break };
                after = last.as_bytes().to_vec();
                names.into_iter().for_each(|name| take(object(layout, name)));
            }
        }
        Ok(())
    }
    /// Up to `limit` orphan candidates that follow `after` and are not claimed, each with whether
    /// some content or unfinished upload needs the object.
    pub async fn orphan_candidates(
        &self,
        after: Option<ObjectId>,
        limit: usize,
    ) -> Result<Vec<(ObjectId, bool)>> {
        let (layout, name) = after.as_ref().map_or((ChunkingMode::Blob, &[][..]), object_columns);
        let rows: Vec<(ChunkingMode, ContentId, bool)> = sql::query_as(
            "SELECT layout, name, CASE layout
                 WHEN 'blob' THEN EXISTS (SELECT 1 FROM contents c WHERE c.id = name AND c.layout = 'blob')
                 ELSE EXISTS (SELECT 1 FROM pieces JOIN contents c ON c.id = content_id
                              WHERE blake3 = name AND c.layout = 'chunked')
                      OR EXISTS (SELECT 1 FROM upload_pieces WHERE blake3 = name) END
             FROM loose_objects loose WHERE (layout, name) > ($1, $2)
                 AND NOT EXISTS (SELECT 1 FROM claimed_objects c WHERE c.layout = loose.layout AND c.name = loose.name)
             ORDER BY layout, name LIMIT $3",
        )
        .bind(layout)
        .bind(name)
        .bind(SqlU64::from(limit))
        .fetch_all(&self.readers)
        .await?;
        Ok(rows.into_iter().map(|(layout, name, needed)| (object(layout, name), needed)).collect())
    }
}

impl Transaction {
    /// Adds objects to the orphan candidates.
    pub async fn add_orphan_candidates(&mut self, objects: &[ObjectId]) -> Result<()> {
        for rows in objects.chunks(MAX_ROWS_PER_INSERT) {
            let rows = rows
                .iter()
                .map(object_columns)
                .map(|(layout, name)| [layout.to_column(), name.to_column()]);
            let insert = sql::query("INSERT INTO loose_objects (layout, name)");
            insert.values(rows, " ON CONFLICT DO NOTHING").execute(&mut self.sql).await?;
        }
        Ok(())
    }

    /// Takes an object off the list of orphan candidates.
    pub async fn remove_orphan_candidate(&mut self, object: &ObjectId) -> Result<()> {
        let (layout, name) = object_columns(object);
        sql::query("DELETE FROM loose_objects WHERE layout = $1 AND name = $2")
            .bind(layout)
            .bind(name)
            .execute(&mut self.sql)
            .await?;
        Ok(())
    }

    /// Takes the objects of content that has just been recorded off the list of orphan candidates.
    pub(super) async fn unmark_orphan_candidates_of(&mut self, content: &Content) -> Result<()> {
        if content.layout == ChunkingMode::Blob {
            return self.remove_orphan_candidate(&ObjectId::Blob(content.id)).await;
        }
        sql::query(
            "DELETE FROM loose_objects
             WHERE layout = 'chunked' AND name IN (SELECT blake3 FROM pieces WHERE content_id = $1)",
        )
        .bind(content.id)
        .execute(&mut self.sql)
        .await?;
        Ok(())
    }

    /// Adds a content's objects to the orphan candidates. Call this before deleting the content's
    /// row or changing its layout.
    pub(super) async fn mark_orphan_candidates_of(&mut self, id: ContentId) -> Result<()> {
        sql::query(
            "INSERT INTO loose_objects (layout, name)
             SELECT layout, id FROM contents WHERE id = $1 AND layout = 'blob'
             UNION ALL
             SELECT layout, blake3 FROM contents JOIN pieces ON content_id = id WHERE id = $1 AND layout = 'chunked'
             ON CONFLICT DO NOTHING",
        )
        .bind(id)
        .execute(&mut self.sql)
        .await?;
        self.changes.orphan_candidates = true;
        Ok(())
    }
}
