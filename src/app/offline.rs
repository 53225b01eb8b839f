//! Maintenance commands that work directly on a data folder, while no gateway is using it.

use std::{fs, path::Path, sync::Arc};

use anyhow::{Context, Result, bail, ensure};

use super::{
    data_dir::{self, DataDir},
    services::{self, OpenedLibrary},
    store_location,
};
use crate::{
    config::{Config, DatabaseUrl},
    content::Timestamp,
    library::{Library, StorageServices},
    store::{keyring, sync_folder},
};

/// A library that a command has opened without starting a gateway. It holds the data folder's lock.
pub struct OfflineLibrary {
    pub library: Arc<Library>,
    storage: StorageServices,
    data_dir: DataDir,
}

impl OfflineLibrary {
    /// Locks the data folder. Fails with [`super::DataDirInUse`] if a gateway is running.
    pub fn lock(config: &Config) -> Result<DataDir> {
        if !config.is_shared() {
            data_dir::require(&config.data_dir)?;
        }
        let data_dir = DataDir::open(config)?;
        data_dir::require_owner(&config.data_dir)?;
        keyring::require_if_encrypted(&config.data_dir)?;
        Ok(data_dir)
    }

    pub async fn open(config: &Config) -> Result<Self> {
        let data_dir = Self::lock(config)?;
        let OpenedLibrary { library, storage, .. } =
            services::open_library(config, &data_dir).await?;
        Ok(Self { library, storage, data_dir })
    }

    /// Encrypts or decrypts every object that does not match the encryption setting, and returns
    /// how many objects that was. Calls `done` with the size of each content.
    pub async fn convert(&self, config: &Config, done: impl Fn(u64)) -> Result<usize> {
        let StorageServices { store, catalog, .. } = &self.storage;
        let others = "other gateways are using this store; stop them all first";
        let is_alone =
            async || anyhow::Ok(!catalog.is_shared() || catalog.other_gateways().await?.is_empty());
        ensure!(is_alone().await?, others);
        store.audit().review_leftovers().await?;
        self.library.resumable_uploads().expire_uploads(Timestamp::now()).await?;
        for upload in catalog.all_unfinished_uploads().await? {
            store.uploads().convert_upload(&upload).await?;
        }
        // Spools are removed instead of converted. Their imports start again from the beginning.
        for id in store.spool_dir().imports_with_spools().await? {
            store.spool_dir().remove_spool(id).await?;
        }
        let mut after = None;
        let mut count = 0;
        while let Some(content) = catalog.content_after(after).await? {
            count += store.converter().convert(&content).await?;
            done(content.size);
            after = Some(content.id);
        }
        let folder = &self.data_dir.path;
        store.sweeper().sweep().await;
        ensure!(is_alone().await?, others);
        if let Some(name) = store.converter().any_unconverted().await? {
            bail!(
                "{name} belongs to no content or is damaged, and was not converted; move it away, or wait for a backup that is being made, and run this again"
            );
        }
        if !config.encryption.enabled && catalog.is_shared() {
            // Check once more inside the transaction. A gateway that has started meanwhile may be
            // encrypting with the key that is about to be removed.
            let mut tx = catalog.begin().await?;
            ensure!(is_alone().await?, others);
            tx.remove_persisted_value(keyring::CATALOG_KEY).await?;
            tx.commit().await?;
        }
        if !config.encryption.enabled && !catalog.is_shared() && folder.join(keyring::FILE).exists()
        {
            fs::remove_file(folder.join(keyring::FILE))?;
            sync_folder(folder)?;
        }
        Ok(count)
    }

    /// Changes the operator's key of a store that gateways share. Running gateways need not stop.
    pub async fn rotate_shared(config: &Config, url: &DatabaseUrl, new_file: &Path) -> Result<()> {
        let catalog = store_location::connect(url).await?;
        let mut tx = catalog.begin().await?;
        let lines: Option<String> = catalog.persisted_value(keyring::CATALOG_KEY).await?;
        let lines = lines.context("this store is not encrypted, so it has no key to change")?;
        tx.put_persisted_value(
            keyring::CATALOG_KEY,
            &keyring::rewrap(&config.encryption, &lines, new_file)?,
        )
        .await?;
        Ok(tx.commit().await?)
    }

    pub async fn close(self) {
        services::close(&self.storage).await;
    }
}
