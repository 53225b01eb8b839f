//! What SIGHUP does to a running gateway: it reads the settings again, and applies those that can change.

use std::{convert::Infallible, path::Path};

use tokio::signal::unix::Signal;
use tracing::Level;

use crate::{
    config::{Config, Given},
    library::Library,
};

fn can_change(setting: &str) -> bool {
    let is_of_uploads = setting.starts_with("uploads.") && setting != "uploads.max_concurrent";
    is_of_uploads || matches!(setting, "admins" | "log_level")
}

pub async fn keep_reloading(
    mut hangups: Signal,
    file: Option<&Path>,
    at_start: Given,
    library: &Library,
    set_log_level: impl Fn(Level),
) -> Infallible {
    let mut latest = at_start.clone();
    while hangups.recv().await.is_some() {
        let (config, given) = match Config::load_with_given(file) {
            Ok(loaded) => loaded,
            Err(error) => {
                tracing::error!("the settings were not reloaded, and stay as they were: {error}");
                continue;
            }
        };
        library.policy.reload(&config);
        set_log_level(config.log_level);
        let changed = given.changed_since(&latest);
        let applied: Vec<_> = changed.into_iter().filter(|name| can_change(name)).collect();
        let changed = given.changed_since(&at_start);
        let waiting: Vec<_> = changed.into_iter().filter(|name| !can_change(name)).collect();
        let applied = if applied.is_empty() { "none".into() } else { applied.join(", ") };
        tracing::info!("the settings were reloaded; changes now in effect: {applied}");
        if !waiting.is_empty() {
            tracing::warn!("these settings change only with a restart: {}", waiting.join(", "));
        }
        latest = given;
    }
    std::future::pending().await
}
