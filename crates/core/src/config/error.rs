//! The error type of the settings.

/// An invalid setting, or a config or key file that cannot be read or written. The message is one
/// line for the operator: it names the setting or file, the problem and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(super) String);
