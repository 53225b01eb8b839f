//! The state of the sign-ins that are waiting for a remote signer (NIP-46).

use std::{sync::Arc, time::Duration};

use nostr::PublicKey;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use super::one_time_tokens::{OneTimeTokenStorage, OneTimeTokens};
use crate::limits::PerIpLimiter;

/// The most sign-ins that may run at once. One IP address may have an eighth of them.
pub const MAX_CONCURRENT: usize = 64;

pub const SIGNER_TIMEOUT: Duration = Duration::from_secs(300);

/// A sign-in is abandoned when the browser has not polled for this long. The time is generous
/// because a phone suspends the page while the user is in the signer app.
const POLL_TIMEOUT: Duration = Duration::from_secs(120);

/// The remote sign-ins that are in progress.
pub struct RemoteSignIns {
    pub attempts: OneTimeTokens<SignInAttempt>,
    /// The ids of the sign-ins whose browser has polled within `POLL_TIMEOUT`.
    pub recently_polled: OneTimeTokens<()>,
    pub permits: Arc<Semaphore>,
    /// Limits the sign-ins per client IP address.
    pub addresses: PerIpLimiter,
}

/// The progress of one remote sign-in. In a cluster it is stored in the catalog, so that any
/// gateway can answer the poll.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SignInAttempt {
    /// The URL of a page on which the signer asks the user to approve the sign-in.
    pub approve_at: Option<String>,
    /// The user's key, or the error message to show. None while the signer has not answered.
    pub outcome: Option<std::result::Result<PublicKey, String>>,
}

impl RemoteSignIns {
    pub fn new(storage: &OneTimeTokenStorage) -> Self {
        Self {
            attempts: OneTimeTokens::new("remote sign-in", 2 * SIGNER_TIMEOUT, storage),
            recently_polled: OneTimeTokens::new("awaited sign-in", POLL_TIMEOUT, storage),
            permits: Arc::new(Semaphore::new(MAX_CONCURRENT)),
            addresses: PerIpLimiter::default(),
        }
    }
}
