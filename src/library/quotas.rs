//! Quotas for individual keys, such as the keys of other gateways that store their replicas here.

use std::sync::Arc;

use super::{
    admin::Admin,
    context::LibraryContext,
    error::{Error, Result},
};
use crate::{
    config::ByteCount,
    content::{Owner, UserId},
};

/// Reports how much storage an owner uses, and sets the quotas of single users.
pub struct QuotaService {
    pub(super) context: Arc<LibraryContext>,
}

impl QuotaService {
    /// Sets a key's individual quota, or removes that quota if `quota` is `None`. A key with an
    /// individual quota may upload even if `uploads.allow` does not list it. Nothing that the key
    /// has stored is removed.
    pub async fn set_quota(
        self: &Arc<Self>,
        admin: Admin,
        user: UserId,
        quota: Option<ByteCount>,
    ) -> Result<()> {
        let owner = Owner::User(user);
        if quota.is_some() && self.context.policy.is_admin(owner) {
            return Err(Error::Invalid(
                "an admin has no quota; take the key out of `admins` first".into(),
            ));
        }
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.catalog.begin().await?;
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
                tx.commit().await?;
                Ok(this.context.policy.load(&this.context.catalog).await?)
            })
            .await
    }

    /// The bytes that an owner may still store. `None` if the owner has no limit.
    pub async fn quota_left(&self, owner: Owner) -> Result<Option<u64>> {
        let Some(quota) = self.context.policy.quota(owner) else { return Ok(None) };
        Ok(Some(quota.0.saturating_sub(self.context.catalog.used(owner).await?)))
    }

    /// The bytes that count against an owner's quota.
    pub async fn used(&self, owner: Owner) -> Result<u64> {
        Ok(self.context.catalog.used(owner).await?)
    }

    /// The bytes of an owner's quota that unfinished uploads and parts use.
    pub async fn unfinished(&self, owner: Owner) -> Result<u64> {
        Ok(self.context.catalog.reserved(owner).await?
            + self.context.catalog.size_of_parts(owner).await?)
    }

    /// The users who have a quota of their own.
    pub async fn users_with_quota(&self, _: Admin) -> Result<Vec<Owner>> {
        Ok(self.context.catalog.quotas().await?.into_iter().map(|(owner, _)| owner).collect())
    }
}
