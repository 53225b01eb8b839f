//! Lists of files and collections, newest first, paged by position so that a page costs the same
//! wherever it is and no row is missed when others are added or removed.

use std::{fmt, str::FromStr};

use super::{
    columns::{FromRow, Row, Unsigned},
    sql::{self, Pool, Query},
};
use crate::content::{Owner, Timestamp};

#[derive(Clone, Copy)]
pub enum Scope {
    All,
    Public,
    OwnedBy(Owner),
    PublishedBy(Owner),
    /// Of all who have not signed.
    Anonymous,
}

impl Scope {
    /// Everyone's, or one account's.
    pub fn of(owner: Option<Owner>) -> Self {
        owner.map_or(Self::All, |owner| {
            owner.key().map_or(Self::Anonymous, |_| Self::OwnedBy(owner))
        })
    }
}

/// A row's place in a list.
#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Position {
    pub(super) uploaded_at: Timestamp,
    pub(super) id: i64,
}

#[derive(Clone)]
pub struct Page {
    pub scope: Scope,
    /// Words that must all be in the name, in any case.
    pub search: String,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    pub after: Option<Position>,
    pub limit: usize,
}

impl Page {
    /// `select` gives the table to be listed the name `item`.
    pub(super) async fn fetch<T: FromRow>(
        &self,
        select: &'static str,
        pool: &Pool,
    ) -> super::Result<Vec<(Position, T)>> {
        let mut query = sql::query(select);
        self.push_filters(query.push(" WHERE TRUE"));
        if let Some(Position { uploaded_at, id }) = self.after {
            query
                .push(" AND (uploaded_at, item.id) < (")
                .push_bind(uploaded_at)
                .push(", ")
                .push_bind(id)
                .push(")");
        }
        query
            .push(" ORDER BY uploaded_at DESC, item.id DESC LIMIT ")
            .push_bind(Unsigned::from(self.limit));
        fetch_rows(query, pool).await
    }

    /// Every condition but the place to go on from.
    pub(super) fn push_filters(&self, query: &mut Query<Row>) {
        match self.scope {
            Scope::All => query.push(""),
            Scope::Public => query.push(" AND visibility = 'public'"),
            Scope::Anonymous => query.push(" AND length(owner) = 16"),
            Scope::OwnedBy(owner) => query.push(" AND owner = ").push_bind(owner),
            Scope::PublishedBy(owner) => {
                query.push(" AND visibility = 'public' AND owner = ").push_bind(owner)
            }
        };
        for word in fold(&self.search).split_whitespace() {
            let word = word.replace('!', "!!").replace('%', "!%").replace('_', "!_");
            query.push(" AND folded_name LIKE ").push_bind(format!("%{word}%")).push(" ESCAPE '!'");
        }
        if let Some(since) = self.since {
            query.push(" AND uploaded_at >= ").push_bind(since);
        }
        if let Some(until) = self.until {
            query.push(" AND uploaded_at <= ").push_bind(until);
        }
    }
}

pub(super) async fn fetch_rows<T: FromRow>(
    query: Query<Row>,
    pool: &Pool,
) -> super::Result<Vec<(Position, T)>> {
    let item = |row: &Row| {
        let position = Position { uploaded_at: row.get("uploaded_at")?, id: row.get("id")? };
        Ok((position, T::from_row(row)?))
    };
    query.fetch_all(pool).await?.iter().map(item).collect()
}

/// The form in which names are searched. macOS and Windows spell accents differently.
pub(super) fn fold(name: &str) -> String {
    unicode_normalization::UnicodeNormalization::nfkc(name).collect::<String>().to_lowercase()
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.uploaded_at.0, self.id)
    }
}

impl FromStr for Position {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (time, id) = text.split_once('-')?;
            Some(Self { uploaded_at: Timestamp(time.parse().ok()?), id: id.parse().ok()? })
        };
        parse().ok_or("a cursor must be the next_cursor of an earlier page")
    }
}

impl TryFrom<String> for Position {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::properties::config())]

    #[test]
    fn a_cursor_reads_back(time: u64, id in 0..i64::MAX, junk in "[^0-9]{1,3}") {
        let position = Position { uploaded_at: Timestamp(time), id };
        proptest::prop_assert_eq!(position.to_string().parse(), Ok(position));
        let mangled = format!("{position}{junk}");
        proptest::prop_assert!(mangled.parse::<Position>().is_err());
    }
}
