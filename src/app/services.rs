//! Opens and closes the store, the catalog and the library, for a gateway or for an offline command.

use std::sync::Arc;

use anyhow::{Context, Result};
use nostr::Keys;

use super::{data_dir::DataDir, store_location};
use crate::{
    config::Config,
    library::{Library, StorageServices},
    media::MediaService,
    replica::ReplicaService,
    store::{LocalDisk, ObjectDir, Store, keyring},
};

/// The library, the storage under it, and the gateway's own Nostr keys.
pub struct OpenedLibrary {
    pub storage: StorageServices,
    pub library: Arc<Library>,
    pub keys: Keys,
}

/// Opens the store, the catalog and the library. The encryption key is checked before anything in
/// the data folder is changed.
pub async fn open_library(config: &Config, data_dir: &DataDir) -> Result<OpenedLibrary> {
    let open_disk = |encryption| {
        LocalDisk::open(
            ObjectDir::new(&data_dir.path, encryption),
            config.storage.min_free.map(|size| size.0),
        )
        .with_context(|| format!("cannot prepare {}", data_dir.path.display()))
    };
    let bucket = store_location::open_bucket(config)?;
    let open_catalog = async || {
        store_location::refuse_taken_bucket(config, data_dir, bucket.as_ref()).await?;
        let catalog = store_location::open_catalog(config, data_dir).await?;
        store_location::check_content_location(config, &catalog, bucket.as_ref())
            .await
            .map(|()| catalog)
    };
    let (keys, disk, catalog) = if config.is_shared() {
        let catalog = open_catalog().await?;
        let (keys, encryption) = store_location::join_cluster(config, &catalog, data_dir).await?;
        (keys, open_disk(encryption)?, catalog)
    } else {
        let encryption = keyring::unlock_or_create(config)?;
        // The disk is opened first, because that frees the space that the catalog needs when the
        // disk is full.
        let disk = open_disk(encryption)?;
        let catalog = open_catalog().await?;
        (data_dir.keys(config)?, disk, catalog)
    };
    let keyring = store_location::keyring_text(config, &catalog).await?;
    let replicas =
        ReplicaService::new(config, &keys, catalog.clone(), &disk.object_dir.encryption, keyring);
    let store = Store::new(disk, bucket, catalog.clone(), config);
    let store =
        Arc::new(store.with_repair_source(replicas.as_ref().map(ReplicaService::repair_source)));
    store.audit().protect_leftovers().await?;
    let media = MediaService::new(Arc::clone(&store), catalog.clone(), config);
    let storage = StorageServices { store, catalog, media, replicas };
    let library = Library::new(storage.clone(), config, keys.public_key().into()).await?;
    Ok(OpenedLibrary { storage, library: Arc::new(library), keys })
}

/// Tells the other gateways of a cluster that this one has stopped. If the database is unavailable,
/// they notice when its membership expires.
pub async fn leave(storage: &StorageServices) {
    if storage.catalog.is_shared() {
        let _ = storage.catalog.leave_cluster().await;
    }
}

/// Waits for the changes in progress, and closes the catalog.
pub async fn close(storage: &StorageServices) {
    storage.store.committer().wait_for_changes().await;
    leave(storage).await;
    storage.catalog.close().await;
}
