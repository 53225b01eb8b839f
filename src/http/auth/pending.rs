//! The state of unfinished sign-ins: the challenges and one-time links that have not been used yet.

use std::time::Duration;

use nostr::PublicKey;

use super::{
    cookie::SessionCookie,
    one_time_tokens::{OneTimeTokenStorage, OneTimeTokens},
};

pub struct PendingSignIns {
    pub(super) cookie: SessionCookie,
    pub(super) challenges: OneTimeTokens<()>,
    pub links: OneTimeTokens<PublicKey>,
}

impl PendingSignIns {
    pub fn new(gateway: PublicKey, base: &str, storage: &OneTimeTokenStorage) -> Self {
        Self {
            cookie: SessionCookie::new(gateway, base),
            challenges: OneTimeTokens::new("challenge", Duration::from_secs(600), storage),
            links: OneTimeTokens::new("link", Duration::from_secs(3600), storage),
        }
    }
}
