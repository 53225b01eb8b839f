//! Quotas of single keys, such as those of gateways that keep their replicas here.

use std::sync::Arc;

use nostr::PublicKey;

use super::{Admin, Error, Library, Result};
use crate::{config::Size, content::Owner};

impl Library {
    /// A key that has one may upload, whatever `uploads.allow` says. None takes it away. Nothing that the
    /// key has stored is removed.
    pub async fn set_quota(
        self: &Arc<Self>,
        admin: Admin,
        key: PublicKey,
        quota: Option<Size>,
    ) -> Result<()> {
        let owner = Owner::Key(key);
        if quota.is_some() && self.policy.is_admin(owner) {
            return Err(Error::Invalid(
                "an admin has no quota; take the key out of `admins` first".into(),
            ));
        }
        self.change(|library| async move {
            let mut tx = library.catalog.begin().await?;
            if !tx.set_quota(owner, quota.map(|quota| quota.0)).await? {
                return Err(Error::Unknown("this key has no quota of its own"));
            }
            admin
                .log(
                    &mut tx,
                    "quota",
                    owner,
                    &quota.map_or("the default".into(), |it| it.to_string()),
                )
                .await?;
            library.commit(tx).await?;
            Ok(library.policy.load(&library.catalog).await?)
        })
        .await
    }

    /// None if there is no limit.
    pub async fn quota_left(&self, owner: Owner) -> Result<Option<u64>> {
        let Some(quota) = self.policy.quota(owner) else { return Ok(None) };
        Ok(Some(quota.0.saturating_sub(self.catalog.used(owner).await?)))
    }
}
