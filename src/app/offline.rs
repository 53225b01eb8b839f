//! Work on a data folder that no gateway is using.

use std::{fs, sync::Arc};

use anyhow::{Result, ensure};

use super::{
    data_dir::{self, DataDir},
    keyring, open_library,
};
use crate::{config::Config, content::Timestamp, library::Library, store::sync_folder};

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
        let (mut after, mut count) = (None, 0);
        while let Some(content) = catalog.content_after(after).await? {
            count += store.convert(&content).await?;
            done(content.size);
            after = Some(content.id);
        }
        let folder = &self.data_dir.path;
        let left = store.shelves_at(folder).files_in_other_form().count();
        ensure!(
            left == 0,
            "{left} file(s) under blobs/ and chunks/ were not converted: they belong to no content, or a backup is being made; run `seedhead check`, and then this again"
        );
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
