//! Reloads the settings when a running gateway gets SIGHUP. Only some settings take effect without a
//! restart; the log names the changed settings that do not.

use std::{convert::Infallible, path::Path};

use tokio::signal::unix::Signal;
use tracing::Level;

use crate::{
    config::{Config, SettingsSnapshot},
    library::Library,
};

fn is_reloadable(setting: &str) -> bool {
    let is_upload_policy = setting.starts_with("uploads.") && setting != "uploads.max_concurrent";
    is_upload_policy || matches!(setting, "admins" | "log_level")
}

/// Reloads on every signal, and never returns. `at_start` is the settings that the gateway started with.
pub async fn reload_on_sighup(
    mut hangups: Signal,
    file: Option<&Path>,
    at_start: SettingsSnapshot,
    library: &Library,
    set_log_level: impl Fn(Level),
) -> Infallible {
    let mut latest = at_start.clone();
    while hangups.recv().await.is_some() {
        let (config, given) = match Config::load_with_snapshot(file) {
            Ok(loaded) => loaded,
            Err(error) => {
                tracing::error!("the settings were not reloaded, and stay as they were: {error}");
                continue;
            }
        };
        library.policy().reload(&config);
        set_log_level(config.log_level);
        let changed = given.changed_since(&latest);
        let applied: Vec<_> = changed.into_iter().filter(|name| is_reloadable(name)).collect();
        let changed = given.changed_since(&at_start);
        let waiting: Vec<_> = changed.into_iter().filter(|name| !is_reloadable(name)).collect();
        let applied = if applied.is_empty() { "none".into() } else { applied.join(", ") };
        tracing::info!("the settings were reloaded; changes now in effect: {applied}");
        if !waiting.is_empty() {
            tracing::warn!("these settings change only with a restart: {}", waiting.join(", "));
        }
        latest = given;
    }
    std::future::pending().await
}
