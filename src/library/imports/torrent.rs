//! Imports a torrent. If all files are selected, the import keeps the torrent's info dictionary,
//! and so its infohash. A subset of the files cannot be seeded under that infohash, so a subset
//! becomes an ordinary file or collection with a new torrent.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{
    attempt::{DOWNLOAD_PROGRESS_SHARE, ImportAttempt},
    selection::choose,
};
use crate::{
    api::{CollectionRequestFile, FileSelector, IfAlreadyOwned},
    content::{Content, FileOrTorrentHash, InfoHash, RelativePath, Visibility},
    fetch::torrent::{PieceTracker, TorrentDownload},
    library::{
        admission::{AdmittedUpload, UploadRequest},
        error::{Error, Result},
        ownership::{CollectionDraft, CollectionSource},
    },
    torrent::{InfoDict, Magnet, Metainfo, Torrent},
};

/// How many of a torrent's files are stored concurrently.
const MAX_CONCURRENT_STORES: usize = 8;
/// Pieces are downloaded whole, so an import also downloads bytes that only share a piece with a
/// selected file. Up to this many such bytes are free, and any more must fit in the quota. A
/// download may also exceed the upload size limit by this many bytes.
const FREE_OVERHEAD_BYTES: u64 = 1_000_000_000;

impl ImportAttempt<'_> {
    pub async fn import_magnet(
        &mut self,
        magnet: Magnet,
        known_metainfo: Option<Metainfo>,
    ) -> Result<()> {
        let Magnet { infohash, mut sources, only, .. } = magnet;
        self.check_not_blocked(infohash).await?;
        let stored_torrent =
            self.imports.context.gate.open(self.import.owner.into(), infohash).await?;
        let stored_torrent =
            stored_torrent.map(|torrent| Metainfo::of_info(&torrent.info).map_err(Error::Invalid));
        let mut download = None;
        let mut metainfo = match known_metainfo.map(Ok).or(stored_torrent) {
            Some(known_metainfo) => known_metainfo?,
            None => {
                let started = self.imports.fetcher.start_torrent_download(
                    infohash,
                    sources.clone(),
                    self.peer_lookup(),
                    None,
                );
                download.insert(started).metainfo().await?
            }
        };
        self.save_metainfo(&metainfo).await?;
        sources.extend(metainfo.sources);
        metainfo.sources = sources;
        let indexes = metainfo.info.files.iter().map(|file| file.index);
        let selectors = indexes.filter(|index| only.iter().any(|range| range.contains(index)));
        let selectors = (!only.is_empty()).then(|| selectors.map(FileSelector::Index).collect());
        self.with_metainfo(metainfo, selectors, download).await
    }

    pub async fn import_torrent(&mut self, metainfo: Metainfo) -> Result<()> {
        self.check_not_blocked(metainfo.info.infohash).await?;
        self.with_metainfo(metainfo, None, None).await
    }

    async fn check_not_blocked(&self, infohash: InfoHash) -> Result<()> {
        let target = FileOrTorrentHash::Torrent(infohash);
        if self.imports.context.catalog.is_blocked(target).await? {
            Err(Error::Blocked(target))
        } else {
            Ok(())
        }
    }

    /// Saves the torrent's name and metainfo with the import.
    pub async fn save_metainfo(&mut self, metainfo: &Metainfo) -> Result<()> {
        self.import.title = Some(metainfo.info.name.clone());
        let mut tx = self.imports.context.catalog.begin().await?;
        tx.update_import(&self.import).await?;
        tx.put_import_metainfo(self.import.id, &metainfo.bytes).await?;
        Ok(tx.commit().await?)
    }

    /// Downloads and stores the selected files. `selectors` is the selection in the magnet link,
    /// which applies only if the import has no selection of its own.
    async fn with_metainfo(
        &mut self,
        metainfo: Metainfo,
        selectors: Option<Vec<FileSelector>>,
        download: Option<TorrentDownload>,
    ) -> Result<()> {
        let info = Arc::new(metainfo.info);
        let imports = self.imports;
        RelativePath::all_folders(info.files.iter().map(|file| &file.path))
            .map_err(Error::Invalid)?;
        let selection =
            self.import.selection.as_deref().map(serde_json::from_str::<Vec<FileSelector>>);
        let selection = selection.transpose().map_err(|error| Error::Invalid(error.to_string()))?;
        let chosen = match selection.or(selectors) {
            Some(selectors) => choose(&info, &selectors)?,
            None => (0..info.files.len()).collect(),
        };
        if chosen.is_empty() {
            return Ok(());
        }
        let size: u64 = chosen.iter().map(|&file| info.files[file].size).sum();
        let counted = size.max(info.needed_for(&chosen).saturating_sub(FREE_OVERHEAD_BYTES));
        self.admit(UploadRequest { size: Some(counted), ..UploadRequest::default() }).await?;

        let mut contents = Vec::new();
        if let Some(stored_torrent) =
            imports.context.gate.open(self.import.owner.into(), info.infohash).await?
        {
            for &file in &chosen {
                contents.push(Arc::clone(stored_torrent.open_file(file).await?.metadata()));
            }
        } else {
            let peer_lookup = self.peer_lookup().filter(|_| !info.is_private);
            let download = download.unwrap_or_else(|| {
                imports.fetcher.start_torrent_download(
                    info.infohash,
                    metainfo.sources,
                    peer_lookup,
                    None,
                )
            });
            contents = self.fetch(download, &info, &chosen, size).await?;
        }
        self.create_result(&info, &chosen, &contents).await
    }

    /// Downloads the chosen files into the import's spool file, and stores each file as a part.
    async fn fetch(
        &self,
        mut download: TorrentDownload,
        info: &Arc<InfoDict>,
        chosen: &[usize],
        size: u64,
    ) -> Result<Vec<Arc<Content>>> {
        let store = &self.imports.context.store;
        let id = self.import.id;
        let earlier = store.spool_dir().existing_spool(id).await;
        let spool = match earlier.clone() {
            Some(spool) => spool,
            None => store.spool_dir().new_spool(id).await?,
        };
        let tracker = PieceTracker::new(Arc::clone(info), Some(chosen), spool.clone());
        // Pad files take no disk space, but they have to be hashed, so they count towards the size
        // limit.
        let max_size = self.imports.context.policy.uploads().max_size;
        if tracker.progress()?.total > max_size.0.saturating_add(FREE_OVERHEAD_BYTES) {
            return Err(Error::TooLarge(max_size));
        }
        if earlier.is_some() {
            tracker.recheck_existing(|_| {}).await?;
        }
        download.start(tracker);
        let fetched = download.finish(|status| {
            self.attempt.report_progress(
                DOWNLOAD_PROGRESS_SHARE * (1.0 - status.left as f64 / status.total.max(1) as f64),
            )
        });
        let fetched = fetched.await;
        download.stop().await;
        fetched?;

        let spool = &spool;
        let stored = &AtomicU64::default();
        let storing = stream::iter(chosen.to_vec()).map(|file| async move {
            let request = UploadRequest {
                name: Some(info.files[file].path.name()),
                ..UploadRequest::default()
            };
            let content = self.store_part(spool, info.extents.file_range(file), request).await?;
            let done = stored.fetch_add(content.size, Relaxed) + content.size;
            self.attempt.report_progress(
                DOWNLOAD_PROGRESS_SHARE
                    + (1.0 - DOWNLOAD_PROGRESS_SHARE) * done as f64 / size.max(1) as f64,
            );
            Result::Ok(content)
        });
        storing.buffered(MAX_CONCURRENT_STORES).try_collect().await
    }

    /// Creates the owner's file or collection from the stored contents, and finishes the import.
    async fn create_result(
        &self,
        info: &InfoDict,
        chosen: &[usize],
        contents: &[Arc<Content>],
    ) -> Result<()> {
        let imports = self.imports;
        let import = self.import.clone();
        let owner = self.import.owner;
        let visibility =
            if info.is_private { Some(Visibility::Unlisted) } else { self.import.visibility };
        let ids: Vec<_> = contents.iter().map(|content| content.id).collect();
        let original_torrent =
            (chosen.len() == info.files.len()).then(|| Torrent::imported(info, &ids));
        let paths: Vec<_> = chosen.iter().map(|&file| info.files[file].path.clone()).collect();
        let draft = CollectionDraft {
            owner,
            name: info.name.clone(),
            visibility,
            if_held: IfAlreadyOwned::Keep,
            file_source: Some(CollectionSource::Import(import.clone().into())),
        };
        contents.iter().try_for_each(|content| {
            imports.context.policy.check_type(owner, &content.media_type)
        })?;
        match (original_torrent, contents) {
            (Some(torrent), _) if info.is_folder => {
                imports.collections.commit_collection(draft, torrent, paths).await.map(drop)
            }
            (torrent, [content]) => {
                let request = UploadRequest {
                    name: Some(paths[0].name()),
                    visibility,
                    ..UploadRequest::default()
                };
                let content = self.open_stored(content.id).await?;
                imports
                    .uploads
                    .add_file_of_stored(
                        AdmittedUpload::already_checked(request, owner),
                        &content,
                        torrent,
                        Some(import),
                    )
                    .await
                    .map(drop)
            }
            _ => {
                let files = paths
                    .into_iter()
                    .zip(ids)
                    .map(|(path, sha256)| CollectionRequestFile { path, sha256 });
                imports.collections.create_from_files(draft, files.collect()).await.map(drop)
            }
        }
    }
}
