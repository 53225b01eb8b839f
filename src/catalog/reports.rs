//! Abuse reports: what users have reported about content to the gateway's admins.

use super::{
    Catalog, ListPageRequest, PageCursor, Result, Transaction,
    columns::{DbRow, FromRow, SqlU64},
    sql,
};
use crate::content::{ContentId, FileName, Owner, Timestamp};
use serde::Serialize;

/// One user's abuse report about some content.
#[derive(Serialize)]
pub struct AbuseReportRecord {
    pub id: i64,
    pub sha256: ContentId,
    /// The name of the content's oldest file.
    pub name: Option<FileName>,
    pub reporter: Owner,
    #[serde(rename = "type")]
    pub kind: String,
    pub text: String,
    pub created: Timestamp,
}

impl AbuseReportRecord {
    pub fn title(&self) -> String {
        self.name.as_ref().map_or_else(|| self.sha256.to_string(), FileName::to_string)
    }
}

impl FromRow for AbuseReportRecord {
    fn from_row(row: &DbRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            sha256: row.get("content_id")?,
            name: row.get("name")?,
            reporter: row.get("reporter")?,
            kind: row.get("kind")?,
            text: row.get("text")?,
            created: row.get("uploaded_at")?,
        })
    }
}

impl Catalog {
    pub async fn open_reports(
        &self,
        page: &ListPageRequest,
    ) -> Result<Vec<(PageCursor, AbuseReportRecord)>> {
        let select = "SELECT * FROM (
            SELECT *, created_at AS uploaded_at, lower(kind || ' ' || text || ' ' || hex(content_id)) AS folded_name,
                   (SELECT name FROM files WHERE content_id = reports.content_id ORDER BY id LIMIT 1) AS name
            FROM reports WHERE closed_at IS NULL) item";
        page.fetch(select, &self.readers).await
    }

    pub async fn count_open_reports(&self) -> Result<u64> {
        let query = sql::query_scalar("SELECT COUNT(*) FROM reports WHERE closed_at IS NULL");
        Ok(query.fetch_one(&self.readers).await.map(|SqlU64(count)| count)?)
    }
}

impl Transaction {
    /// Stores a report. It is ignored if the same user has already reported the content, or if the
    /// content has `limit` open reports.
    pub async fn add_report(&mut self, report: &AbuseReportRecord, limit: usize) -> Result<()> {
        let insert = sql::query(
            "INSERT INTO reports (content_id, reporter, kind, text, created_at) SELECT $1, $2, $3, $4, $5
             WHERE (SELECT COUNT(*) FROM reports WHERE content_id = $1 AND closed_at IS NULL) < $6
             ON CONFLICT DO NOTHING",
        );
        let insert = insert.bind(report.sha256).bind(report.reporter).bind(&report.kind);
        insert
            .bind(&report.text)
            .bind(report.created)
            .bind(SqlU64::from(limit))
            .execute(&mut self.sql)
            .await?;
        Ok(())
    }

    /// Closes the open reports about some content. Returns whether there were any.
    pub async fn close_reports(&mut self, id: ContentId, now: Timestamp) -> Result<bool> {
        let update = sql::query(
            "UPDATE reports SET closed_at = $2 WHERE content_id = $1 AND closed_at IS NULL",
        );
        Ok(update.bind(id).bind(now).execute(&mut self.sql).await? > 0)
    }

    /// Closes the reports about content that is being removed, in such a way that they reopen if it
    /// comes back. So deleting content and uploading it again does not clear its reports.
    pub(super) async fn suspend_reports(&mut self, id: ContentId, now: Timestamp) -> Result<()> {
        let update = sql::query(
            "UPDATE reports SET closed_at = $2, is_dormant = TRUE WHERE content_id = $1 AND closed_at IS NULL",
        );
        update.bind(id).bind(now).execute(&mut self.sql).await?;
        Ok(())
    }

    pub(super) async fn reopen_reports(&mut self, id: ContentId) -> Result<()> {
        let update = sql::query(
            "UPDATE reports SET closed_at = NULL, is_dormant = FALSE WHERE content_id = $1 AND is_dormant",
        );
        update.bind(id).execute(&mut self.sql).await?;
        Ok(())
    }

    pub async fn close_reports_by(&mut self, reporter: Owner, now: Timestamp) -> Result<()> {
        let update = sql::query(
            "UPDATE reports SET closed_at = $2 WHERE reporter = $1 AND closed_at IS NULL",
        );
        update.bind(reporter).bind(now).execute(&mut self.sql).await?;
        Ok(())
    }

    pub async fn forget_reports(&mut self, closed_before: Timestamp) -> Result<()> {
        let delete = sql::query("DELETE FROM reports WHERE closed_at < $1");
        delete.bind(closed_before).execute(&mut self.sql).await?;
        Ok(())
    }
}
