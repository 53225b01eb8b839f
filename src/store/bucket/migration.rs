//! Copies objects from a data folder or a backup into the bucket, and reads each one back to verify
//! it. No gateway may be running.

use std::io;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{requests::PUTS_PER_UPLOAD, source::BucketSource};
use crate::{
    content::{Content, ContentId, ObjectId},
    store::{
        backend::ObjectSource,
        error::{Error, Result, is_damage},
        object_dir::ObjectDir,
        piece_location::PieceLocation,
    },
};

/// Copies the objects of `contents`, skipping those that are already intact in the bucket. Calls
/// `done` with the size of each object. Returns the contents that the bucket still lacks because
/// they are damaged in `from`.
pub async fn copy_to_bucket(
    from: &ObjectDir,
    to: &BucketSource,
    contents: &[Content],
    done: impl Fn(u64),
) -> Result<Vec<ContentId>> {
    let objects = contents.iter().flat_map(|content| {
        PieceLocation::by_object(content)
            .into_iter()
            .map(|(object, pieces)| (content.id, object, pieces))
    });
    let copying = stream::iter(objects).map(async |(id, object, pieces)| {
        let is_copied = copy_object(from, to, object, &pieces).await?;
        done(pieces.iter().map(|piece| piece.length as u64).sum());
        Ok::<_, Error>((!is_copied).then_some(id))
    });
    let damaged = copying.buffered(PUTS_PER_UPLOAD).try_filter_map(async |id| Ok(id));
    let mut damaged: Vec<_> = damaged.try_collect().await?;
    damaged.dedup();
    Ok(damaged)
}

/// Returns false if the object is missing or damaged in `from`, and the bucket has no good copy.
async fn copy_object(
    from: &ObjectDir,
    to: &BucketSource,
    object: ObjectId,
    pieces: &[PieceLocation],
) -> Result<bool> {
    // An empty blob is always sent, because it has no piece whose read would show that the bucket
    // has it.
    if !pieces.is_empty() && are_intact(to, pieces).await? {
        return Ok(true);
    }
    let Some(file) = from.locations(&object).find(|file| file.path.exists()) else {
        return Ok(pieces.is_empty());
    };
    to.bucket.put(&object, file.data_key, &file.path).await?;
    if are_intact(to, pieces).await? {
        return Ok(true);
    }
    if are_intact(from, pieces).await? {
        return Err(Error::BucketUnavailable("it gave back other bytes than it was sent".into()));
    }
    Ok(false)
}

async fn are_intact(source: &dyn ObjectSource, pieces: &[PieceLocation]) -> io::Result<bool> {
    for piece in pieces {
        match source.read_piece(*piece).await {
            Err(error) if is_damage(&error) => return Ok(false),
            read => drop(read?),
        }
    }
    Ok(true)
}
