//! Builds SQL statements and runs them on either database. sqlx's `Any` driver is not used because
//! it cannot read SQLite's booleans, writes placeholders that PostgreSQL refuses, and copies every
//! row.

use std::{borrow::Cow, fmt::Write};

use futures_util::{StreamExt, future::BoxFuture, stream::BoxStream};
use sqlx::{
    AssertSqlSafe, Database, Encode, Postgres, SqlSafeStr, SqlStr, Sqlite, SqlitePool, Type,
};

use super::{
    columns::{ColumnValue, DbRow, FromColumn, FromRow, ToColumn},
    postgres::{PostgresServer, PostgresTransaction, unless_lost},
};

/// This many rows stay well under either database's limit on the parameters of one statement.
pub const MAX_ROWS_PER_INSERT: usize = 500;

/// A pool of connections to either database.
#[derive(Clone)]
pub enum DbPool {
    Sqlite(SqlitePool),
    Postgres(PostgresServer),
}

impl DbPool {
    /// Begins a transaction that has the write lock, waiting for the lock if another has it.
    pub async fn begin(&self) -> sqlx::Result<DbTransaction> {
        match self {
            Self::Sqlite(pool) => {
                pool.begin_with("BEGIN IMMEDIATE").await.map(DbTransaction::Sqlite)
            }
            Self::Postgres(server) => server.begin().await.map(DbTransaction::Postgres),
        }
    }
}

/// An open transaction on either database, without the catalog's tracking of changes.
pub enum DbTransaction {
    Sqlite(sqlx::Transaction<'static, Sqlite>),
    Postgres(PostgresTransaction),
}

impl DbTransaction {
    pub fn commit(self) -> BoxFuture<'static, sqlx::Result<()>> {
        match self {
            Self::Sqlite(open) => Box::pin(open.commit()),
            Self::Postgres(PostgresTransaction { inner, lost }) => {
                Box::pin(async move { unless_lost(&lost, inner.commit()).await })
            }
        }
    }
}

/// Where an SQL statement runs: on any connection of a pool, or inside an open transaction.
pub enum Executor<'a> {
    OnPool(&'a DbPool),
    InTransaction(&'a mut DbTransaction),
}

impl<'a> From<&'a DbPool> for Executor<'a> {
    fn from(pool: &'a DbPool) -> Self {
        Self::OnPool(pool)
    }
}

impl<'a> From<&'a mut DbTransaction> for Executor<'a> {
    fn from(open: &'a mut DbTransaction) -> Self {
        Self::InTransaction(open)
    }
}

/// An SQL statement with its parameters, whose result rows are read as `T`.
pub struct SqlQuery<T> {
    statement: BoundStatement,
    read: fn(DbRow) -> sqlx::Result<T>,
}

/// The text and parameters of an SQL statement. The text is made only of the program's own strings,
/// never of input, so it is safe from injection.
struct BoundStatement {
    text: Cow<'static, str>,
    values: Vec<ColumnValue>,
    /// Whether to cache the prepared statement. Multi-row inserts are not cached, because their
    /// text varies.
    keep_prepared: bool,
}

pub fn query(text: &'static str) -> SqlQuery<DbRow> {
    SqlQuery::new(text.into(), Ok)
}

pub fn query_as<T: FromRow>(text: &'static str) -> SqlQuery<T> {
    SqlQuery::new(text.into(), |row| T::from_row(&row))
}

pub fn query_scalar<T: FromColumn>(text: &'static str) -> SqlQuery<T> {
    SqlQuery::new(text.into(), |row| row.at(0))
}

/// Expands the same code once for each database and each kind of executor, because their types
/// differ.
macro_rules! either {
    ($on:expr, |$executor:ident, $row:pat_param| $work:expr) => {
        match $on {
            Executor::OnPool(DbPool::Sqlite($executor)) => Box::pin(async move {
                let $row = DbRow::Sqlite;
                $work.await
            }),
            Executor::InTransaction(DbTransaction::Sqlite(open)) => Box::pin(async move {
                let $executor = &mut **open;
                let $row = DbRow::Sqlite;
                $work.await
            }),
            Executor::OnPool(DbPool::Postgres(server)) => Box::pin(async move {
                let pools = server.pools()?;
                let $executor = &pools.readers;
                let $row = DbRow::Postgres;
                unless_lost(&pools.lost, $work).await
            }),
            Executor::InTransaction(DbTransaction::Postgres(open)) => Box::pin(async move {
                let $executor = &mut *open.inner;
                let $row = DbRow::Postgres;
                unless_lost(&open.lost, $work).await
            }),
        }
    };
}

impl<T> SqlQuery<T> {
    /// Makes a query from text that is built at run time. The text may contain names from the
    /// schema, but never input.
    pub fn new(text: Cow<'static, str>, read: fn(DbRow) -> sqlx::Result<T>) -> Self {
        Self { statement: BoundStatement { text, values: Vec::new(), keep_prepared: true }, read }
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

    fn push_value(&mut self, value: ColumnValue) {
        let BoundStatement { text, values, .. } = &mut self.statement;
        values.push(value);
        let _ = write!(text.to_mut(), "${}", values.len());
    }

    /// Appends `VALUES`, the rows, and then `end`. Pass at most [`MAX_ROWS_PER_INSERT`] rows.
    pub fn values<R>(mut self, rows: impl IntoIterator<Item = R>, end: &'static str) -> Self
    where
        R: IntoIterator<Item = ColumnValue>,
    {
        for (number, row) in rows.into_iter().enumerate() {
            self.statement.keep_prepared = number == 0;
            self.push(if number == 0 { " VALUES (" } else { ", (" });
            for (column, value) in row.into_iter().enumerate() {
                self.push(if column == 0 { "" } else { ", " }).push_value(value);
            }
            self.push(")");
        }
        self.push(end);
        self
    }

    /// Runs the statement, and returns how many rows it changed.
    pub async fn execute<'a>(self, on: impl Into<Executor<'a>>) -> sqlx::Result<u64> {
        self.statement.execute(on.into()).await
    }

    pub async fn fetch_all<'a>(self, on: impl Into<Executor<'a>>) -> sqlx::Result<Vec<T>> {
        let rows = self.statement.fetch_all(on.into()).await?;
        rows.into_iter().map(self.read).collect()
    }

    pub async fn fetch_optional<'a>(self, on: impl Into<Executor<'a>>) -> sqlx::Result<Option<T>> {
        self.statement.fetch_optional(on.into()).await?.map(self.read).transpose()
    }

    pub async fn fetch_one<'a>(self, on: impl Into<Executor<'a>>) -> sqlx::Result<T> {
        self.fetch_optional(on).await?.ok_or(sqlx::Error::RowNotFound)
    }

    /// Streams the result, for queries that return more rows than fit in memory.
    pub fn stream(
        self,
        open: &mut DbTransaction,
    ) -> impl futures_util::Stream<Item = sqlx::Result<T>> {
        let rows: BoxStream<'_, _> = match open {
            DbTransaction::Sqlite(open) => {
                self.statement.build().fetch(&mut **open).map(|row| row.map(DbRow::Sqlite)).boxed()
            }
            DbTransaction::Postgres(open) => self
                .statement
                .build()
                .fetch(&mut *open.inner)
                .map(|row| row.map(DbRow::Postgres))
                .boxed(),
        };
        rows.map(move |row| row.and_then(self.read))
    }
}

/// These futures are boxed, so that a caller's future does not grow by the size of both drivers'
/// futures.
impl BoundStatement {
    fn execute(self, on: Executor<'_>) -> BoxFuture<'_, sqlx::Result<u64>> {
        either!(on, |executor, _| async {
            Ok(self.build().execute(executor).await?.rows_affected())
        })
    }

    fn fetch_all(self, on: Executor<'_>) -> BoxFuture<'_, sqlx::Result<Vec<DbRow>>> {
        either!(on, |executor, row| async {
            Ok(self.build().fetch_all(executor).await?.into_iter().map(row).collect())
        })
    }

    fn fetch_optional(self, on: Executor<'_>) -> BoxFuture<'_, sqlx::Result<Option<DbRow>>> {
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
            ColumnValue::Integer(number) => query.bind(number),
            ColumnValue::Flag(flag) => query.bind(flag),
            ColumnValue::Text(text) if DB::NAME == Postgres::NAME => {
                query.bind(text.map(without_nul))
            }
            ColumnValue::Text(text) => query.bind(text),
            ColumnValue::Bytes(bytes) => query.bind(bytes),
        };
        self.values.into_iter().fold(sqlx::query(text), bind).persistent(self.keep_prepared)
    }
}

/// Replaces each NUL with U+FFFD, because PostgreSQL cannot store a NUL in text.
pub fn without_nul(text: String) -> String {
    if text.contains('\0') { text.replace('\0', "\u{fffd}") } else { text }
}
