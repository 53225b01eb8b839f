//! Importing a torrent. A whole one keeps its info dictionary. Some of its files cannot be seeded
//! under its infohash, so they become a file or a collection like any other.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{
    attempt::{FETCHING, Run},
    selection::choose,
};
use crate::{
    api::FileSelector,
    content::{Content, InfoHash, RelativePath, TargetHash, Visibility},
    fetch::torrent::{PieceTracker, TorrentDownload},
    library::{
        admission::{AdmittedUpload, UploadRequest},
        collections::Entry,
        error::{Error, Result},
        hold_recorder::{Draft, Ending},
        options::IfHeld,
    },
    torrent::{InfoDict, Magnet, Metainfo, Torrent},
};

const STORED_AT_ONCE: usize = 8;
/// Of the bytes that only share a piece with a selected file. More must fit the quota too.
const UNCOUNTED: u64 = 1_000_000_000;

impl Run<'_> {
    pub async fn magnet(&mut self, magnet: Magnet, known: Option<Metainfo>) -> Result<()> {
        let Magnet { infohash, sources: mut leads, only, .. } = magnet;
        self.check_not_blocked(infohash).await?;
        let held = self.imports.backend.gate.open(self.import.owner.into(), infohash).await?;
        let held = held.map(|held| Metainfo::of_info(&held.info).map_err(Error::Invalid));
        let mut visit = None;
        let mut metainfo = match known.map(Ok).or(held) {
            Some(known) => known?,
            None => {
                let started = self.imports.fetcher.start_torrent_download(
                    infohash,
                    leads.clone(),
                    self.look_up(),
                    None,
                );
                visit.insert(started).metainfo().await?
            }
        };
        self.remember(&metainfo).await?;
        leads.extend(metainfo.sources);
        metainfo.sources = leads;
        let indexes = metainfo.info.files.iter().map(|file| file.index);
        let picks = indexes.filter(|index| only.iter().any(|range| range.contains(index)));
        let picks = (!only.is_empty()).then(|| picks.map(FileSelector::Index).collect());
        self.with_metainfo(metainfo, picks, visit).await
    }

    pub async fn torrent(&mut self, metainfo: Metainfo) -> Result<()> {
        self.check_not_blocked(metainfo.info.infohash).await?;
        self.with_metainfo(metainfo, None, None).await
    }

    async fn check_not_blocked(&self, infohash: InfoHash) -> Result<()> {
        let target = TargetHash::Torrent(infohash);
        if self.imports.backend.catalog.is_blocked(target).await? {
            Err(Error::Blocked(target))
        } else {
            Ok(())
        }
    }

    pub async fn remember(&mut self, metainfo: &Metainfo) -> Result<()> {
        self.import.title = Some(metainfo.info.name.clone());
        let mut tx = self.imports.backend.catalog.begin().await?;
        tx.update_import(&self.import).await?;
        tx.put_import_metainfo(self.import.id, &metainfo.bytes).await?;
        Ok(tx.commit().await?)
    }

    /// The import's own selection comes before the source's `picks`.
    async fn with_metainfo(
        &mut self,
        metainfo: Metainfo,
        picks: Option<Vec<FileSelector>>,
        visit: Option<TorrentDownload>,
    ) -> Result<()> {
        let (info, imports) = (Arc::new(metainfo.info), self.imports);
        RelativePath::all_folders(info.files.iter().map(|file| &file.path))
            .map_err(Error::Invalid)?;
        let selection =
            self.import.selection.as_deref().map(serde_json::from_str::<Vec<FileSelector>>);
        let selection = selection.transpose().map_err(|error| Error::Invalid(error.to_string()))?;
        let chosen = match selection.or(picks) {
            Some(picks) => choose(&info, &picks)?,
            None => (0..info.files.len()).collect(),
        };
        if chosen.is_empty() {
            return Ok(());
        }
        let size: u64 = chosen.iter().map(|&file| info.files[file].size).sum();
        let counted = size.max(info.needed_for(&chosen).saturating_sub(UNCOUNTED));
        self.admit(UploadRequest { size: Some(counted), ..UploadRequest::default() }).await?;

        let mut contents = Vec::new();
        if let Some(held) =
            imports.backend.gate.open(self.import.owner.into(), info.infohash).await?
        {
            for &file in &chosen {
                contents.push(Arc::clone(held.open_file(file).await?.metadata()));
            }
        } else {
            let look_up = self.look_up().filter(|_| !info.is_private);
            let visit = visit.unwrap_or_else(|| {
                imports.fetcher.start_torrent_download(
                    info.infohash,
                    metainfo.sources,
                    look_up,
                    None,
                )
            });
            contents = self.fetch(visit, &info, &chosen, size).await?;
        }
        self.keep(&info, &chosen, &contents).await
    }

    async fn fetch(
        &self,
        mut visit: TorrentDownload,
        info: &Arc<InfoDict>,
        chosen: &[usize],
        size: u64,
    ) -> Result<Vec<Arc<Content>>> {
        let (store, id) = (&self.imports.backend.store, self.import.id);
        let earlier = store.spool_dir().existing_spool(id).await;
        let spool = match earlier.clone() {
            Some(spool) => spool,
            None => store.spool_dir().new_spool(id).await?,
        };
        let board = PieceTracker::new(Arc::clone(info), Some(chosen), spool.clone());
        // Padding takes no room, but it has to be hashed.
        let max_size = self.imports.backend.policy.uploads().max_size;
        if board.progress()?.total > max_size.0.saturating_add(UNCOUNTED) {
            return Err(Error::TooLarge(max_size));
        }
        if earlier.is_some() {
            board.recheck_existing(|_| {}).await?;
        }
        visit.start(board);
        let fetched = visit.finish(|now| {
            self.attempt
                .report_progress(FETCHING * (1.0 - now.left as f64 / now.total.max(1) as f64))
        });
        let fetched = fetched.await;
        visit.stop().await;
        fetched?;

        let (spool, stored) = (&spool, &AtomicU64::default());
        let storing = stream::iter(chosen.to_vec()).map(|file| async move {
            let offer = UploadRequest {
                name: Some(info.files[file].path.name()),
                ..UploadRequest::default()
            };
            let content = self.store(spool, info.extents.file_range(file), offer).await?;
            let done = stored.fetch_add(content.size, Relaxed) + content.size;
            self.attempt
                .report_progress(FETCHING + (1.0 - FETCHING) * done as f64 / size.max(1) as f64);
            Result::Ok(content)
        });
        storing.buffered(STORED_AT_ONCE).try_collect().await
    }

    async fn keep(
        &self,
        info: &InfoDict,
        chosen: &[usize],
        contents: &[Arc<Content>],
    ) -> Result<()> {
        let (imports, import, owner) = (self.imports, self.import.clone(), self.import.owner);
        let visibility =
            if info.is_private { Some(Visibility::Unlisted) } else { self.import.visibility };
        let ids: Vec<_> = contents.iter().map(|content| content.id).collect();
        let whole = (chosen.len() == info.files.len()).then(|| Torrent::imported(info, &ids));
        let paths: Vec<_> = chosen.iter().map(|&file| info.files[file].path.clone()).collect();
        let draft = Draft {
            owner,
            name: info.name.clone(),
            visibility,
            if_held: IfHeld::Keep,
            ending: Some(Ending::Import(import.clone().into())),
        };
        contents.iter().try_for_each(|content| {
            imports.backend.policy.check_type(owner, &content.media_type)
        })?;
        match (whole, contents) {
            (Some(torrent), _) if info.is_folder => {
                imports.collections.keep_collection(draft, torrent, paths).await.map(drop)
            }
            (torrent, [content]) => {
                let offer = UploadRequest {
                    name: Some(paths[0].name()),
                    visibility,
                    ..UploadRequest::default()
                };
                let content = self.open_stored(content.id).await?;
                imports
                    .uploads
                    .adopt(AdmittedUpload::earlier(offer, owner), &content, torrent, Some(import))
                    .await
                    .map(drop)
            }
            _ => {
                let files = paths.into_iter().zip(ids).map(|(path, sha256)| Entry { path, sha256 });
                imports.collections.collect_files(draft, files.collect()).await.map(drop)
            }
        }
    }
}
