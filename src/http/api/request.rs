//! The query parameters that several routes share.

use serde::Deserialize;
use utoipa::IntoParams;

use crate::library::CancelFinishedPolicy;

/// The query of a request that removes a file or a collection.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct RemoveQuery {
    /// If an admin removes an item that is not theirs, the unsigned uploads of that item are
    /// removed. Set this to prevent that.
    #[serde(default)]
    #[param(required = false)]
    pub only_own: bool,
}

/// The query of a request that cancels an upload or an import.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct CancelQuery {
    /// What to do if the upload or import has already finished: `forget` (the default) removes its
    /// record, and `refuse` answers 409 and changes nothing.
    #[serde(default)]
    #[param(required = false, inline)]
    pub if_finished: CancelFinishedPolicy,
}
