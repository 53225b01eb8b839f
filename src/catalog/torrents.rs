//! Torrents, and the content of each of their files. A torrent holds that content. The torrent
//! itself stays while a file, a collection, an origin entry or the DHT feed refers to it.

use super::{
    Catalog, Error, Result, Transaction,
    columns::{SqlU64, ToColumn},
    sql::{self, MAX_ROWS_PER_INSERT},
};
use crate::{
    content::{ContentId, FileOrTorrentHash, InfoHash, Timestamp, Visibility},
    torrent::{InfoDict, Torrent, TorrentFile},
};

/// SQL that tests whether a row of `torrents` is public. The torrent for an earlier name of a
/// public file is not public.
macro_rules! is_public {
    () => {
        "(EXISTS (SELECT 1 FROM files f WHERE f.infohash = torrents.infohash AND visibility = 'public')
          OR EXISTS (SELECT 1 FROM collections c WHERE c.infohash = torrents.infohash AND visibility = 'public')
          OR EXISTS (SELECT 1 FROM feed_torrents t WHERE t.infohash = torrents.infohash AND superseded_at IS NULL))"
    };
}

impl Catalog {
    /// Whether a torrent is public or unlisted. None if the gateway does not have it.
    pub async fn torrent_visibility(&self, infohash: InfoHash) -> Result<Option<Visibility>> {
        let query = sql::query_scalar(concat!(
            "SELECT ",
            is_public!(),
            " FROM torrents WHERE infohash = $1"
        ));
        let is_public: Option<bool> = query.bind(infohash).fetch_optional(&self.readers).await?;
        Ok(is_public
            .map(|is_public| if is_public { Visibility::Public } else { Visibility::Unlisted }))
    }

    /// For each file of a torrent, when its content was stored, and its CRC-32 if that is known.
    pub async fn dates_and_crcs(
        &self,
        infohash: InfoHash,
    ) -> Result<Vec<(Timestamp, Option<u32>)>> {
        let query = sql::query_as(
            "SELECT created_at, crc32 FROM torrent_files JOIN contents ON id = content_id
             WHERE infohash = $1 ORDER BY position",
        );
        let rows: Vec<(_, Option<i64>)> = query.bind(infohash).fetch_all(&self.readers).await?;
        let narrow =
            |(date, crc): (_, Option<i64>)| (date, crc.and_then(|crc| crc.try_into().ok()));
        Ok(rows.into_iter().map(narrow).collect())
    }

    pub async fn any_torrent(&self) -> Result<Option<InfoHash>> {
        Ok(sql::query_scalar("SELECT infohash FROM torrents LIMIT 1")
            .fetch_optional(&self.readers)
            .await?)
    }

    /// Up to `limit` public torrents, newest first. A torrent that several owners have published
    /// may be listed several times.
    pub async fn newest_public_torrents(&self, limit: usize) -> Result<Vec<InfoHash>> {
        let query = sql::query_scalar(
            "SELECT infohash, published_at FROM files WHERE visibility = 'public' AND infohash IS NOT NULL
             UNION ALL SELECT infohash, published_at FROM collections WHERE visibility = 'public'
             UNION ALL SELECT infohash, created_at * 1000 FROM feed_torrents WHERE superseded_at IS NULL
             ORDER BY published_at DESC LIMIT $1",
        );
        Ok(query.bind(SqlU64::from(limit)).fetch_all(&self.readers).await?)
    }

    /// Up to `limit` public torrents that follow `cursor` in the order of their infohashes,
    /// wrapping around at the end.
    pub async fn public_torrents_after(
        &self,
        cursor: InfoHash,
        limit: usize,
    ) -> Result<Vec<InfoHash>> {
        let mut torrents = Vec::new();
        for sql in [
            concat!(
                "SELECT infohash FROM torrents WHERE infohash > $1 AND ",
                is_public!(),
                " ORDER BY infohash LIMIT $2"
            ),
            concat!(
                "SELECT infohash FROM torrents WHERE infohash <= $1 AND ",
                is_public!(),
                " ORDER BY infohash LIMIT $2"
            ),
        ] {
            let query = sql::query_scalar::<InfoHash>(sql)
                .bind(cursor)
                .bind(SqlU64::from(limit - torrents.len()));
            torrents.extend(query.fetch_all(&self.readers).await?);
        }
        Ok(torrents)
    }

    pub async fn torrent(&self, infohash: InfoHash) -> Result<Option<Torrent>> {
        // These statements need no transaction. A torrent never changes, so the worst that can
        // happen between them is a delete, after which one of them finds nothing.
        let row: Option<(String, SqlU64, Option<Vec<u8>>, bool)> = sql::query_as(
            "SELECT name, piece_length, info, is_imported FROM torrents WHERE infohash = $1",
        )
        .bind(infohash)
        .fetch_optional(&self.readers)
        .await?;
        let Some((name, SqlU64(piece_length), info, is_imported)) = row else { return Ok(None) };
        let files: Vec<TorrentFile> = sql::query_as(
            "SELECT path, content_id, size FROM torrent_files JOIN contents ON id = content_id
             WHERE infohash = $1 ORDER BY position",
        )
        .bind(infohash)
        .fetch_all(&self.readers)
        .await?
        .into_iter()
        .map(|(path, content, SqlU64(size))| TorrentFile { path, content, size })
        .collect();
        let Some(first) = files.first() else { return Ok(None) };
        let torrent = match info {
            Some(info) => Torrent::from_info(name, piece_length, files, info.into()),
            None => match self.sha1_pieces(first.content).await? {
                sha1 if sha1.is_empty() => return Ok(None),
                sha1 => Torrent::single(name, first.content, first.size, &sha1),
            },
        };
        if torrent.summary.infohash != infohash {
            return Err(Error::DamagedTorrent(infohash));
        }
        if !is_imported {
            return Ok(Some(torrent));
        }
        let info =
            InfoDict::parse(torrent.info.clone()).map_err(|_| Error::DamagedTorrent(infohash))?;
        Ok(Some(torrent.with_imported_info(&info)))
    }
}

impl Transaction {
    /// Records a torrent unless it is already recorded. Returns false if a torrent with other
    /// content has the same infohash. That takes a SHA-1 collision, but colliding files are
    /// publicly available.
    pub async fn put_torrent(&mut self, torrent: &Torrent) -> Result<bool> {
        let summary = &torrent.summary;
        let stored = self.contents_of(summary.infohash).await?;
        if !stored.is_empty() {
            return Ok(stored.iter().eq(torrent.files().iter().map(|file| &file.content)));
        }
        sql::query("INSERT INTO torrents (infohash, name, piece_length, is_folder, info, is_imported, is_private) VALUES ($1, $2, $3, $4, $5, $6, $7)")
            .bind(summary.infohash)
            .bind(&summary.name)
            .bind(SqlU64(torrent.piece_length))
            .bind(summary.is_folder)
            .bind((summary.is_folder || torrent.is_imported()).then_some(&torrent.info[..]))
            .bind(torrent.is_imported())
            .bind(torrent.is_private)
            .execute(&mut self.sql)
            .await?;
        let files: Vec<_> = (0..).zip(torrent.files()).collect();
        for rows in files.chunks(MAX_ROWS_PER_INSERT) {
            let rows = rows.iter().map(|&(position, file)| {
                [
                    summary.infohash.to_column(),
                    SqlU64(position).to_column(),
                    file.path.to_column(),
                    file.content.to_column(),
                ]
            });
            let insert =
                sql::query("INSERT INTO torrent_files (infohash, position, path, content_id)");
            insert.values(rows, "").execute(&mut self.sql).await?;
        }
        Ok(true)
    }

    pub async fn is_private(&mut self, infohash: InfoHash) -> Result<bool> {
        let query = sql::query("SELECT 1 FROM torrents WHERE infohash = $1 AND is_private");
        Ok(query.bind(infohash).fetch_optional(&mut self.sql).await?.is_some())
    }

    pub async fn is_imported(&mut self, infohash: InfoHash) -> Result<bool> {
        let query = sql::query("SELECT 1 FROM torrents WHERE infohash = $1 AND is_imported");
        Ok(query.bind(infohash).fetch_optional(&mut self.sql).await?.is_some())
    }

    /// Call this after deleting a row that referred to a torrent. If no other row refers to the
    /// torrent, removes it, and the content that then has no hold.
    pub(super) async fn release_torrent(&mut self, infohash: InfoHash) -> Result<()> {
        let held: bool = sql::query_scalar(
            "SELECT EXISTS (SELECT 1 FROM file_torrents WHERE infohash = $1)
                 OR EXISTS (SELECT 1 FROM collections WHERE infohash = $1)
                 OR EXISTS (SELECT 1 FROM feed_torrents WHERE infohash = $1)
                 OR EXISTS (SELECT 1 FROM origin_entries WHERE infohash = $1)",
        )
        .bind(infohash)
        .fetch_one(&mut self.sql)
        .await?;
        self.changes.torrents.push(infohash);
        if held {
            return Ok(());
        }
        let contents = self.contents_of(infohash).await?;
        sql::query("DELETE FROM torrents WHERE infohash = $1")
            .bind(infohash)
            .execute(&mut self.sql)
            .await?;

        for id in contents {
            self.rereplicate(FileOrTorrentHash::Content(id)).await?;
            self.release_content(id).await?;
        }
        Ok(())
    }

    async fn contents_of(&mut self, infohash: InfoHash) -> Result<Vec<ContentId>> {
        let query = sql::query_scalar(
            "SELECT content_id FROM torrent_files WHERE infohash = $1 ORDER BY position",
        );
        Ok(query.bind(infohash).fetch_all(&mut self.sql).await?)
    }
}
