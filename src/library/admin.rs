//! The proof that a user is an admin, and the entry that each admin action writes to the admin log.

use std::fmt::Display;

use super::error::Result;
use crate::{
    catalog::{AdminLogRecord, Transaction},
    content::{Owner, Timestamp, printable},
    gate::Caller,
};

/// The most bytes of a report's text or an admin's reason that are kept.
const MAX_TEXT_BYTES: usize = 2000;

/// Proof that a user is an admin. Only `UploadPolicy::admin` makes this value.
#[derive(Clone, Copy)]
pub struct Admin(pub(super) Owner);

impl From<Admin> for Caller {
    fn from(Admin(owner): Admin) -> Self {
        owner.into()
    }
}

impl Admin {
    pub(super) async fn log(
        self,
        tx: &mut Transaction,
        action: &str,
        subject: impl Display,
        note: &str,
    ) -> Result<()> {
        let subject = subject.to_string();
        let note = sanitize_text(note);
        tracing::info!(admin = %self.0, action, subject = subject.as_str(), note = note.as_str(), "admin action");
        Ok(tx
            .log_admin_action(&AdminLogRecord {
                admin: self.0,
                action: action.into(),
                subject,
                note,
                created: Timestamp::now(),
            })
            .await?)
    }
}

/// Makes text from a user safe to write on one log line: collapses whitespace, truncates the text,
/// and makes it printable.
pub(super) fn sanitize_text(text: &str) -> String {
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    printable(&words[..words.floor_char_boundary(MAX_TEXT_BYTES)])
}
