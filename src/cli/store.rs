//! `seedhead store`: changing how a data folder is encrypted, while no gateway uses it.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::{options::GlobalOptions, output::print_result, progress};
use crate::{app::OfflineLibrary, config::Config, store::keyring};

/// The subcommands of `seedhead store`.
#[derive(clap::Subcommand)]
pub enum StoreCommand {
    /// Encrypt all unencrypted content. You can interrupt this and run it again
    Encrypt,
    /// Decrypt all encrypted content. You can interrupt this and run it again
    Decrypt,
    /// Change the encryption key. No content is rewritten
    RotateKey {
        /// Use the key in this file, which is created if it does not exist [default: a new key, in the old key's file]
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
    },
}

impl StoreCommand {
    pub async fn run(self, options: &GlobalOptions) -> Result<()> {
        let config = options.local_config()?;
        match self {
            Self::Encrypt => {
                ensure!(
                    config.encryption.enabled,
                    "set encryption.enabled = true first, so that new files are encrypted too"
                );
                convert(&config, "Encrypted", options).await
            }
            Self::Decrypt => {
                ensure!(
                    !config.encryption.enabled,
                    "set encryption.enabled = false first, and leave the key's setting as it is"
                );
                convert(&config, "Decrypted", options).await
            }
            Self::RotateKey { new_key_file } => {
                let (file, retired) =
                    match config.storage.database_url.as_ref().filter(|_| config.is_shared()) {
                        Some(url) => {
                            let file = new_key_file.clone().context(
                                "every gateway will need the new key, so give --new-key-file FILE",
                            )?;
                            OfflineLibrary::rotate_shared(&config, url, &file)
                                .await
                                .map(|()| (file, None))?
                        }
                        None => {
                            let _lock = OfflineLibrary::lock(&config)?;
                            keyring::rotate(&config, new_key_file.as_deref())?
                        }
                    };
                let step = if new_key_file.is_some() {
                    "Name it in encryption.key_file, and back"
                } else {
                    "Back"
                };
                let old = retired
                    .as_ref()
                    .map(|file| format!(", now in {}", file.display()))
                    .unwrap_or_default();
                let text = format!(
                    "The key is now the one in {}. {step} it up. Earlier backups need the old key{old}.",
                    file.display()
                );
                print_result(if options.json {
                    json!({ "key_file": file, "old_key_file": retired }).to_string()
                } else {
                    text
                })
            }
        }
    }
}

/// Rewrites the stored objects to match `encryption.enabled`. `done` is the verb for the final message.
async fn convert(config: &Config, done: &str, options: &GlobalOptions) -> Result<()> {
    let offline = OfflineLibrary::open(config).await?;
    let bar = progress::bar("Converting", "", offline.library.statistics().totals().await?.bytes);
    let converted = offline.convert(config, |bytes| bar.inc(bytes)).await;
    drop(bar);
    offline.close().await;
    let count = converted?;
    print_result(if options.json {
        json!({ "converted": count }).to_string()
    } else {
        format!("{done} {count} blob(s) and chunk(s)")
    })
}
