//! Folders. The files arrive one by one as parts; then a list of paths makes them a collection.

use std::{collections::HashSet, io, pin::pin, sync::Arc};

use futures_util::TryStreamExt;

use super::{
    Added, Admin, Edit, Error, IfHeld, Library, Result,
    files::{check_may_publish, put_torrent},
    imports,
    resumable::release_folder,
};
use crate::{
    catalog::{Collection, Import, Transaction},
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
    #[serde(default)]
    if_held: IfHeld,
}

/// A collection to be made, but for its files.
pub(super) struct Draft {
    pub owner: Owner,
    pub name: FileName,
    pub visibility: Option<Visibility>,
    pub if_held: IfHeld,
    pub ending: Option<Ending>,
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
        let NewCollection { name, visibility, files, folder, if_held } = new;
        let ending = folder.map(|folder| Ending::Uploads(caller, folder));
        self.collect_files(Draft { owner: caller, name, visibility, if_held, ending }, files).await
    }

    pub(super) async fn collect_files(
        self: &Arc<Self>,
        draft: Draft,
        files: Vec<Entry>,
    ) -> Result<Added<Collection>> {
        let caller = draft.owner;
        self.policy.check_uploader(caller)?;
        let owner = caller.of_named(Some(&draft.name), self.visibility(draft.visibility));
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
        let torrent = self.torrent_of(&draft.name, &members, size).await?;
        check_info_size(torrent.info.len())?;
        let paths = members.into_iter().map(|member| member.path).collect();
        self.keep_collection(Draft { owner, ..draft }, torrent, paths).await
    }

    /// `paths` are in the order of the torrent's files.
    pub(super) async fn keep_collection(
        self: &Arc<Self>,
        draft: Draft,
        torrent: Torrent,
        paths: Vec<RelativePath>,
    ) -> Result<Added<Collection>> {
        self.change(|library| async move {
            let mut tx = library.catalog.begin().await?;
            let added = library.record_collection(&mut tx, draft, &torrent, paths).await?;
            library.commit(tx).await.map(|()| added)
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
        check_info_size(files.iter().map(|file| least_info_size(&file.path)).sum())?;
        let naming = tokio::task::spawn_blocking(move || {
            files.sort_unstable_by(|a, b| a.path.cmp(&b.path));
            check_distinct(&files)?;
            let portable = portable::paths(files.iter().map(|file| &file.path));
            Result::Ok((files, portable))
        });
        let (files, portable) =
            naming.await.map_err(|panic| store::Error::from(io::Error::from(panic)))??;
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

    pub(super) async fn record_collection(
        &self,
        tx: &mut Transaction,
        Draft { owner, name, mut visibility, mut if_held, ending }: Draft,
        torrent: &Torrent,
        paths: Vec<RelativePath>,
    ) -> Result<Added<Collection>> {
        let contents: HashSet<ContentId> =
            torrent.files().iter().map(|file| file.content).collect();
        let target = Target::Torrent(torrent.summary.infohash);
        self.policy.check_uploader(owner)?;
        for &id in &contents {
            if !tx.has_content(id).await? {
                return Err(Error::MissingContent(id));
            }
        }
        put_torrent(tx, torrent).await?;
        for &id in &contents {
            tx.remove_part(owner, id).await?;
        }
        let held = tx.collection(owner, torrent.summary.infohash).await?;
        match ending {
            Some(Ending::Uploads(caller, folder)) => release_folder(tx, caller, &folder).await?,
            Some(Ending::Import(import)) => {
                visibility = imports::finish(tx, &import, target, visibility).await?;
                // Its owner may import something again in order to publish it.
                if visibility == Some(Visibility::Public) && import.mirror.is_none() {
                    if_held = IfHeld::Update;
                }
            }
            None => {}
        }
        if let Some(mut held) = held {
            if let Some(visibility) = visibility.filter(|_| if_held == IfHeld::Update) {
                check_may_publish(tx, held.torrent.infohash, visibility).await?;
                held.visibility = visibility;
                tx.update_collection(&held).await?;
            }
            tx.renew_holding(owner, target, Timestamp::now()).await?;
            return Ok(Added { item: held, is_new: false });
        }
        let collection = Collection {
            owner,
            name,
            visibility: self.visibility(visibility),
            file_count: paths.len() as u64,
            uploaded_at: Timestamp::now(),
            torrent: torrent.summary.clone(),
        };
        self.charge(tx, owner, torrent.summary.size).await?;
        tx.add_collection(&collection, &paths).await?;
        Ok(Added { item: collection, is_new: true })
    }

    /// A new name is shown in lists, pages, announcements and the ZIP. The torrent stays as it is, and
    /// so do all links.
    pub async fn edit_collection(
        self: &Arc<Self>,
        owner: Owner,
        infohash: InfoHash,
        edit: Edit,
    ) -> Result<Collection> {
        self.policy.check_not_banned(owner)?;
        self.change(|library| async move {
            let mut tx = library.catalog.begin().await?;
            let mut collection =
                tx.collection(owner, infohash).await?.ok_or(Error::NoSuchCollection)?;
            collection.name = edit.name.unwrap_or(collection.name);
            collection.visibility = edit.visibility.unwrap_or(collection.visibility);
            check_may_publish(&mut tx, infohash, collection.visibility).await?;
            tx.update_collection(&collection).await?;
            library.commit(tx).await?;
            Ok(collection)
        })
        .await
    }

    /// As with files, an admin who has no such collection removes those of unsigned uploads.
    pub async fn remove_collection(
        self: &Arc<Self>,
        owner: Owner,
        infohash: InfoHash,
        only_own: bool,
    ) -> Result<()> {
        self.change(|library| async move {
            let mut tx = library.begin_removal().await?;
            let mut removed = tx.remove_collection(owner, infohash).await?;
            if !removed && !only_own && library.policy.is_admin(owner) {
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
        for owner in self.catalog.idle_part_owners(now.minus(self.policy.uploads().expiry)).await? {
            self.discard_parts(owner, None).await?;
        }
        Ok(())
    }
}

/// The fewest bytes that a file takes in a torrent's list, unless its names have to be cleaned.
fn least_info_size(path: &RelativePath) -> usize {
    let names =
        path.as_str().split('/').map(|name| "1:".len() + name.len().min(portable::MAX_BYTES));
    "d6:lengthi0e4:pathlee".len() + names.sum::<usize>()
}

fn check_info_size(size: usize) -> Result<()> {
    if size > MAX_INFO_BYTES {
        let reason = "this folder's torrent would be over 9.9 MB; split the folder";
        return Err(Error::Invalid(reason.into()));
    }
    Ok(())
}

fn check_distinct(files: &[Entry]) -> Result<()> {
    let mut paths = HashSet::new();
    if let Some(twice) =
        files.iter().map(|file| file.path.as_str()).find(|path| !paths.insert(*path))
    {
        return Err(Error::Invalid(format!("the path {twice:?} is listed twice")));
    }
    let folders =
        RelativePath::all_folders(files.iter().map(|file| &file.path)).map_err(Error::Invalid)?;
    match files.iter().map(|file| file.path.as_str()).find(|path| folders.contains(path)) {
        Some(both) => Err(Error::Invalid(format!("the path {both:?} is both a file and a folder"))),
        None => Ok(()),
    }
}
