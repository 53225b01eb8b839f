//! The sign-ins that have begun and not ended: challenges and one-time links.

use std::time::Duration;

use nostr::PublicKey;

use super::{
    cookie::Cookie,
    tickets::{TicketStorage, Tickets},
};

pub struct SignIn {
    pub(super) cookie: Cookie,
    pub(super) challenges: Tickets<()>,
    pub links: Tickets<PublicKey>,
}

impl SignIn {
    pub fn new(gateway: PublicKey, base: &str, storage: &TicketStorage) -> Self {
        Self {
            cookie: Cookie::new(gateway, base),
            challenges: Tickets::new("challenge", Duration::from_secs(600), storage),
            links: Tickets::new("link", Duration::from_secs(3600), storage),
        }
    }
}
