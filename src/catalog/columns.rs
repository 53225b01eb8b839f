//! Conversions between the program's types and SQL columns, for both databases. A value that is
//! read back is validated by its type's parser.

use sqlx::{
    ColumnIndex, Decode, Postgres, Sqlite, Type, error::BoxDynError, postgres::PgRow,
    sqlite::SqliteRow,
};

use crate::content::{
    ChunkingMode, ContentId, EventId, FileName, FileOrTorrentHash, ImportId, InfoHash, MediaType,
    Owner, PieceDigest, RelativePath, SigningKeyId, Timestamp, UploadId, Visibility,
};

/// A value that is bound to an SQL statement. A NULL has a type too, because PostgreSQL requires
/// that.
#[derive(Debug, Hash)]
pub enum ColumnValue {
    Integer(Option<i64>),
    Flag(Option<bool>),
    Text(Option<String>),
    Bytes(Option<Vec<u8>>),
}

impl ColumnValue {
    /// Roughly how many bytes the value takes.
    pub fn size(&self) -> usize {
        match self {
            Self::Text(Some(text)) => text.len(),
            Self::Bytes(Some(bytes)) => bytes.len(),
            _ => size_of::<i64>(),
        }
    }
}

/// A type that can be bound to a parameter of an SQL statement.
pub trait ToColumn {
    const NULL: ColumnValue;

    fn to_column(&self) -> ColumnValue;
}

/// A type that can be read from a column of a query's result.
pub trait FromColumn: Sized {
    type Stored: for<'r> Decode<'r, Sqlite>
        + for<'r> Decode<'r, Postgres>
        + Type<Sqlite>
        + Type<Postgres>;

    fn from_column(stored: Self::Stored) -> Result<Self, BoxDynError>;
}

/// One row of a query's result, from either database.
pub enum DbRow {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

impl DbRow {
    pub fn get<T: FromColumn>(&self, name: &str) -> sqlx::Result<T> {
        self.read(name)
    }

    pub fn at<T: FromColumn>(&self, index: usize) -> sqlx::Result<T> {
        self.read(index)
    }

    fn read<T: FromColumn>(
        &self,
        column: impl ColumnIndex<SqliteRow> + ColumnIndex<PgRow>,
    ) -> sqlx::Result<T> {
        let stored = match self {
            Self::Sqlite(row) => sqlx::Row::try_get(row, column)?,
            Self::Postgres(row) => sqlx::Row::try_get(row, column)?,
        };
        T::from_column(stored).map_err(sqlx::Error::Decode)
    }
}

/// A type that can be read from a whole row of a query's result.
pub trait FromRow: Sized {
    fn from_row(row: &DbRow) -> sqlx::Result<Self>;
}

macro_rules! tuples {
    ($(($($name:ident $index:literal),+))+) => {$(
        impl<$($name: FromColumn),+> FromRow for ($($name,)+) {
            fn from_row(row: &DbRow) -> sqlx::Result<Self> {
                Ok(($(row.at::<$name>($index)?,)+))
            }
        }
    )+};
}

tuples! {
    (A 0)
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6)
}

impl<T: ToColumn + ?Sized> ToColumn for &T {
    const NULL: ColumnValue = T::NULL;

    fn to_column(&self) -> ColumnValue {
        T::to_column(self)
    }
}

impl<T: ToColumn> ToColumn for Option<T> {
    const NULL: ColumnValue = T::NULL;

    fn to_column(&self) -> ColumnValue {
        self.as_ref().map_or(T::NULL, T::to_column)
    }
}

impl<T: FromColumn> FromColumn for Option<T> {
    type Stored = Option<T::Stored>;

    fn from_column(stored: Self::Stored) -> Result<Self, BoxDynError> {
        stored.map(T::from_column).transpose()
    }
}

macro_rules! column {
    ($($name:ty),+ => $kind:ident, |$value:ident| $encode:expr) => {$(
        impl ToColumn for $name {
            const NULL: ColumnValue = ColumnValue::$kind(None);

            fn to_column(&self) -> ColumnValue {
                let $value = self;
                ColumnValue::$kind(Some($encode))
            }
        }
    )+};
    ($($name:ty),+ => $kind:ident($stored:ty), |$value:ident| $encode:expr, |$raw:ident| $decode:expr) => {$(
        column!($name => $kind, |$value| $encode);

        impl FromColumn for $name {
            type Stored = $stored;

            fn from_column($raw: $stored) -> Result<Self, BoxDynError> {
                Ok($decode)
            }
        }
    )+};
}

/// A size or count in an SQL column. SQL's integers are signed, so a value above `i64::MAX` is
/// stored as `i64::MAX`, and reading a negative one is an error.
#[derive(Clone, Copy)]
pub struct SqlU64(pub u64);

impl From<usize> for SqlU64 {
    fn from(count: usize) -> Self {
        Self(count as u64)
    }
}

column!(bool => Flag(bool), |flag| *flag, |raw| raw);

column!(i64 => Integer(i64), |number| *number, |raw| raw);
column!(u16 => Integer(i64), |number| (*number).into(), |raw| raw.try_into()?);
column!(Timestamp, SqlU64 => Integer(i64),
    |number| number.0.try_into().unwrap_or(i64::MAX), |raw| Self(raw.try_into()?));

column!(str => Text, |text| text.to_owned());
column!(String => Text(String), |text| text.clone(), |raw| raw);
column!(FileName, ChunkingMode, MediaType, RelativePath, Visibility => Text(String),
    |text| text.as_str().to_owned(), |raw| raw.parse()?);

column!([u8] => Bytes, |bytes| bytes.to_vec());
column!(Vec<u8> => Bytes(Vec<u8>), |bytes| bytes.clone(), |raw| raw);
column!(ContentId, EventId, ImportId, InfoHash, Owner, PieceDigest, SigningKeyId, FileOrTorrentHash, UploadId => Bytes(Vec<u8>),
    |id| id.as_bytes().to_vec(), |raw| Self::try_from(&raw[..])?);
