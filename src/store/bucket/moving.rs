//! Moving objects from the data folder into the bucket, and changing their form there. No gateway may
//! be running.

use std::io;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{Bucket, PUTS_PER_UPLOAD, key_of, uploads::WINDOW};
use crate::{
    catalog::Upload,
    content::{Content, ContentId, Object, PIECE_SIZE, in_memory},
    store::{Error, Form, Result, Shelves, Store, read::is_damage, shelves::PieceAt},
};

impl Store {
    /// Returns those that the bucket lacks because they are damaged in `source`. `done` gets each object's size.
    pub async fn copy_to_bucket(
        &self,
        source: &Shelves,
        contents: &[Content],
        done: impl Fn(u64),
    ) -> Result<Vec<ContentId>> {
        let Some(bucket) = &self.bucket else { return Ok(Vec::new()) };
        let objects = contents.iter().flat_map(|content| {
            PieceAt::by_object(content)
                .into_iter()
                .map(|(object, pieces)| (content.id, object, pieces))
        });
        let copying = stream::iter(objects).map(async |(id, object, pieces)| {
            let is_copied = self.copy_object(bucket, source, object, &pieces).await?;
            done(pieces.iter().map(|piece| piece.length as u64).sum());
            Ok::<_, Error>((!is_copied).then_some(id))
        });
        let damaged = copying.buffered(PUTS_PER_UPLOAD).try_filter_map(async |id| Ok(id));
        let mut damaged: Vec<_> = damaged.try_collect().await?;
        damaged.dedup();
        Ok(damaged)
    }

    async fn copy_object(
        &self,
        bucket: &Bucket,
        source: &Shelves,
        object: Object,
        pieces: &[PieceAt],
    ) -> Result<bool> {
        // An empty blob has no piece that could show that it is there.
        if !pieces.is_empty() && self.verifies(pieces).await? {
            return Ok(true);
        }
        let Some(place) = source.places(&object).find(|place| place.path.exists()) else {
            return Ok(pieces.is_empty());
        };
        bucket.put(&object, place.vault, &place.path).await?;
        if self.verifies(pieces).await? {
            return Ok(true);
        }
        let pieces = pieces.to_vec();
        let source = source.clone();
        let local = self.on_disk(move |_| {
            pieces.iter().try_for_each(|piece| source.read_piece(piece, &mut Vec::new()))
        });
        match local.await {
            Err(error) if is_damage(&error) => Ok(false),
            Err(error) => Err(error.into()),
            Ok(()) => Err(Error::BucketAway("it gave back other bytes than it was sent".into())),
        }
    }

    async fn verifies(&self, pieces: &[PieceAt]) -> io::Result<bool> {
        for piece in pieces {
            match self.read_stored(*piece).await {
                Err(error) if is_damage(&error) => return Ok(false),
                read => drop(read?),
            }
        }
        Ok(true)
    }

    /// One that is damaged on disk starts again.
    pub async fn copy_upload_to_bucket(&self, upload: &Upload) -> Result<()> {
        if !self.reopen_upload(&mut self.turns.take(upload.id).await, upload).await? {
            return match self.unreadable(upload, io::ErrorKind::InvalidData.into()).await {
                Error::Gone => Ok(()),
                error => Err(error),
            };
        }
        let received = upload.progress.received;
        for start in (0..received).step_by(in_memory(WINDOW)) {
            let window = self.read_upload(upload, start..received.min(start + WINDOW));
            let mut staged = self.stage(window, None, WINDOW, Form::Chunks).await?;
            let placed = self.place(&mut staged).await?;
            let mut tx = self.catalog.begin().await?;
            tx.put_upload_pieces(upload.id, in_memory(start / PIECE_SIZE), &staged.hashes.digests)
                .await?;
            self.commit(tx, placed).await?;
        }
        Ok(())
    }

    pub(in crate::store) async fn convert_upload_in(
        &self,
        bucket: &Bucket,
        upload: &Upload,
    ) -> Result<()> {
        let pieces = self.pieces_of(upload, 0).await?;
        let objects = pieces.into_iter().map(|piece| (piece.object, vec![piece])).collect();
        self.convert_in(bucket, objects).await.map(drop)
    }

    /// As [`Store::convert`]. A damaged object stays in the form that it has.
    pub(in crate::store) async fn convert_in(
        &self,
        bucket: &Bucket,
        objects: Vec<(Object, Vec<PieceAt>)>,
    ) -> Result<usize> {
        let Some(other) = self.shelves().sealing.forms().nth(1) else { return Ok(0) };
        let mut count = 0;
        for (object, pieces) in objects {
            if bucket.has(&object, other).await? && self.rebuild(object, pieces, None, None).await?
            {
                bucket.remove(&[key_of(&object, other)]).await?;
                count += 1;
            }
        }
        Ok(count)
    }
}
