//! Work on a data folder that no gateway is using.

use std::{fs, path::Path, sync::Arc};

use anyhow::{Context, Result, bail, ensure};

use super::{
    data_dir::{self, DataDir},
    home, open_library,
};
use crate::{
    config::{Config, DatabaseUrl},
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
        let (library, _) = open_library(config, &data_dir).await?;
        Ok(Self { library, data_dir })
    }

    /// Encrypts or decrypts, as the settings say, what is not so yet. Returns how many files that was.
    /// `done` gets the size of each content.
    pub async fn convert(&self, config: &Config, done: impl Fn(u64)) -> Result<usize> {
        let Library { store, catalog, .. } = &*self.library;
        let others = "other gateways are using this store; stop them all first";
        let is_alone =
            async || anyhow::Ok(!catalog.is_shared() || catalog.other_gateways().await?.is_empty());
        ensure!(is_alone().await?, others);
        store.review_leftovers().await?;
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
        store.sweep().await;
        ensure!(is_alone().await?, others);
        if let Some(name) = store.any_in_other_form().await? {
            bail!(
                "{name} belongs to no content or is damaged, and was not converted; move it away, or wait for a backup that is being made, and run this again"
            );
        }
        if !config.encryption.enabled && catalog.is_shared() {
            // One that has started meanwhile may be encrypting with this key.
            let mut tx = catalog.begin().await?;
            ensure!(is_alone().await?, others);
            tx.remove_note(keyring::NOTE).await?;
            let _ = tx.commit().await?;
        }
        if !config.encryption.enabled && !catalog.is_shared() && folder.join(keyring::FILE).exists()
        {
            fs::remove_file(folder.join(keyring::FILE))?;
            sync_folder(folder)?;
        }
        Ok(count)
    }

    /// Changes the key of a store that gateways share. Those that are running need not stop.
    pub async fn rotate_shared(config: &Config, url: &DatabaseUrl, new_file: &Path) -> Result<()> {
        let catalog = home::connect(url).await?;
        let mut tx = catalog.begin().await?;
        let lines: Option<String> = catalog.note(keyring::NOTE).await?;
        let lines = lines.context("this store is not encrypted, so it has no key to change")?;
        tx.put_note(keyring::NOTE, &keyring::rewrap(&config.encryption, &lines, new_file)?).await?;
        Ok(tx.commit().await.map(drop)?)
    }

    pub async fn close(self) {
        super::close(&self.library).await;
    }
}
