//! How the program's types are kept in columns. Reading one back goes through its parser.

use sqlx::{Database, Decode, Encode, Type, encode::IsNull, error::BoxDynError};

use crate::content::{
    ContentId, EventId, FileName, ImportId, InfoHash, Layout, MediaType, Owner, PieceDigest,
    RelativePath, SigningKeyId, Target, Timestamp, UploadId, Visibility,
};

macro_rules! column {
    ($($name:ty),+ as $stored:ty, |$value:ident| $encode:expr, |$raw:ident| $decode:expr) => {$(
        impl<DB: Database> Type<DB> for $name where $stored: Type<DB> {
            fn type_info() -> DB::TypeInfo {
                <$stored>::type_info()
            }

            fn compatible(other: &DB::TypeInfo) -> bool {
                <$stored>::compatible(other)
            }
        }

        impl<'q, DB: Database> Encode<'q, DB> for $name where $stored: Encode<'q, DB> {
            fn encode_by_ref(&self, buffer: &mut DB::ArgumentBuffer) -> Result<IsNull, BoxDynError> {
                let $value = self;
                <$stored>::encode($encode, buffer)
            }
        }

        impl<'r, DB: Database> Decode<'r, DB> for $name where $stored: Decode<'r, DB> {
            fn decode(value: DB::ValueRef<'r>) -> Result<Self, BoxDynError> {
                let $raw = <$stored>::decode(value)?;
                Ok($decode?)
            }
        }
    )+};
}

/// A size or count. SQL's integers are signed.
#[derive(Clone, Copy)]
pub struct Unsigned(pub u64);

impl From<usize> for Unsigned {
    fn from(count: usize) -> Self {
        Self(count as u64)
    }
}

column!(
    ContentId,
    EventId,
    ImportId,
    InfoHash,
    Owner,
    PieceDigest,
    SigningKeyId,
    Target,
    UploadId as Vec<u8>,
    |id| id.as_bytes().to_vec(),
    |raw| { Self::try_from(&raw[..]) }
);
column!(
    FileName,
    Layout,
    MediaType,
    RelativePath,
    Visibility as String,
    |text| text.as_str().to_owned(),
    |raw| raw.parse()
);
column!(Timestamp, Unsigned as i64, |number| number.0.try_into().unwrap_or(i64::MAX), |raw| raw
    .try_into()
    .map(Self));
