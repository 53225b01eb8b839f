//! The options and results that several of the library's operations share.

use std::str::FromStr;

use crate::content::{FileName, Visibility};

/// What cancelling does to an upload or an import that turns out to have finished.
#[derive(Clone, Copy, Default, PartialEq, serde::Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum IfFinished {
    /// Its record is removed. What it has made stays.
    #[default]
    Forget,
    /// Nothing is changed, and the caller is told.
    Refuse,
}

/// Something that was just stored, and whether the gateway lacked it before.
pub struct StoredItem<T> {
    pub item: T,
    pub is_new: bool,
}

/// What an upload does to the file or the collection that its owner has of the same bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum IfHeld {
    /// It gets the name, the type and the visibility that the upload states.
    #[default]
    Update,
    /// It stays as it is.
    Keep,
}

impl FromStr for IfHeld {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "update" => Ok(Self::Update),
            "keep" => Ok(Self::Keep),
            _ => Err("it is either update or keep"),
        }
    }
}

/// Changes to a file or a collection. What is left out stays as it is.
#[derive(serde::Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ItemEdit {
    pub name: Option<FileName>,
    pub visibility: Option<Visibility>,
}
