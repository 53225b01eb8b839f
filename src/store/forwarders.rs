//! Methods of [`Store`] that only call one of its parts.

use std::{
    collections::HashSet,
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use futures_util::Stream;
use tokio::sync::{SemaphorePermit, broadcast};

use super::{Error, Form, Placed, Result, Scratch, Shelves, Spool, Staged, Store, Turn};
use crate::{
    catalog::{News, Progress, Transaction, Upload},
    config::Size,
    content::{Content, ContentId, ImportId, InfoHash, Layout, Timestamp, UploadId, Visibility},
    torrent::Torrent,
};

impl Store {
    pub async fn content(&self, id: ContentId) -> Result<Option<Arc<Content>>> {
        self.lookup().content(id).await
    }

    pub async fn torrent(&self, infohash: InfoHash) -> Result<Option<Arc<Torrent>>> {
        self.lookup().torrent(infohash).await
    }

    pub async fn standing(&self, infohash: InfoHash) -> Result<Option<Visibility>> {
        self.lookup().standing(infohash).await
    }

    pub async fn new_standing(&self, infohash: InfoHash) -> Result<Option<Visibility>> {
        self.lookup().new_standing(infohash).await
    }

    pub fn subscribe(&self) -> broadcast::Receiver<InfoHash> {
        self.lookup().subscribe()
    }

    pub fn revision(&self) -> u64 {
        self.lookup().revision()
    }

    pub fn read(
        &self,
        content: Arc<Content>,
        range: Range<u64>,
    ) -> impl Stream<Item = Result<Bytes>> + use<> {
        self.reader().read(content, range)
    }

    pub async fn read_some(&self, content: &Arc<Content>, range: &Range<u64>) -> Result<Bytes> {
        self.reader().read_some(content, range).await
    }

    pub async fn read_on(&self, content: &Arc<Content>, range: &Range<u64>) -> Result<Bytes> {
        self.reader().read_on(content, range).await
    }

    pub fn take_reads(&self) -> HashSet<ContentId> {
        self.reader().take_reads()
    }

    pub fn put_back_reads(&self, unsaved: &[ContentId]) {
        self.reader().put_back_reads(unsaved)
    }

    pub fn hear(&self, entry: &News) {
        self.invalidator().hear(entry)
    }

    pub async fn free_space(&self) -> Result<u64> {
        self.capacity().free_space().await
    }

    pub async fn room(&self) -> Result<u64> {
        self.capacity().room().await
    }

    pub async fn check_quota(&self, tx: &mut Transaction) -> Result<()> {
        self.capacity().check_quota(tx).await
    }

    pub async fn quota_left(&self) -> Result<Option<(u64, Size)>> {
        self.capacity().quota_left().await
    }

    pub async fn adjust_reserve(&self) {
        self.capacity().adjust_reserve().await
    }

    pub async fn probe_writing(&self) -> Result<()> {
        self.capacity().probe_writing().await
    }

    pub async fn upload_slot(&self) -> Result<SemaphorePermit<'_>> {
        self.stager().upload_slot().await
    }

    pub async fn stage(
        &self,
        body: impl Stream<Item = io::Result<Bytes>>,
        declared: Option<u64>,
        limit: u64,
        form: Form,
    ) -> Result<Staged> {
        self.stager().stage(body, declared, limit, form).await
    }

    pub async fn unstage(&self, staged: Staged, to: PathBuf) -> Result<()> {
        self.stager().unstage(staged, to).await
    }

    pub async fn scratch(&self) -> Result<Scratch> {
        self.stager().scratch().await
    }

    pub async fn passing_spool(&self) -> Result<Arc<Spool>> {
        self.spool_dir().passing_spool().await
    }

    pub async fn new_spool(&self, id: ImportId) -> Result<Arc<Spool>> {
        self.spool_dir().new_spool(id).await
    }

    pub async fn earlier_spool(&self, id: ImportId) -> Option<Arc<Spool>> {
        self.spool_dir().earlier_spool(id).await
    }

    pub async fn spools(&self) -> Result<Vec<ImportId>> {
        self.spool_dir().spools().await
    }

    pub async fn remove_spool(&self, id: ImportId) -> Result<()> {
        self.spool_dir().remove_spool(id).await
    }

    pub async fn place(&self, staged: &mut Staged) -> Result<Placed> {
        self.committer().place(staged).await
    }

    pub async fn change<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        change: impl Future<Output = std::result::Result<T, E>> + Send + 'static,
    ) -> std::result::Result<T, E> {
        self.committer().change(change).await
    }

    pub async fn settle(&self) {
        self.committer().settle().await
    }

    pub async fn commit(
        &self,
        tx: Transaction,
        installed: impl Into<Option<Placed>>,
    ) -> Result<()> {
        self.committer().commit(tx, installed).await
    }

    pub async fn sweep(&self) {
        self.sweeper().sweep().await
    }

    pub async fn find_unknown(&self) -> Result<Vec<String>> {
        self.audit().find_unknown().await
    }

    pub fn unknown_count(&self) -> usize {
        self.audit().unknown_count()
    }

    pub async fn note_leftovers(&self) -> Result<()> {
        self.audit().note_leftovers().await
    }

    pub async fn review_leftovers(&self) -> Result<()> {
        self.audit().review_leftovers().await
    }

    pub async fn is_damaged(&self, content: &Content, index: usize) -> Result<bool> {
        self.integrity().is_damaged(content, index).await
    }

    pub async fn is_lost(&self, id: ContentId) -> Result<bool> {
        self.integrity().is_lost(id).await
    }

    pub async fn probe_reading(&self) -> Result<()> {
        self.integrity().probe_reading().await
    }

    pub fn shelves_of_backup(&self, root: &Path) -> Shelves {
        self.repairer().shelves_of_backup(root)
    }

    pub async fn repair(
        &self,
        id: ContentId,
        damaged: &[usize],
        backup: Option<&Shelves>,
    ) -> Result<bool> {
        self.repairer().repair(id, damaged, backup).await
    }

    pub fn plan_upload(&self, length: u64) -> (Layout, Progress) {
        self.uploads().plan_upload(length)
    }

    pub async fn remove_upload(&self, id: UploadId) {
        self.uploads().remove_upload(id).await
    }

    pub async fn sweep_uploads(&self) -> Result<()> {
        self.uploads().sweep_uploads().await
    }

    pub fn keep_retrying_sweeps(self: Arc<Self>) -> impl Future<Output = ()> {
        Arc::clone(self.sweeper()).keep_retrying_sweeps()
    }

    // `ResumableUploads::append` and `ResumableUploads::stage` replace all of the methods below.

    pub fn has_bucket(&self) -> bool {
        self.uploads().uses_chunks
    }

    pub async fn reopen_upload(&self, lock: &mut Turn, upload: &Upload) -> Result<bool> {
        self.uploads().in_files.reopen(lock, upload).await
    }

    pub async fn append_to_upload<F: Future<Output = Result<()>>>(
        &self,
        lock: &mut Turn,
        upload: &Upload,
        body: impl Stream<Item = io::Result<Bytes>>,
        save: impl Fn(Progress) -> F,
    ) -> Result<()> {
        self.uploads().in_files.write_body(lock, upload, body, save).await
    }

    pub async fn append_in_bucket(
        &self,
        lock: &mut Turn,
        upload: &Upload,
        body: impl Stream<Item = io::Result<Bytes>>,
        expiry: impl Fn(&Progress) -> Timestamp,
    ) -> Result<()> {
        self.uploads().append(lock, upload, body, expiry).await
    }

    pub async fn stage_upload(&self, lock: &mut Turn, upload: &Upload) -> Result<Staged> {
        self.uploads().stage(lock, upload, |_| upload.expires_at).await
    }

    pub async fn stage_from_bucket(&self, upload: &Upload) -> Result<Staged> {
        self.uploads().in_chunks.stage(upload).await
    }
}
