//! Browsers that are signed in. A session is a secret that only its browser has.

use std::{sync::Arc, time::Duration};

use super::{backend::Backend, error::Result};
use crate::content::{Owner, SecretToken, Timestamp, UserId};

pub const SESSION_LIFETIME: Duration = Duration::from_secs(30 * 86_400);
const MAX_SESSIONS: usize = 50;

/// Starts, looks up and ends the sessions of signed-in browsers.
pub struct Sessions {
    pub(super) backend: Arc<Backend>,
}

impl Sessions {
    /// Ends the session that the browser had, if any.
    pub async fn sign_in(
        self: &Arc<Self>,
        user: UserId,
        old: Option<SecretToken>,
    ) -> Result<SecretToken> {
        let this = Arc::clone(self);
        self.backend
            .change(async move {
                let (secret, expires_at) =
                    (SecretToken::new(), Timestamp::now().plus(SESSION_LIFETIME));
                // On a full disk, signing in is the first step to freeing space.
                let mut tx = this.backend.begin_removal().await?;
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
        Ok(self.backend.catalog.session(secret.digest(), Timestamp::now()).await?)
    }

    pub async fn sign_out(&self, secret: SecretToken) -> Result<()> {
        let mut tx = self.backend.begin_removal().await?;
        tx.remove_session(secret.digest()).await?;
        Ok(tx.commit().await?)
    }

    pub async fn expire_sessions(&self, now: Timestamp) -> Result<()> {
        let mut tx = self.backend.begin_removal().await?;
        tx.expire_sessions(now).await?;
        Ok(tx.commit().await?)
    }
}
