//! The options and results that several of the library's operations share.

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
