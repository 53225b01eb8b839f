//! Work on a data folder that no gateway is using.

use std::{fs, sync::Arc};

use anyhow::{Result, bail};

use super::{
    data_dir::{self, DataDir},
    open_library,
};
use crate::{
    config::Config,
    content::Timestamp,
    library::Library,
    store::{keyring, sync_folder},
};

pub struct Offline {
    pub library: Arc<Library>,
    data_dir: DataDir,
}

impl Offline {
    /// Fails with [`super::InUse`] if a gateway is running.
    pub fn lock(config: &Config) -> Result<DataDir> {
        data_dir::require(&config.data_dir)?;
        let data_dir = DataDir::open(&config.data_dir)?;
        data_dir::require_owner(&config.data_dir)?;
        keyring::require_if_encrypted(&config.data_dir)?;
        Ok(data_dir)
    }

    pub async fn open(config: &Config) -> Result<Self> {
        let data_dir = Self::lock(config)?;
        let (library, _) = open_library(config, &data_dir).await?;
        Ok(Self { library, data_dir })
    }

    /// Encrypts or decrypts, as the settings say, what is not so yet. Returns how many files that was.
    /// `done` gets the size of each content.
    pub async fn convert(&self, config: &Config, done: impl Fn(u64)) -> Result<usize> {
        let Library { store, catalog, .. } = &*self.library;
        store.sweep().await;
        self.library.expire_uploads(Timestamp::now()).await?;
        for upload in catalog.all_unfinished_uploads().await? {
            store.convert_upload(&upload).await?;
        }
        // Their imports start again.
        for id in store.spools().await? {
            store.remove_spool(id).await?;
        }
        let (mut after, mut count) = (None, 0);
        while let Some(content) = catalog.content_after(after).await? {
            count += store.convert(&content).await?;
            done(content.size);
            after = Some(content.id);
        }
        let folder = &self.data_dir.path;
        let mut left = store.shelves().files_in_other_form();
        if let Some(first) = left.next() {
            bail!(
                "{} and {} more belong to no content, and were not converted; move them away, or wait for a backup that is being made, and run this again",
                first.display(),
                left.count()
            );
        }
        if !config.encryption.enabled && folder.join(keyring::FILE).exists() {
            fs::remove_file(folder.join(keyring::FILE))?;
            sync_folder(folder)?;
        }
        Ok(count)
    }

    pub async fn close(self) {
        self.library.store.settle().await;
        self.library.catalog.close().await;
    }
}
