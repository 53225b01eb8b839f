//! The sign-ins that have begun and not ended: challenges and one-time links.

use std::time::Duration;

use nostr::PublicKey;

use super::{
    cookie::Cookie,
    tickets::{OneTimeTokenStorage, OneTimeTokens},
};

pub struct SignIn {
    pub(super) cookie: Cookie,
    pub(super) challenges: OneTimeTokens<()>,
    pub links: OneTimeTokens<PublicKey>,
}

impl SignIn {
    pub fn new(gateway: PublicKey, base: &str, storage: &OneTimeTokenStorage) -> Self {
        Self {
            cookie: Cookie::new(gateway, base),
            challenges: OneTimeTokens::new("challenge", Duration::from_secs(600), storage),
            links: OneTimeTokens::new("link", Duration::from_secs(3600), storage),
        }
    }
}
