//! Checking what is on disk, mending it, and changing its form. None of it goes through the cache,
//! which would hide damage and push out what readers want.

use std::{collections::HashSet, io};

use bytes::Bytes;

use super::{
    Result, Shelves, Store,
    read::is_damage,
    shelves::PieceAt,
    sink::TempFiles,
    stored_file::{StoredFile, is_missing},
};
use crate::content::{Content, ContentId, Object};

/// Objects that are converted between two syncs of their folders.
const CONVERTED_AT_ONCE: usize = 64;
/// Other content with the same piece that a repair tries.
const MAX_TWINS: usize = 16;

impl Store {
    /// Whether a piece is damaged on disk. One that is shows in health from then on.
    pub async fn is_damaged(&self, content: &Content, index: usize) -> Result<bool> {
        if self.read_stored(PieceAt::of(content, index)).await.is_ok() {
            return Ok(false);
        }
        match self.read_again(content.id, index).await {
            Err(super::Error::Damaged { .. }) => Ok(true),
            Err(super::Error::Gone) | Ok(_) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Writes anew the objects that have these pieces, from good copies: in the cache, in other content,
    /// in a backup, or on other servers. Returns whether there was one of each.
    pub async fn repair(
        &self,
        id: ContentId,
        damaged: &[usize],
        backup: Option<&Shelves>,
    ) -> Result<bool> {
        let Some(content) = self.content(id).await? else { return Ok(true) };
        let objects: HashSet<_> = damaged.iter().map(|&index| content.locate(index).0).collect();
        let mut is_whole = true;
        for (object, pieces) in PieceAt::by_object(&content) {
            if objects.contains(&object) {
                is_whole &= self.rebuild(object, pieces, backup, Some(&content)).await?;
            }
        }
        self.sweep().await;
        Ok(is_whole)
    }

    /// The object stays as it is unless all of its pieces are found.
    pub(super) async fn rebuild(
        &self,
        object: Object,
        pieces: Vec<PieceAt>,
        backup: Option<&Shelves>,
        of: Option<&Content>,
    ) -> Result<bool> {
        let (mut file, path) = self.on_disk(|disk| disk.new_file()).await?;
        let mut files = TempFiles::default();
        files.push(path);
        for piece in pieces {
            let mut found = self.good_copy(piece, backup).await?;
            if let Some(content) = of.filter(|_| found.is_none())
                && let Some(index) =
                    content.digests.iter().position(|digest| *digest == piece.digest)
            {
                found = self.spare(content.id, index, piece).await?;
            }
            let Some(bytes) = found else { return Ok(false) };
            file =
                self.on_disk(move |_| file.write_at(piece.offset, &bytes).map(|()| file)).await?;
        }
        self.on_disk(move |_| file.sync()).await?;
        // If the content has gone meanwhile, the object is loose, and is swept.
        self.place_objects(vec![object], files, None).await.map(|_| true)
    }

    async fn good_copy(&self, piece: PieceAt, backup: Option<&Shelves>) -> Result<Option<Bytes>> {
        if let Some(cached) = self.cache.get(&piece.digest).await {
            return Ok(Some(cached.bytes()));
        }
        let mut places = vec![piece];
        for (id, index) in self.catalog.contents_with(piece.digest, MAX_TWINS).await? {
            places.extend(self.content(id).await?.map(|twin| PieceAt::of(&twin, index)));
        }
        let backups = backup
            .into_iter()
            .flat_map(|backup| places.iter().map(move |place| (Some(backup.clone()), *place)));
        let tries: Vec<_> = places.iter().map(|place| (None, *place)).chain(backups).collect();
        for (backup, place) in tries {
            let read = match backup {
                None => self.read_stored(place).await,
                Some(backup) => {
                    let mut buffer = Vec::new();
                    self.on_disk(move |_| {
                        backup.read_piece(&place, &mut buffer).map(|()| buffer.into())
                    })
                    .await
                }
            };
            if !read.as_ref().is_err_and(is_damage) {
                return Ok(Some(read?));
            }
        }
        Ok(None)
    }

    /// The name of an object that is not in the form that new ones get.
    pub async fn any_in_other_form(&self) -> Result<Option<String>> {
        Ok(match &self.bucket {
            Some(bucket) => bucket.any_in_other_form(&self.shelves().sealing).await?,
            None => {
                self.shelves().files_in_other_form().next().map(|path| path.display().to_string())
            }
        })
    }

    /// Gives some content's objects the form that new files get, and returns how many lacked it. Each
    /// is whole in one form or both at every moment. No gateway may be running.
    pub async fn convert(&self, content: &Content) -> Result<usize> {
        if let Some(bucket) = &self.bucket {
            return self.convert_in(bucket, PieceAt::by_object(content)).await;
        }
        let objects: Vec<_> =
            PieceAt::by_object(content).into_iter().map(|(object, _)| object).collect();
        let converting = self.on_disk(move |disk| {
            let mut count = 0;
            for batch in objects.chunks(CONVERTED_AT_ONCE) {
                let (mut converted, mut files) = (Vec::new(), TempFiles::default());
                for object in batch {
                    if StoredFile::open_any(disk.shelves.places(object).skip(1))
                        .is_err_and(|error| is_missing(&error))
                    {
                        continue;
                    }
                    // After a kill there may be both, and then the new one is complete.
                    files.push(match StoredFile::open_any(disk.shelves.places(object)) {
                        // Too short for its salt. It stays as damaged as it is.
                        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                            disk.new_file()?.1
                        }
                        source => disk.new_copy(&source?, u64::MAX)?,
                    });
                    converted.push(*object);
                }
                disk.place(&converted, files)?;
                count += converted.len();
            }
            Ok(count)
        });
        Ok(converting.await?)
    }
}
