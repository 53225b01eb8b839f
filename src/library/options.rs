//! The options and results that several of the library's operations share.

use std::str::FromStr;

use crate::content::{FileName, Visibility};

/// What cancelling does to an upload or an import that turns out to have finished.
#[derive(Clone, Copy, Default, PartialEq, serde::Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum CancelFinishedPolicy {
    /// The record of the upload or import is removed. The file or collection that it created stays.
    #[default]
    Forget,
    /// Nothing is changed, and the request fails.
    Refuse,
}

/// An item that was just stored, and whether the item is new to the gateway.
pub struct StoredItem<T> {
    pub item: T,
    pub is_new: bool,
}

/// What an upload does if its owner already has a file or a collection with the same content.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum IfAlreadyOwned {
    /// The existing item gets the name, the type and the visibility that the upload states.
    #[default]
    Update,
    /// The existing item is not changed.
    Keep,
}

impl FromStr for IfAlreadyOwned {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "update" => Ok(Self::Update),
            "keep" => Ok(Self::Keep),
            _ => Err("it is either update or keep"),
        }
    }
}

/// Changes to a file or a collection. A field that is left out is not changed.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ItemEdit {
    pub name: Option<FileName>,
    pub visibility: Option<Visibility>,
}
