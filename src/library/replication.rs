//! The operations that users and admins can perform on the replicas on other servers.

use std::sync::Arc;

use super::{
    admin::Admin,
    error::{Error, Result},
};
use crate::{
    content::Content,
    gate::Readable,
    replica::{ReplicaService, ReplicaStatus},
};

/// Reports where a file's replica is, and starts an audit of all replicas.
pub struct ReplicationControl {
    /// `None` if no replica servers are configured.
    pub(super) replicas: Option<Arc<ReplicaService>>,
}

impl ReplicationControl {
    /// Where the content's shards are. `None` if no replica servers are configured.
    pub async fn status(&self, content: &Readable<Content>) -> Result<Option<ReplicaStatus>> {
        let Some(replicas) = &self.replicas else { return Ok(None) };
        Ok(Some(replicas.status(content.id).await?))
    }

    /// Starts an audit now. Returns false if no replica servers are configured.
    pub async fn start_audit(&self, _: Admin) -> Result<bool> {
        let Some(replicas) = &self.replicas else { return Ok(false) };
        replicas.request_audit().await.map_err(Error::from)?;
        Ok(true)
    }
}
