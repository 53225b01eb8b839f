//! Folders. The files arrive one by one as parts; then a list of paths makes them a collection.

use std::{collections::HashSet, io, pin::pin, sync::Arc};

use futures_util::TryStreamExt;

use super::{
    Added, Admin, Error, Library, Result,
    files::{check_may_publish, put_torrent},
    imports,
    resumable::release_folder,
};
use crate::{
    catalog::{Collection, Import},
    content::{
        Content, ContentId, FileName, InfoHash, Owner, RelativePath, Sha1Pieces, Target, Timestamp,
        Visibility, portable,
    },
    store,
    torrent::{MAX_FILES, Torrent, TorrentFile, folder_piece_length},
};

/// libtorrent opens no larger .torrent by default.
const MAX_INFO_BYTES: usize = 9_900_000;

#[derive(serde::Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCollection {
    name: FileName,
    visibility: Option<Visibility>,
    files: Vec<Entry>,
    /// The word that its resumable uploads were made under.
    folder: Option<FileName>,
}

#[derive(serde::Deserialize, utoipa::ToSchema)]
pub(super) struct Entry {
    pub path: RelativePath,
    pub sha256: ContentId,
}

/// What a collection's files came by, which ends as it is made.
pub(super) enum Ending {
    Uploads(Owner, FileName),
    Import(Box<Import>),
}

/// A file of a collection, with its path both as given and as the torrent has it.
struct Member {
    path: RelativePath,
    portable: String,
    content: Arc<Content>,
}

impl Library {
    pub async fn collect(
        self: &Arc<Self>,
        caller: Owner,
        new: NewCollection,
    ) -> Result<Added<Collection>> {
        let NewCollection { name, visibility, files, folder } = new;
        let ending = folder.map(|folder| Ending::Uploads(caller, folder));
        self.collect_files(caller, name, visibility, files, ending).await
    }

    pub(super) async fn collect_files(
        self: &Arc<Self>,
        caller: Owner,
        name: FileName,
        visibility: Option<Visibility>,
        files: Vec<Entry>,
        ending: Option<Ending>,
    ) -> Result<Added<Collection>> {
        self.policy.check_uploader(caller)?;
        let owner = caller.of_named(Some(&name), self.visibility(visibility));
        let members = self.members(files).await?;
        members
            .iter()
            .try_for_each(|member| self.policy.check_type(caller, &member.content.media_type))?;
        let size = members.iter().map(|member| member.content.size).sum();
        if size == 0 {
            return Err(Error::Invalid(
                "a collection needs a file that is not empty, to have a torrent".into(),
            ));
        }
        // Before the reading, which a list that names one large file many times could make endless.
        self.policy.check_quota(owner, 0, size)?;
        let torrent = self.torrent_of(&name, &members, size).await?;
        if torrent.info.len() > MAX_INFO_BYTES {
            return Err(Error::Invalid(
                "this folder's torrent would be over 9.9 MB; split the folder".into(),
            ));
        }
        let paths = members.into_iter().map(|member| member.path).collect();
        self.keep_collection(owner, name, visibility, torrent, paths, ending).await
    }

    /// `paths` are in the order of the torrent's files.
    pub(super) async fn keep_collection(
        self: &Arc<Self>,
        owner: Owner,
        name: FileName,
        visibility: Option<Visibility>,
        torrent: Torrent,
        paths: Vec<RelativePath>,
        ending: Option<Ending>,
    ) -> Result<Added<Collection>> {
        let collection = Collection {
            owner,
            name,
            visibility: self.visibility(visibility),
            file_count: paths.len() as u64,
            uploaded_at: Timestamp::now(),
            torrent: torrent.summary.clone(),
        };
        self.change(|library| async move {
            library.record_collection(collection, visibility, &torrent, paths, ending).await
        })
        .await
    }

    /// In the order of the torrent: by the bytes of the portable path, as mktorrent has it.
    async fn members(&self, mut files: Vec<Entry>) -> Result<Vec<Member>> {
        if files.len() > MAX_FILES {
            return Err(Error::Invalid(format!(
                "a collection has at most {MAX_FILES} files, not {}",
                files.len()
            )));
        }
        files.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        check_distinct(&files)?;
        let portable = portable::paths(files.iter().map(|file| &file.path));
        let mut members = Vec::with_capacity(files.len());
        for (Entry { path, sha256 }, portable) in files.into_iter().zip(portable) {
            let content = self.store.content(sha256).await?.ok_or(Error::MissingContent(sha256))?;
            members.push(Member { path, portable, content });
        }
        members.sort_unstable_by(|a, b| a.portable.cmp(&b.portable));
        Ok(members)
    }

    async fn torrent_of(&self, name: &FileName, members: &[Member], size: u64) -> Result<Torrent> {
        // WebTorrent cannot use the web seed of a folder that has one file.
        if let [Member { portable, content, .. }] = members {
            let sha1 = self.catalog.sha1_pieces(content.id).await?;
            if sha1.is_empty() {
                return Err(Error::MissingContent(content.id));
            }
            let name = portable.rsplit('/').next().unwrap_or_default();
            return Ok(Torrent::single(name.to_owned(), content.id, size, &sha1));
        }
        // Pieces run across the files' borders, so the files' own piece hashes are of no use.
        let piece_length = folder_piece_length(size);
        let mut hasher = Sha1Pieces::new(piece_length);
        let mut files = Vec::with_capacity(members.len());
        for Member { portable, content, .. } in members {
            let mut parts = pin!(self.store.read(Arc::clone(content), 0..content.size));
            while let Some(bytes) = parts.try_next().await? {
                let hashing = tokio::task::spawn_blocking(move || {
                    hasher.update(&bytes);
                    hasher
                });
                hasher =
                    hashing.await.map_err(|panic| store::Error::from(io::Error::from(panic)))?;
            }
            files.push(TorrentFile {
                path: portable.clone(),
                content: content.id,
                size: content.size,
            });
        }
        Ok(Torrent::folder(
            portable::folder_name(name.as_str()),
            piece_length,
            files,
            &hasher.finish(),
        ))
    }

    async fn record_collection(
        &self,
        collection: Collection,
        mut chosen: Option<Visibility>,
        torrent: &Torrent,
        paths: Vec<RelativePath>,
        ending: Option<Ending>,
    ) -> Result<Added<Collection>> {
        let owner = collection.owner;
        let contents: HashSet<ContentId> =
            torrent.files().iter().map(|file| file.content).collect();
        let (mut tx, target) =
            (self.catalog.begin().await?, Target::Torrent(torrent.summary.infohash));
        self.policy.check_uploader(owner)?;
        for &id in &contents {
            if !tx.has_content(id).await? {
                return Err(Error::MissingContent(id));
            }
        }
        put_torrent(&mut tx, torrent).await?;
        for &id in &contents {
            tx.remove_part(owner, id).await?;
        }
        let held = tx.collection(owner, torrent.summary.infohash).await?;
        match ending {
            Some(Ending::Uploads(caller, folder)) => {
                release_folder(&mut tx, caller, &folder).await?
            }
            Some(Ending::Import(import)) => {
                let may_choose = imports::finish(&mut tx, &import, target, held.is_some()).await?;
                chosen = chosen.filter(|_| may_choose);
            }
            None => {}
        }
        let added = match held {
            Some(mut held) => {
                held.visibility = chosen.unwrap_or(held.visibility);
                tx.set_collection_visibility(&held).await?;
                tx.renew_holding(owner, target, Timestamp::now()).await?;
                Added { item: held, is_new: false }
            }
            None => {
                self.charge(&mut tx, owner, torrent.summary.size).await?;
                tx.add_collection(&collection, &paths).await?;
                Added { item: collection, is_new: true }
            }
        };
        self.commit(tx).await?;
        Ok(added)
    }

    pub async fn publish_collection(
        self: &Arc<Self>,
        owner: Owner,
        infohash: InfoHash,
        visibility: Visibility,
    ) -> Result<Collection> {
        self.policy.check_not_banned(owner)?;
        self.change(|library| async move {
            let mut tx = library.catalog.begin().await?;
            let mut collection =
                tx.collection(owner, infohash).await?.ok_or(Error::NoSuchCollection)?;
            check_may_publish(&mut tx, infohash, visibility).await?;
            collection.visibility = visibility;
            tx.set_collection_visibility(&collection).await?;
            library.commit(tx).await?;
            Ok(collection)
        })
        .await
    }

    /// As with files, an admin's removal also ends the holds of unsigned uploads.
    pub async fn remove_collection(
        self: &Arc<Self>,
        owner: Owner,
        infohash: InfoHash,
    ) -> Result<()> {
        self.change(|library| async move {
            let mut tx = library.begin_removal().await?;
            let mut removed = tx.remove_collection(owner, infohash).await?;
            if library.policy.is_admin(owner) {
                for anonymous in tx.anonymous_collectors(infohash).await? {
                    removed |= tx.remove_collection(anonymous, infohash).await?;
                    Admin(owner).log(&mut tx, "remove unsigned", infohash, "").await?;
                }
            }
            if removed { library.commit(tx).await } else { Err(Error::NoSuchCollection) }
        })
        .await
    }

    /// None: all of them.
    pub async fn discard_parts(
        self: &Arc<Self>,
        owner: Owner,
        named: Option<HashSet<ContentId>>,
    ) -> Result<()> {
        self.change(|library| async move {
            let mut tx = library.begin_removal().await?;
            let parts = library.catalog.parts(owner).await?;
            for id in
                parts.into_iter().filter(|id| named.as_ref().is_none_or(|named| named.contains(id)))
            {
                tx.remove_part(owner, id).await?;
            }
            library.commit(tx).await
        })
        .await
    }

    /// Drops the parts of folder uploads that were given up.
    pub async fn expire_parts(self: &Arc<Self>, now: Timestamp) -> Result<()> {
        for owner in self.catalog.idle_part_owners(now.minus(self.policy.uploads.expiry)).await? {
            self.discard_parts(owner, None).await?;
        }
        Ok(())
    }
}

fn check_distinct(files: &[Entry]) -> Result<()> {
    let mut paths = HashSet::new();
    if let Some(twice) =
        files.iter().map(|file| file.path.as_str()).find(|path| !paths.insert(*path))
    {
        return Err(Error::Invalid(format!("the path {twice:?} is listed twice")));
    }
    let mut folders = files.iter().flat_map(|file| file.path.folders());
    match folders.find(|folder| paths.contains(folder)) {
        Some(both) => Err(Error::Invalid(format!("the path {both:?} is both a file and a folder"))),
        None => Ok(()),
    }
}
