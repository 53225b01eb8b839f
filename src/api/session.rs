//! Signing a browser in, with a one-time link or through a remote signer (NIP-46).

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::content::{SecretToken, Timestamp};

/// A one-time link that signs a browser in as an admin.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct SignInLink {
    pub url: String,
    #[serde(default)]
    #[schema(value_type = Timestamp)]
    pub expires: u64,
}

/// Starts a sign-in through a remote signer.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "struct RemoteSigner")]
#[schema(as = RemoteSigner)]
pub struct RemoteSignInRequest {
    /// The signer's `bunker://` address. If it is left out, the reply has an invitation that the user
    /// gives to their signer.
    pub bunker: Option<String>,
}

/// Identifies a remote sign-in that has just started.
#[derive(Serialize, ToSchema)]
pub struct RemoteSignInStarted {
    /// Send this to `/api/session/remote/status` to poll for the result.
    #[schema(value_type = String)]
    pub id: SecretToken,
    /// A `nostrconnect://` address to give to the signer. Null if the request named a signer.
    pub invitation: Option<String>,
    /// The invitation as a QR code, in SVG.
    pub qr: Option<String>,
}

/// Polls a remote sign-in. Whoever knows the id gets the session, so the id is sent in the body and
/// not in the URL, which proxies log.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "struct RemoteAttempt")]
#[schema(as = RemoteAttempt)]
pub struct RemoteSignInPoll {
    #[schema(value_type = String)]
    pub id: SecretToken,
}

/// The state of a remote sign-in.
#[derive(Serialize, ToSchema)]
#[serde(tag = "status", rename_all = "lowercase")]
pub enum RemoteSignInStatus {
    /// The signer has not answered yet.
    Waiting {
        /// A web page on which the signer asks the user to approve the sign-in.
        approve_at: Option<String>,
    },
    /// The sign-in has failed.
    Failed { error: String },
    /// The user is signed in, and this reply sets the session cookie.
    Done,
}
