//! The dimensions and durations of images and videos, and their renditions: the thumbnails and
//! converted videos that were made from them.

use super::{
    AnnouncementSubject, Catalog, Result, Transaction,
    columns::{DbRow, SqlU64},
    sql::{self, Executor},
};
use crate::content::ContentId;

/// The dimensions and duration of an image or a video, and the hashes of its main renditions.
#[derive(Clone, Debug)]
pub struct MediaInfo {
    /// The width as displayed: after rotation, and with square pixels. The same goes for the
    /// height.
    pub width: u64,
    pub height: u64,
    pub duration_ms: Option<u64>,
    pub blurhash: String,
    /// Whether the original's metadata says where it was recorded.
    pub has_location: bool,
    /// An image's thumbnail, or a video's poster frame.
    pub thumbnail: ContentId,
    pub thumbnail_extension: String,
    pub mp4: Option<ContentId>,
    pub hls: Option<ContentId>,
}

/// A converted copy of a video that can be played by itself, unlike a poster or a playlist.
pub struct Rendition {
    pub id: ContentId,
    pub width: u64,
    pub height: u64,
    pub size: u64,
}

impl MediaInfo {
    pub fn dim(&self) -> String {
        format!("{}x{}", self.width, self.height)
    }

    pub fn seconds(&self) -> Option<f64> {
        self.duration_ms.map(|milliseconds| milliseconds as f64 / 1000.0)
    }

    /// Reads the columns of `media` from a row. None if they are NULL because an outer join found
    /// no match.
    pub(super) fn from_columns(row: &DbRow) -> sqlx::Result<Option<Self>> {
        let Some(thumbnail) = row.get("thumbnail")? else { return Ok(None) };
        Ok(Some(Self {
            width: row.get::<SqlU64>("width")?.0,
            height: row.get::<SqlU64>("height")?.0,
            duration_ms: row.get::<Option<SqlU64>>("duration_ms")?.map(|duration| duration.0),
            blurhash: row.get("blurhash")?,
            has_location: row.get("has_location")?,
            thumbnail,
            thumbnail_extension: row.get("thumbnail_extension")?,
            mp4: row.get("mp4")?,
            hls: row.get("hls")?,
        }))
    }
}

const SELECT: &str = "SELECT * FROM media WHERE content_id = $1";

fn read(row: Option<DbRow>) -> Result<Option<MediaInfo>> {
    Ok(row.as_ref().map(MediaInfo::from_columns).transpose()?.flatten())
}

async fn playable_renditions(
    on: impl Into<Executor<'_>>,
    source: ContentId,
) -> Result<Vec<Rendition>> {
    let query = sql::query_as(
        "SELECT id, width, height, size FROM renditions JOIN contents ON id = rendition_id WHERE source_id = $1 AND width IS NOT NULL",
    );
    let rows = query.bind(source).fetch_all(on).await?.into_iter();
    Ok(rows
        .map(|(id, SqlU64(width), SqlU64(height), SqlU64(size))| Rendition {
            id,
            width,
            height,
            size,
        })
        .collect())
}

impl Catalog {
    pub async fn playable_renditions(&self, source: ContentId) -> Result<Vec<Rendition>> {
        playable_renditions(&self.readers, source).await
    }

    pub async fn media(&self, id: ContentId) -> Result<Option<MediaInfo>> {
        read(sql::query(SELECT).bind(id).fetch_optional(&self.readers).await?)
    }
}

impl Transaction {
    pub async fn media(&mut self, id: ContentId) -> Result<Option<MediaInfo>> {
        read(sql::query(SELECT).bind(id).fetch_optional(&mut self.sql).await?)
    }

    /// Saves what is known of an image or a video. Every hash in `media` must already be recorded
    /// as a rendition of this content. If `media` has no HLS playlist, an earlier one is kept.
    pub async fn put_media(&mut self, id: ContentId, media: &MediaInfo) -> Result<()> {
        sql::query(
            "INSERT INTO media (content_id, width, height, duration_ms, blurhash, has_location, thumbnail, thumbnail_extension, mp4, hls)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
             ON CONFLICT (content_id) DO UPDATE SET
                 width = $2, height = $3, duration_ms = $4, blurhash = $5, has_location = $6,
                 thumbnail = $7, thumbnail_extension = $8, mp4 = $9, hls = COALESCE($10, media.hls)",
        )
        .bind(id)
        .bind(SqlU64(media.width))
        .bind(SqlU64(media.height))
        .bind(media.duration_ms.map(SqlU64))
        .bind(&media.blurhash)
        .bind(media.has_location)
        .bind(media.thumbnail)
        .bind(&media.thumbnail_extension)
        .bind(media.mp4)
        .bind(media.hls).execute(&mut self.sql).await?;
        self.reannounce(AnnouncementSubject::Files(id)).await
    }

    /// Records that `rendition` was made from `source`. `frame` is its width and height if it is a
    /// playable video.
    pub async fn add_rendition(
        &mut self,
        source: ContentId,
        rendition: ContentId,
        frame: Option<(u32, u32)>,
    ) -> Result<()> {
        let insert = sql::query(
            "INSERT INTO renditions (source_id, rendition_id, width, height) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING",
        );
        let (width, height) =
            frame.map(|(width, height)| (i64::from(width), i64::from(height))).unzip();
        insert.bind(source).bind(rendition).bind(width).bind(height).execute(&mut self.sql).await?;
        Ok(())
    }

    pub async fn playable_renditions(&mut self, source: ContentId) -> Result<Vec<Rendition>> {
        playable_renditions(&mut self.sql, source).await
    }

    /// Removes every rendition of `source` that is not in `kept`, such as those of earlier
    /// attempts.
    pub async fn keep_renditions(&mut self, source: ContentId, kept: &[ContentId]) -> Result<()> {
        let all = sql::query_scalar("SELECT rendition_id FROM renditions WHERE source_id = $1")
            .bind(source);
        let all: Vec<ContentId> = all.fetch_all(&mut self.sql).await?;
        for rendition in all.into_iter().filter(|rendition| !kept.contains(rendition)) {
            let delete =
                sql::query("DELETE FROM renditions WHERE source_id = $1 AND rendition_id = $2");
            delete.bind(source).bind(rendition).execute(&mut self.sql).await?;
            self.remove_if_unheld(rendition).await?;
        }
        Ok(())
    }

    /// Removes a content's media information and renditions, and cancels the jobs that would make
    /// more.
    pub async fn forget_media(&mut self, source: ContentId) -> Result<()> {
        self.cancel_jobs_of_content(source).await?;
        sql::query("DELETE FROM media WHERE content_id = $1")
            .bind(source)
            .execute(&mut self.sql)
            .await?;
        self.keep_renditions(source, &[]).await
    }
}
