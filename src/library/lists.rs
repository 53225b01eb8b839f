//! Paged lists from the catalog. Each list checks that its caller may see the rows that it selects.

use std::sync::Arc;

use super::{
    admin::Admin,
    context::LibraryContext,
    error::{Error, Result},
};
use crate::{
    catalog::{
        AbuseReportRecord, Account, AdminLogRecord, AnnouncementSubject, BlockedHashRecord,
        Collection, FileRecord, ListPageRequest, ListScope, PageCursor, QueuedJob,
    },
    content::{ContentId, EventId, FileOrTorrentHash, Owner, Visibility},
    gate::Caller,
};

/// The most collections that an admin is shown as the holders of one hash.
const MAX_HOLDING_COLLECTIONS: usize = 100;

/// The paged lists of files, collections and announcements, and the lists that only admins see.
pub struct ListService {
    pub(super) context: Arc<LibraryContext>,
}

impl ListService {
    pub async fn files(
        &self,
        caller: Caller,
        page: &ListPageRequest,
    ) -> Result<Vec<(PageCursor, FileRecord)>> {
        self.check_scope(caller, page.scope)?;
        Ok(self.context.catalog.files(page).await?)
    }

    pub async fn collections(
        &self,
        caller: Caller,
        page: &ListPageRequest,
    ) -> Result<Vec<(PageCursor, Collection)>> {
        self.check_scope(caller, page.scope)?;
        Ok(self.context.catalog.collections(page).await?)
    }

    /// Anyone may list what is public. Unlisted rows are listed only for their owner and for
    /// admins.
    fn check_scope(&self, caller: Caller, scope: ListScope) -> Result<()> {
        let is_admin = || caller.owner().is_some_and(|owner| self.context.policy.is_admin(owner));
        let is_allowed = match scope {
            ListScope::Public | ListScope::PublishedBy(_) => true,
            ListScope::OwnedBy(owner) => caller.owner() == Some(owner) || is_admin(),
            ListScope::All | ListScope::Anonymous => is_admin(),
        };
        if is_allowed { Ok(()) } else { Err(Error::Unknown("there is no such list")) }
    }

    /// The position of a file in its owner's list, if the file is public or is the caller's own.
    pub async fn position_of_file(
        &self,
        caller: Caller,
        owner: Owner,
        id: ContentId,
    ) -> Result<Option<PageCursor>> {
        let found = self.context.catalog.position_of_file(owner, id).await?;
        let is_own = caller.owner() == Some(owner);
        let visible = found.filter(|&(_, visibility)| is_own || visibility == Visibility::Public);
        Ok(visible.map(|(position, _)| position))
    }

    /// The items that followed keys have announced, each as JSON.
    pub async fn discovered(&self, page: &ListPageRequest) -> Result<Vec<(PageCursor, (String,))>> {
        Ok(self.context.catalog.discovered(page).await?)
    }

    /// The kind and id of each Nostr event that announces an owner's public file or collection.
    pub async fn announcements(
        &self,
        subject: AnnouncementSubject,
        owner: Owner,
    ) -> Result<Vec<(u16, EventId)>> {
        Ok(self.context.catalog.announcements(subject, owner).await?)
    }

    /// Every owner's files and collections that hold some content or a torrent.
    pub async fn holders(
        &self,
        _: Admin,
        target: FileOrTorrentHash,
    ) -> Result<(Vec<FileRecord>, Vec<Collection>)> {
        let catalog = &self.context.catalog;
        let files = catalog.files_of(target).await?;
        Ok((files, catalog.collections_of(target, MAX_HOLDING_COLLECTIONS).await?))
    }

    pub async fn open_reports(
        &self,
        _: Admin,
        page: &ListPageRequest,
    ) -> Result<Vec<(PageCursor, AbuseReportRecord)>> {
        Ok(self.context.catalog.open_reports(page).await?)
    }

    /// The hashes that admins have taken down.
    pub async fn blocks(
        &self,
        _: Admin,
        page: &ListPageRequest,
    ) -> Result<Vec<(PageCursor, BlockedHashRecord)>> {
        Ok(self.context.catalog.blocks(page).await?)
    }

    pub async fn admin_log(
        &self,
        _: Admin,
        page: &ListPageRequest,
    ) -> Result<Vec<(PageCursor, AdminLogRecord)>> {
        Ok(self.context.catalog.admin_log(page).await?)
    }

    /// The accounts with the bytes that each uses, or just the account of the owner `only`.
    pub async fn accounts(
        &self,
        _: Admin,
        only: Option<Owner>,
        skip: usize,
        limit: usize,
    ) -> Result<Vec<Account>> {
        Ok(self.context.catalog.accounts(only, skip, limit).await?)
    }

    pub async fn jobs(&self, _: Admin, skip: usize, limit: usize) -> Result<Vec<QueuedJob>> {
        Ok(self.context.catalog.jobs(skip, limit).await?)
    }
}
