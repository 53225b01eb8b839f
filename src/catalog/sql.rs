//! One statement for either database. sqlx's own `Any` driver cannot read SQLite's booleans, writes
//! placeholders that PostgreSQL refuses, and copies every row.

use std::{borrow::Cow, fmt::Write};

use futures_util::{StreamExt, future::BoxFuture, stream::BoxStream};
use sqlx::{
    AssertSqlSafe, Database, Encode, Postgres, SqlSafeStr, SqlStr, Sqlite, SqlitePool, Type,
};
use tokio_util::sync::CancellationToken;

use super::{
    columns::{FromColumn, FromRow, Row, ToColumn, Value},
    postgres::{Server, unless_lost},
};

/// Rows per INSERT, well under the number of parameters that a statement may have.
pub const ROWS_AT_ONCE: usize = 500;

#[derive(Clone)]
pub enum Pool {
    Sqlite(SqlitePool),
    Postgres(Server),
}

/// A transaction of the database itself.
pub enum Open {
    Sqlite(sqlx::Transaction<'static, Sqlite>),
    /// With what is cancelled when its server has gone away.
    Postgres(sqlx::Transaction<'static, Postgres>, CancellationToken),
}

impl Open {
    pub fn commit(self) -> BoxFuture<'static, sqlx::Result<()>> {
        match self {
            Self::Sqlite(open) => Box::pin(open.commit()),
            Self::Postgres(open, lost) => {
                Box::pin(async move { unless_lost(&lost, open.commit()).await })
            }
        }
    }
}

/// Where a statement runs.
pub enum On<'a> {
    Pool(&'a Pool),
    Open(&'a mut Open),
}

impl<'a> From<&'a Pool> for On<'a> {
    fn from(pool: &'a Pool) -> Self {
        Self::Pool(pool)
    }
}

impl<'a> From<&'a mut Open> for On<'a> {
    fn from(open: &'a mut Open) -> Self {
        Self::Open(open)
    }
}

/// A statement whose rows are read as `T`.
pub struct Query<T> {
    statement: Statement,
    read: fn(Row) -> sqlx::Result<T>,
}

/// Its text is only ever made of the program's own strings.
struct Statement {
    text: Cow<'static, str>,
    values: Vec<Value>,
    /// Whether it is worth keeping prepared.
    recurs: bool,
}

pub fn query(text: &'static str) -> Query<Row> {
    Query::new(text.into(), Ok)
}

pub fn query_as<T: FromRow>(text: &'static str) -> Query<T> {
    Query::new(text.into(), |row| T::from_row(&row))
}

pub fn query_scalar<T: FromColumn>(text: &'static str) -> Query<T> {
    Query::new(text.into(), |row| row.at(0))
}

/// Runs the same code with either database's types.
macro_rules! either {
    ($on:expr, |$executor:ident, $row:pat_param| $work:expr) => {
        match $on {
            On::Pool(Pool::Sqlite($executor)) => Box::pin(async move {
                let $row = Row::Sqlite;
                $work.await
            }),
            On::Open(Open::Sqlite(open)) => Box::pin(async move {
                let ($executor, $row) = (&mut **open, Row::Sqlite);
                $work.await
            }),
            On::Pool(Pool::Postgres(server)) => Box::pin(async move {
                let link = server.link()?;
                let ($executor, $row) = (&link.readers, Row::Postgres);
                unless_lost(&link.lost, $work).await
            }),
            On::Open(Open::Postgres(open, lost)) => Box::pin(async move {
                let ($executor, $row) = (&mut **open, Row::Postgres);
                unless_lost(lost, $work).await
            }),
        }
    };
}

impl<T> Query<T> {
    /// For text that is put together from names in the schema.
    pub fn new(text: Cow<'static, str>, read: fn(Row) -> sqlx::Result<T>) -> Self {
        Self { statement: Statement { text, values: Vec::new(), recurs: true }, read }
    }

    pub fn bind(mut self, value: impl ToColumn) -> Self {
        self.statement.values.push(value.to_column());
        self
    }

    pub fn push(&mut self, text: &'static str) -> &mut Self {
        self.statement.text.to_mut().push_str(text);
        self
    }

    pub fn push_bind(&mut self, value: impl ToColumn) -> &mut Self {
        self.push_value(value.to_column());
        self
    }

    fn push_value(&mut self, value: Value) {
        let Statement { text, values, .. } = &mut self.statement;
        values.push(value);
        let _ = write!(text.to_mut(), "${}", values.len());
    }

    /// Adds `VALUES` and up to [`ROWS_AT_ONCE`] rows, and then `end`.
    pub fn values<R>(mut self, rows: impl IntoIterator<Item = R>, end: &'static str) -> Self
    where
        R: IntoIterator<Item = Value>,
    {
        for (number, row) in rows.into_iter().enumerate() {
            self.statement.recurs = number == 0;
            self.push(if number == 0 { " VALUES (" } else { ", (" });
            for (column, value) in row.into_iter().enumerate() {
                self.push(if column == 0 { "" } else { ", " }).push_value(value);
            }
            self.push(")");
        }
        self.push(end);
        self
    }

    /// Returns how many rows it changed.
    pub async fn execute<'a>(self, on: impl Into<On<'a>>) -> sqlx::Result<u64> {
        self.statement.execute(on.into()).await
    }

    pub async fn fetch_all<'a>(self, on: impl Into<On<'a>>) -> sqlx::Result<Vec<T>> {
        let rows = self.statement.fetch_all(on.into()).await?;
        rows.into_iter().map(self.read).collect()
    }

    pub async fn fetch_optional<'a>(self, on: impl Into<On<'a>>) -> sqlx::Result<Option<T>> {
        self.statement.fetch_optional(on.into()).await?.map(self.read).transpose()
    }

    pub async fn fetch_one<'a>(self, on: impl Into<On<'a>>) -> sqlx::Result<T> {
        self.fetch_optional(on).await?.ok_or(sqlx::Error::RowNotFound)
    }

    /// For more rows than fit in memory.
    pub fn stream(self, open: &mut Open) -> impl futures_util::Stream<Item = sqlx::Result<T>> {
        let rows: BoxStream<'_, _> = match open {
            Open::Sqlite(open) => {
                self.statement.build().fetch(&mut **open).map(|row| row.map(Row::Sqlite)).boxed()
            }
            Open::Postgres(open, _) => {
                self.statement.build().fetch(&mut **open).map(|row| row.map(Row::Postgres)).boxed()
            }
        };
        rows.map(move |row| row.and_then(self.read))
    }
}

/// Boxed, so that no caller's future has both drivers' in it.
impl Statement {
    fn execute(self, on: On<'_>) -> BoxFuture<'_, sqlx::Result<u64>> {
        either!(on, |executor, _| async {
            Ok(self.build().execute(executor).await?.rows_affected())
        })
    }

    fn fetch_all(self, on: On<'_>) -> BoxFuture<'_, sqlx::Result<Vec<Row>>> {
        either!(on, |executor, row| async {
            Ok(self.build().fetch_all(executor).await?.into_iter().map(row).collect())
        })
    }

    fn fetch_optional(self, on: On<'_>) -> BoxFuture<'_, sqlx::Result<Option<Row>>> {
        either!(on, |executor, row| async {
            Ok(self.build().fetch_optional(executor).await?.map(row))
        })
    }

    fn build<DB>(self) -> sqlx::query::Query<'static, DB, DB::Arguments>
    where
        DB: Database + sqlx::database::HasStatementCache,
        Option<i64>: Encode<'static, DB> + Type<DB>,
        Option<bool>: Encode<'static, DB> + Type<DB>,
        Option<String>: Encode<'static, DB> + Type<DB>,
        Option<Vec<u8>>: Encode<'static, DB> + Type<DB>,
    {
        let text: SqlStr = match self.text {
            Cow::Borrowed(text) => text.into_sql_str(),
            Cow::Owned(text) => AssertSqlSafe(text).into_sql_str(),
        };
        let bind = |query: sqlx::query::Query<'static, DB, DB::Arguments>, value| match value {
            Value::Integer(number) => query.bind(number),
            Value::Flag(flag) => query.bind(flag),
            Value::Text(text) if DB::NAME == Postgres::NAME => query.bind(text.map(without_nul)),
            Value::Text(text) => query.bind(text),
            Value::Bytes(bytes) => query.bind(bytes),
        };
        self.values.into_iter().fold(sqlx::query(text), bind).persistent(self.recurs)
    }
}

/// PostgreSQL's text cannot hold a NUL.
pub fn without_nul(text: String) -> String {
    if text.contains('\0') { text.replace('\0', "\u{fffd}") } else { text }
}
