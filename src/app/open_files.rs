//! The limit on open files. Every connection counts against it, and a gateway that reaches it can neither
//! accept a connection nor open its own files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{config::Config, content::in_memory};

/// For the catalog, reads from the disk, fetches and ffmpeg.
const RESERVED: usize = 200;
/// An upload has its temporary files open.
const PER_UPLOAD: usize = 2;

/// The usual soft limit is only 1,024. Returns the limit that then holds.
fn raise_limit() -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = Some(maximum.unwrap_or(u64::MAX).min(1 << 20));
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current, maximum }) {
        tracing::debug!("cannot raise the limit on open files: {error}");
    }
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, in_memory)
}

/// Raises the limit as far as the system allows. If that is too low for the settings, it lowers those.
pub fn fit_to_limit(mut config: Config) -> Config {
    let limit = raise_limit();
    let available = limit - RESERVED.min(limit / 2);
    let http = &mut config.http.max_connections;
    let seeder = &mut config.seeder.max_connections;
    let uploads = &mut config.uploads.max_concurrent;
    let needed = http.saturating_add(*seeder).saturating_add(uploads.saturating_mul(PER_UPLOAD));
    if needed > available {
        for setting in [&mut *http, &mut *seeder, &mut *uploads] {
            *setting = (setting.saturating_mul(available) / needed).max(1);
        }
        tracing::warn!(
            "this process may open only {limit} files, so http.max_connections is lowered to {http}, \
             seeder.max_connections to {seeder} and uploads.max_concurrent to {uploads}; \
             raise the hard limit to {} (ulimit -n, or LimitNOFILE)",
            needed.saturating_add(RESERVED)
        );
    }
    config
}
