//! The body of an error reply.

use serde::Serialize;
use utoipa::ToSchema;

/// The JSON body of every error reply.
#[derive(Serialize, ToSchema)]
pub struct ErrorBody {
    /// A stable code for programs, such as `not_found` or `over_quota`.
    pub error: &'static str,
    /// An explanation for people.
    pub message: String,
}
