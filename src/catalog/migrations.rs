//! The schema's migrations for each database, in the order in which they are applied.
//!
//! Never change a released migration: its checksum is stored in users' catalogs. A catalog that has
//! a migration which is not listed here was written by a newer release, and is refused.

use sqlx::{
    SqlSafeStr,
    migrate::{Migration, MigrationType, Migrator},
};

pub const SQLITE_MIGRATIONS: &[(&str, &str)] = &[
    ("content", include_str!("../../migrations/sqlite/0001_content.sql")),
    ("jobs and media", include_str!("../../migrations/sqlite/0002_jobs_and_media.sql")),
    ("discovery", include_str!("../../migrations/sqlite/0003_discovery.sql")),
    ("web", include_str!("../../migrations/sqlite/0004_web.sql")),
    (
        "moderation and retention",
        include_str!("../../migrations/sqlite/0005_moderation_and_retention.sql"),
    ),
    ("scale", include_str!("../../migrations/sqlite/0006_scale.sql")),
    ("imports and origins", include_str!("../../migrations/sqlite/0007_imports_and_origins.sql")),
    ("bucket", include_str!("../../migrations/sqlite/0008_bucket.sql")),
    ("replicas", include_str!("../../migrations/sqlite/0009_replicas.sql")),
    ("replica index", include_str!("../../migrations/sqlite/0010_replica_index.sql")),
    ("origin replies", include_str!("../../migrations/sqlite/0011_origin_replies.sql")),
    (
        "publishing and checksums",
        include_str!("../../migrations/sqlite/0012_publishing_and_checksums.sql"),
    ),
    (
        "deletions and addresses",
        include_str!("../../migrations/sqlite/0013_deletions_and_addresses.sql"),
    ),
    ("holds", include_str!("../../migrations/sqlite/0014_holds.sql")),
];

pub const POSTGRES_MIGRATIONS: &[(&str, &str)] = &[
    ("catalog", include_str!("../../migrations/postgres/0001_catalog.sql")),
    ("replicas", include_str!("../../migrations/postgres/0002_replicas.sql")),
    ("replica index", include_str!("../../migrations/postgres/0003_replica_index.sql")),
    ("origin replies", include_str!("../../migrations/postgres/0004_origin_replies.sql")),
    (
        "publishing and checksums",
        include_str!("../../migrations/postgres/0005_publishing_and_checksums.sql"),
    ),
    (
        "deletions and addresses",
        include_str!("../../migrations/postgres/0006_deletions_and_addresses.sql"),
    ),
    ("holds", include_str!("../../migrations/postgres/0007_holds.sql")),
];

/// Makes sqlx's migrator from a list of (name, SQL) pairs. Their versions count from 1.
pub fn migrator(migrations: &[(&'static str, &'static str)]) -> Migrator {
    let migration = |(version, (name, sql)): (i64, (&'static str, &'static str))| {
        Migration::new(version, name.into(), MigrationType::Simple, sql.into_sql_str(), false)
    };
    Migrator::with_migrations((1..).zip(migrations.iter().copied()).map(migration).collect())
}
