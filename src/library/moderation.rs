//! Abuse reports, and the actions that admins take. Each action is written to the admin log in the
//! same transaction as the action itself.

use std::{collections::HashSet, fmt::Display, sync::Arc, time::Duration};

use super::{
    admin::{Admin, sanitize_text},
    context::LibraryContext,
    error::{Error, Result},
    resumable::ResumableUploads,
};
use crate::{
    catalog::{AbuseReportRecord, TakedownCounts, Transaction},
    content::{ContentId, FileOrTorrentHash, Owner, Timestamp, UserId},
};

const MAX_OPEN_REPORTS: u64 = 100_000;
/// The most open reports that are stored about the same content.
const MAX_REPORTS_PER_CONTENT: usize = 50;
/// How long a closed report is kept.
const CLOSED_REPORT_RETENTION: Duration = Duration::from_secs(90 * 86_400);
/// The most holds that one transaction ends, so that a large removal does not keep uploads waiting.
const REMOVAL_BATCH_SIZE: usize = 100;

/// Takes down some content, and returns the hashes of all content that was removed. A video's
/// conversions are taken down too, because they show the same video and other users may hold them.
/// A poster is not taken down, because it may also be the poster of another video.
async fn remove_content(
    tx: &mut Transaction,
    id: ContentId,
    removed: &mut TakedownCounts,
) -> Result<Vec<ContentId>> {
    let mut copies = vec![id];
    for rendition in tx.playable_renditions(id).await? {
        copies.extend((tx.sources_of(rendition.id).await?.len() == 1).then_some(rendition.id));
    }
    for &copy in &copies {
        tx.take_down_content(copy, removed).await?;
    }
    if tx.has_content(id).await? {
        let why = "this is part of the gateway's own feed; take down the file that it announces";
        return Err(Error::Invalid(why.into()));
    }
    Ok(copies)
}

async fn no_longer_stored(tx: &mut Transaction, ids: HashSet<ContentId>) -> Result<Vec<ContentId>> {
    let mut gone = Vec::new();
    for id in ids {
        gone.extend((!tx.has_content(id).await?).then_some(id));
    }
    Ok(gone)
}

/// Takes users' reports, and carries out admins' takedowns, bans and job controls.
pub struct ModerationService {
    pub(super) context: Arc<LibraryContext>,
    pub(super) resumable: Arc<ResumableUploads>,
}

impl ModerationService {
    /// Records an abuse report. Each entry of `blobs` is a hash and the kind of complaint about it.
    /// A report of a rendition that has a single source is recorded against that source.
    pub async fn report(
        &self,
        reporter: Owner,
        blobs: &[(ContentId, &str)],
        text: &str,
    ) -> Result<()> {
        self.context.policy.check_not_banned(reporter)?;
        if self.context.catalog.count_open_reports().await? >= MAX_OPEN_REPORTS {
            return Err(Error::TooManyReports);
        }
        let mut tx = self.context.catalog.begin().await?;
        let mut is_known = false;
        for &(id, kind) in blobs {
            if !tx.has_content(id).await? {
                is_known |= tx.is_blocked(FileOrTorrentHash::Content(id)).await?;
                continue;
            }
            is_known = true;
            let sources = Some(tx.sources_of(id).await?).filter(|sources| sources.len() == 1);
            let sha256 = sources.map_or(id, |sources| sources[0]);
            let kind = sanitize_text(&kind[..kind.floor_char_boundary(32)]);
            let report = AbuseReportRecord {
                id: 0,
                sha256,
                name: None,
                reporter,
                kind,
                text: sanitize_text(text),
                created: Timestamp::now(),
            };
            tx.add_report(&report, MAX_REPORTS_PER_CONTENT).await?;
        }
        if is_known {
            Ok(tx.commit().await?)
        } else {
            Err(Error::Unknown("none of these blobs is stored here"))
        }
    }

    pub async fn dismiss_reports(&self, admin: Admin, id: ContentId) -> Result<()> {
        let mut tx = self.context.catalog.begin().await?;
        if !tx.close_reports(id, Timestamp::now()).await? {
            return Err(Error::Unknown("there is no open report of this"));
        }
        admin.log(&mut tx, "dismiss", id, "").await?;
        Ok(tx.commit().await?)
    }

    pub async fn expire_reports(&self, now: Timestamp) -> Result<()> {
        let mut tx = self.context.begin_removal().await?;
        tx.forget_reports(now.minus(CLOSED_REPORT_RETENTION)).await?;
        Ok(tx.commit().await?)
    }

    /// Removes content or a torrent for all owners, and returns the hash that was blocked. If the
    /// target is the torrent of a single file, the file's content is taken down and returned. If
    /// the target is a folder, the folder's files that have other holds stay.
    pub async fn take_down(
        self: &Arc<Self>,
        admin: Admin,
        target: FileOrTorrentHash,
        reason: String,
    ) -> Result<(FileOrTorrentHash, TakedownCounts)> {
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.begin_removal().await?;
                let mut removed = TakedownCounts::default();
                let torrent = match target {
                    FileOrTorrentHash::Torrent(infohash) => {
                        this.context.store.lookup().torrent(infohash).await?
                    }
                    FileOrTorrentHash::Content(_) => None,
                };
                let files = torrent.as_ref().map_or(&[][..], |torrent| torrent.files());
                let mut blocked = vec![target];
                let target = match &torrent {
                    Some(torrent) if !torrent.summary.is_folder => {
                        FileOrTorrentHash::Content(files[0].content)
                    }
                    _ => target,
                };
                let gone = match target {
                    FileOrTorrentHash::Content(id) => {
                        remove_content(&mut tx, id, &mut removed).await?
                    }
                    FileOrTorrentHash::Torrent(infohash) => {
                        tx.remove_collections(infohash, &mut removed).await?;
                        let files = files.iter().filter(|file| file.size > 0);
                        no_longer_stored(&mut tx, files.map(|file| file.content).collect()).await?
                    }
                };
                blocked.extend(gone.into_iter().map(FileOrTorrentHash::Content));
                let reason = sanitize_text(&reason);
                for blocked in blocked {
                    tx.block(blocked, target, &reason, Timestamp::now()).await?;
                }
                admin.log(&mut tx, "takedown", target, &reason).await?;
                tx.commit().await?;
                Ok((target, removed))
            })
            .await
    }

    /// Allows a target to be uploaded again, together with everything that the same takedown
    /// blocked.
    pub async fn unblock(&self, admin: Admin, target: FileOrTorrentHash) -> Result<()> {
        let mut tx = self.context.catalog.begin().await?;
        if !tx.unblock(target).await? {
            return Err(Error::Unknown("this hash is not blocked"));
        }
        admin.log(&mut tx, "unblock", target, "").await?;
        Ok(tx.commit().await?)
    }

    /// Bans a key, which may then no longer upload, publish or report. Returns the number of the
    /// key's files and collections that were removed.
    pub async fn ban(
        self: &Arc<Self>,
        admin: Admin,
        user: UserId,
        reason: String,
        remove_files: bool,
    ) -> Result<usize> {
        let owner = Owner::User(user);
        if self.context.policy.is_admin(owner) {
            return Err(Error::Invalid(
                "an admin cannot be banned; take the key out of `admins` first".into(),
            ));
        }
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.begin_removal().await?;
                tx.set_ban(owner, Some(&sanitize_text(&reason))).await?;
                tx.close_reports_by(owner, Timestamp::now()).await?;
                admin
                    .log(
                        &mut tx,
                        if remove_files { "ban and remove" } else { "ban" },
                        owner,
                        &reason,
                    )
                    .await?;
                tx.commit().await?;
                this.context.policy.load(&this.context.catalog).await?;
                this.resumable.clear_unfinished(owner).await?;
                if remove_files { this.remove_all_of(owner).await } else { Ok(0) }
            })
            .await
    }

    async fn remove_all_of(&self, owner: Owner) -> Result<usize> {
        let mut count = 0;
        loop {
            let mut tx = self.context.begin_removal().await?;
            let targets = self.context.catalog.items_owned_by(owner, REMOVAL_BATCH_SIZE).await?;
            if targets.is_empty() {
                return Ok(count);
            }
            for target in targets {
                count += usize::from(tx.remove_owned_item(owner, target).await?);
            }
            tx.commit().await?;
        }
    }

    pub async fn unban(self: &Arc<Self>, admin: Admin, user: UserId) -> Result<()> {
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.catalog.begin().await?;
                if !tx.set_ban(Owner::User(user), None).await? {
                    return Err(Error::Unknown("this key is not banned"));
                }
                admin.log(&mut tx, "unban", Owner::User(user), "").await?;
                tx.commit().await?;
                Ok(this.context.policy.load(&this.context.catalog).await?)
            })
            .await
    }

    pub async fn retry_job(&self, admin: Admin, kind: &str, subject: &[u8]) -> Result<()> {
        let mut tx = self.context.catalog.begin().await?;
        if self
            .context
            .catalog
            .encoded_job_status(kind, subject)
            .await?
            .is_none_or(|job| job.state != "failed")
        {
            return Err(Error::Unknown("there is no such failed job"));
        }
        tx.forget_failed_sizes().await?;
        tx.enqueue_encoded(kind, subject, 0, Timestamp::now()).await?;
        admin.log(&mut tx, "retry job", hex::encode(subject), kind).await?;
        Ok(tx.commit().await?)
    }

    /// Stops a job. The job stays in the queue as failed, so that the owner of its file can see the
    /// reason and retry.
    pub async fn stop_job(&self, admin: Admin, kind: &str, subject: &[u8]) -> Result<()> {
        let mut tx = self.context.catalog.begin().await?;
        if !tx.fail_job(kind, subject, "an admin stopped it").await? {
            return Err(Error::Unknown("there is no such job under way"));
        }
        admin.log(&mut tx, "stop job", hex::encode(subject), kind).await?;
        Ok(tx.commit().await?)
    }

    /// Writes an entry to the admin log, for an action that has no transaction of its own.
    pub async fn log_action(
        &self,
        admin: Admin,
        action: &str,
        subject: impl Display,
    ) -> Result<()> {
        let mut tx = self.context.begin_removal().await?;
        admin.log(&mut tx, action, subject, "").await?;
        Ok(tx.commit().await?)
    }
}
