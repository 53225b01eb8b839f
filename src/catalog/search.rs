//! Searches files by name on SQLite with a trigram index, so that a search does not read every row.
//! PostgreSQL needs none of this, because its own index serves LIKE.
//!
//! The index only selects candidates, which must then pass the same conditions as in any list. It
//! returns files by id, which is the order in which they were added, so a search can stop as soon
//! as it has filled a page.

use std::collections::BTreeSet;

use super::{
    Catalog, ListPageRequest, ListScope, Result,
    columns::{DbRow, SqlU64},
    name_folding::fold,
    sql::{self, DbPool, SqlQuery},
};

/// The most trigrams of a search's words to look up. Looking up more would cost more than it saves.
const MAX_TRIGRAMS: usize = 12;
/// Files are indexed once this many are waiting. Scanning fewer rows takes no longer than one
/// look-up in the index.
const MIN_UNINDEXED: i64 = 200;
/// How many rows are indexed in one transaction. Other writers wait for that transaction.
const INDEX_BATCH_SIZE: i64 = 2000;

/// The name of the persisted flag that says that accents have been removed from every
/// `folded_name`.
const FOLDED_WITHOUT_ACCENTS: &str = "names_folded_without_accents";

impl ListPageRequest {
    /// The full-text query for the name index. None if no word of the search has three characters,
    /// and the index cannot help.
    pub(super) fn trigrams(&self) -> Option<String> {
        let words = fold(&self.search);
        let of_words: BTreeSet<_> = words.split_whitespace().flat_map(trigrams).collect();
        let (owner, is_public) = match self.scope {
            ListScope::All | ListScope::Anonymous => (None, false),
            ListScope::Public => (None, true),
            ListScope::OwnedBy(owner) => (Some(owner), false),
            ListScope::PublishedBy(owner) => (Some(owner), true),
        };
        // The index also has markers for the owner and the visibility. These must be spelled as in
        // the view `name_words`.
        let owner = owner.map(|owner| hex::encode_upper(&owner.as_bytes()[..3]));
        let marks = owner.as_deref().into_iter().chain(is_public.then_some("PUB"));
        let step = of_words.len().div_ceil(MAX_TRIGRAMS);
        (step > 0).then(|| {
            of_words.into_iter().step_by(step).chain(marks.flat_map(trigrams)).collect::<String>()
        })
    }

    /// Appends the search's conditions, order and limit to a query that selects from `files item`.
    /// It looks in both the index and the newest files, which are not indexed yet.
    pub(super) fn push_search(&self, query: &mut SqlQuery<DbRow>, trigrams: String) {
        let before = self.after.map_or(i64::MAX, |position| position.id);
        let newest = |query: &mut SqlQuery<DbRow>, id: &'static str| {
            self.push_filters(query);
            query.push(" AND ").push(id).push(" < ").push_bind(before);
            query.push(" ORDER BY ").push(id).push(" DESC LIMIT ");
            query.push_bind(SqlU64::from(self.limit));
        };
        query.push(
            " WHERE item.id IN (SELECT id FROM (
                  SELECT id FROM files NOT INDEXED WHERE id > (SELECT last_id FROM name_index_end)",
        );
        newest(query, "id");
        query.push(
            ") UNION ALL SELECT id FROM (
                  SELECT id FROM name_index CROSS JOIN files ON id = name_index.rowid WHERE name_index MATCH ",
        );
        newest(query.push_bind(trigrams), "name_index.rowid");
        query.push(")) ORDER BY item.id DESC LIMIT ").push_bind(SqlU64::from(self.limit));
    }
}

/// The trigrams of a word, each quoted for FTS5, where only a quote is special inside quotes.
/// Trigrams that contain a NUL are skipped, because a NUL would end the query.
fn trigrams(word: &str) -> Vec<String> {
    let characters: Vec<char> = word.chars().collect();
    let usable = characters.windows(3).filter(|three| !three.contains(&'\0'));
    usable.map(|three| format!("\"{}\" ", String::from_iter(three).replace('"', "\"\""))).collect()
}

impl Catalog {
    pub(super) fn has_name_index(&self) -> bool {
        matches!(self.readers, DbPool::Sqlite(_))
    }

    /// Removes the accents from the searchable names that earlier releases stored. It runs once per
    /// catalog.
    pub async fn refold_names(&self) -> Result<()> {
        if self.persisted_value::<bool>(FOLDED_WITHOUT_ACCENTS).await?.is_some() {
            return Ok(());
        }
        for table in ["files", "collections", "discovered"] {
            let mut last_id = 0;
            loop {
                let mut select = sql::query("SELECT id, folded_name FROM ");
                select.push(table).push(" WHERE octet_length(folded_name) > length(folded_name)");
                select.push(" AND id > ").push_bind(last_id);
                select.push(" ORDER BY id LIMIT ").push_bind(INDEX_BATCH_SIZE);
                let rows = select.fetch_all(&self.readers).await?;
                if rows.is_empty() {
                    break;
                }
                let mut tx = self.begin().await?;
                for row in rows {
                    let old: String = row.get("folded_name")?;
                    last_id = row.get::<i64>("id")?;
                    let mut update = sql::query("UPDATE ");
                    update.push(table).push(" SET folded_name = ").push_bind(fold(&old));
                    update.push(" WHERE id = ").push_bind(last_id);
                    update.push(" AND folded_name = ").push_bind(old);
                    update.execute(&mut tx.sql).await?;
                }
                tx.sql.commit().await?;
            }
        }
        self.save_persisted_value(FOLDED_WITHOUT_ACCENTS, &true).await
    }

    /// Adds new files to the name index, unless only a few are waiting.
    pub async fn index_names(&self) -> Result<()> {
        const COUNT_UNINDEXED: &str =
            "SELECT COALESCE((SELECT MAX(id) FROM files), 0) - last_id FROM name_index_end";
        while self.has_name_index()
            && sql::query_scalar::<i64>(COUNT_UNINDEXED).fetch_one(&self.readers).await?
                >= MIN_UNINDEXED
        {
            let mut tx = self.begin().await?;
            for sql in [
                "INSERT INTO name_index (rowid, words) SELECT id, words FROM name_words
                 WHERE id > (SELECT last_id FROM name_index_end) ORDER BY id LIMIT $1",
                "UPDATE name_index_end SET last_id = (SELECT COALESCE(MAX(id), last_id) FROM
                     (SELECT id FROM files WHERE id > last_id ORDER BY id LIMIT $1))",
            ] {
                sql::query(sql).bind(INDEX_BATCH_SIZE).execute(&mut tx.sql).await?;
            }
            tx.sql.commit().await?;
        }
        Ok(())
    }
}
