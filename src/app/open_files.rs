//! Fits the connection limits to the process's limit on open file descriptors.
//!
//! Every connection uses a descriptor. A gateway that runs out of descriptors can neither accept
//! connections nor open stored files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{config::Config, content::to_usize};

/// Descriptors set aside for the catalog, disk reads, outgoing downloads and ffmpeg.
const RESERVED_DESCRIPTORS: usize = 200;
/// Descriptors for the temporary files of one upload in progress.
const DESCRIPTORS_PER_UPLOAD: usize = 2;

/// Raises the soft limit on open files, which is often only 1,024, to the hard limit (at most
/// 2^20). Returns the limit that is in effect afterwards.
fn raise_limit() -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = Some(maximum.unwrap_or(u64::MAX).min(1 << 20));
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current, maximum }) {
        tracing::debug!("cannot raise the limit on open files: {error}");
    }
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, to_usize)
}

/// Raises the limit on open files as far as the system allows. If the limit is still too low,
/// scales down the settings for HTTP connections, peer connections and concurrent uploads, and logs
/// a warning.
pub fn fit_to_limit(mut config: Config) -> Config {
    let limit = raise_limit();
    let available = limit - RESERVED_DESCRIPTORS.min(limit / 2);
    let http = &mut config.http.max_connections;
    let seeder = &mut config.seeder.max_connections;
    let uploads = &mut config.uploads.max_concurrent;
    let needed =
        http.saturating_add(*seeder).saturating_add(uploads.saturating_mul(DESCRIPTORS_PER_UPLOAD));
    if needed > available {
        for setting in [&mut *http, &mut *seeder, &mut *uploads] {
            *setting = (setting.saturating_mul(available) / needed).max(1);
        }
        tracing::warn!(
            "this process may open only {limit} files, so http.max_connections is lowered to {http}, \
             seeder.max_connections to {seeder} and uploads.max_concurrent to {uploads}; \
             raise the hard limit to {} (ulimit -n, or LimitNOFILE)",
            needed.saturating_add(RESERVED_DESCRIPTORS)
        );
    }
    config
}
