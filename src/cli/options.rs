//! The flags that every command accepts.

use std::path::PathBuf;

use anyhow::Result;

use super::logging;
use crate::config::{Config, LogFormat};

/// The flags that every command accepts.
#[derive(clap::Args)]
#[command(next_help_heading = "Common options")]
pub struct GlobalOptions {
    /// The gateway's settings [default: ./config.toml, if there is one]
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The gateway to talk to [default: the local one]
    #[arg(long, global = true, value_name = "URL")]
    pub server: Option<String>,
    /// The secret key to sign with [default: the local gateway's key]
    #[arg(long, global = true, value_name = "FILE")]
    pub key: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true)]
    pub json: bool,
}

impl GlobalOptions {
    pub fn config(&self) -> Result<Config> {
        Ok(Config::load(self.config.as_deref())?)
    }

    /// Loads the settings for a command that opens the data folder directly. Rejects `--server`, and
    /// starts the log so that warnings from the store and the catalog are shown.
    pub fn local_config(&self) -> Result<Config> {
        anyhow::ensure!(
            self.server.is_none(),
            "this works on the data folder, not through --server; run it on the gateway's machine, with its --config"
        );
        let _ = logging::start(tracing::Level::WARN, LogFormat::Text);
        self.config()
    }
}
