//! Pagination for lists of files, collections and other rows, newest first. A page starts at a
//! cursor and not at an offset. So every page costs the same, and no row is skipped when other rows
//! are added or removed.

use std::{fmt, str::FromStr};

use super::{
    columns::{DbRow, FromRow, SqlU64},
    name_folding::{fold, fold_case},
    sql::{self, DbPool, SqlQuery},
};
use crate::content::{Owner, Timestamp};

/// Which files or collections a list includes, by owner and visibility.
#[derive(Clone, Copy)]
pub enum ListScope {
    All,
    Public,
    OwnedBy(Owner),
    PublishedBy(Owner),
    /// Everything that was uploaded without a signature.
    Anonymous,
}

impl ListScope {
    /// The column that a list is ordered by.
    fn time_column(self) -> &'static str {
        if matches!(self, Self::Public) { "published_at" } else { "uploaded_at" }
    }

    /// The scope of one account's items, or with None of everyone's. All anonymous owners are one
    /// account.
    pub fn of(owner: Option<Owner>) -> Self {
        owner.map_or(Self::All, |owner| {
            owner.key().map_or(Self::Anonymous, |_| Self::OwnedBy(owner))
        })
    }
}

/// A pagination cursor: the sort key of one row in a list.
#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct PageCursor {
    /// The value of the column that the list is ordered by.
    pub(super) time: u64,
    pub(super) id: i64,
}

impl PageCursor {
    /// Compares the cursors of two rows, which must be from lists with the same scope.
    pub fn is_newer_than(self, other: Self) -> bool {
        self.time > other.time
    }

    /// When the row was published. The cursor must be from a [`ListScope::Public`] list.
    pub fn published_at(self) -> Timestamp {
        Timestamp(self.time / 1000)
    }
}

/// The `published_at` of a new row, in milliseconds. That is now, unless the row was uploaded
/// earlier and is being restored.
pub(super) fn first_published_at(uploaded_at: Timestamp) -> SqlU64 {
    SqlU64(Timestamp::now_in_milliseconds().min(uploaded_at.0.saturating_mul(1000) + 999))
}

/// A request for one page of a list: its filters, the cursor to start after, and its length.
#[derive(Clone)]
pub struct ListPageRequest {
    pub scope: ListScope,
    /// Words that must all appear in the name. Case and accents are ignored.
    pub search: String,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    pub after: Option<PageCursor>,
    pub limit: usize,
}

impl ListPageRequest {
    /// Fetches the page. `select` is the start of the query, and must give the listed table the
    /// alias `item`.
    pub(super) async fn fetch<T: FromRow>(
        &self,
        select: &'static str,
        pool: &DbPool,
    ) -> super::Result<Vec<(PageCursor, T)>> {
        let mut query = sql::query(select);
        self.push_filters(query.push(" WHERE TRUE"));
        let column = self.scope.time_column();
        if let Some(PageCursor { time, id }) = self.after {
            query.push(" AND (").push(column).push(", item.id) < (");
            query.push_bind(SqlU64(time)).push(", ").push_bind(id).push(")");
        }
        query.push(" ORDER BY ").push(column).push(" DESC, item.id DESC LIMIT ");
        query.push_bind(SqlU64::from(self.limit));
        self.fetch_rows(query, pool).await
    }

    pub(super) async fn fetch_rows<T: FromRow>(
        &self,
        query: SqlQuery<DbRow>,
        pool: &DbPool,
    ) -> super::Result<Vec<(PageCursor, T)>> {
        let item = |row: &DbRow| {
            let SqlU64(time) = row.get(self.scope.time_column())?;
            Ok((PageCursor { time, id: row.get("id")? }, T::from_row(row)?))
        };
        query.fetch_all(pool).await?.iter().map(item).collect()
    }

    /// Appends the SQL conditions for the scope, the search and the dates, but not for the cursor.
    pub(super) fn push_filters(&self, query: &mut SqlQuery<DbRow>) {
        match self.scope {
            ListScope::All => query.push(""),
            ListScope::Public => query.push(" AND visibility = 'public'"),
            ListScope::Anonymous => query.push(" AND length(owner) = 16"),
            ListScope::OwnedBy(owner) => query.push(" AND owner = ").push_bind(owner),
            ListScope::PublishedBy(owner) => {
                query.push(" AND visibility = 'public' AND owner = ").push_bind(owner)
            }
        };
        for word in fold_case(&self.search).split_whitespace() {
            let folded = fold(word);
            push_like(query.push(" AND ("), &folded);
            // The text in the admins' lists is not stripped of its accents, so also match the word
            // as typed.
            if folded != word {
                push_like(query.push(" OR "), word);
            }
            query.push(")");
        }
        if let Some(since) = self.since {
            query.push(" AND uploaded_at >= ").push_bind(since);
        }
        if let Some(until) = self.until {
            query.push(" AND uploaded_at <= ").push_bind(until);
        }
    }
}

fn push_like(query: &mut SqlQuery<DbRow>, word: &str) {
    let word = word.replace('!', "!!").replace('%', "!%").replace('_', "!_");
    query.push("folded_name LIKE ").push_bind(format!("%{word}%")).push(" ESCAPE '!'");
}

impl fmt::Display for PageCursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.time, self.id)
    }
}

impl FromStr for PageCursor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (time, id) = text.split_once('-')?;
            Some(Self { time: time.parse().ok()?, id: id.parse().ok()? })
        };
        parse().ok_or("a cursor must be the next_cursor of an earlier page")
    }
}

impl TryFrom<String> for PageCursor {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn a_cursor_reads_back(time: u64, id in 0..i64::MAX, junk in "[^0-9]{1,3}") {
        let position = PageCursor { time, id };
        proptest::prop_assert_eq!(position.to_string().parse(), Ok(position));
        let mangled = format!("{position}{junk}");
        proptest::prop_assert!(mangled.parse::<PageCursor>().is_err());
    }
}
