//! The sessions of signed-in browsers. Only the browser has a session's secret, and the catalog
//! stores the secret's hash.

use std::{sync::Arc, time::Duration};

use super::{context::LibraryContext, error::Result};
use crate::content::{Owner, SecretToken, Timestamp, UserId};

pub const SESSION_LIFETIME: Duration = Duration::from_secs(30 * 86_400);
/// The most sessions that one user may have. Signing in again ends the oldest session.
const MAX_SESSIONS: usize = 50;

/// Starts, looks up and ends the sessions of signed-in browsers.
pub struct SessionService {
    pub(super) context: Arc<LibraryContext>,
}

impl SessionService {
    /// Starts a session and returns its secret. Also ends `old`, the browser's previous session.
    pub async fn sign_in(
        self: &Arc<Self>,
        user: UserId,
        old: Option<SecretToken>,
    ) -> Result<SecretToken> {
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let secret = SecretToken::generate();
                let expires_at = Timestamp::now().plus(SESSION_LIFETIME);
                // Signing in must work on a full disk, because a user has to sign in before
                // removing files.
                let mut tx = this.context.begin_removal().await?;
                if let Some(old) = old {
                    tx.remove_session(old.digest()).await?;
                }
                tx.add_session(secret.digest(), Owner::User(user), expires_at, MAX_SESSIONS)
                    .await?;
                tx.commit().await?;
                Ok(secret)
            })
            .await
    }

    pub async fn session(&self, secret: SecretToken) -> Result<Option<Owner>> {
        Ok(self.context.catalog.session(secret.digest(), Timestamp::now()).await?)
    }

    pub async fn sign_out(&self, secret: SecretToken) -> Result<()> {
        let mut tx = self.context.begin_removal().await?;
        tx.remove_session(secret.digest()).await?;
        Ok(tx.commit().await?)
    }

    pub async fn expire_sessions(&self, now: Timestamp) -> Result<()> {
        let mut tx = self.context.begin_removal().await?;
        tx.expire_sessions(now).await?;
        Ok(tx.commit().await?)
    }
}
