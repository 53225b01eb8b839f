//! Opens the catalog and the bucket that the settings name, and makes sure that they and the data
//! folder belong together. A catalog with someone else's objects would remove them as unused.

use std::{fs, io};

use anyhow::{Context, Result, bail, ensure};
use nostr::{Keys, PublicKey};
use serde::{Deserialize, Serialize};

use super::data_dir::{self, DataDir, FORMAT, MOVED_CATALOG};
use crate::{
    catalog::{Catalog, Transaction},
    cluster,
    config::{Config, DatabaseUrl, text},
    store::{Bucket, MARK, Sealing, keyring, replace_file},
};

pub const NAME_NOTE: &str = "store name";
pub const HOME_NOTE: &str = "content is in";
pub const IDENTITY_NOTE: &str = "identity";
pub const MIGRATE_NOTE: &str = "copied to a bucket";

/// Where a catalog's content is. One in SQLite with no note has it in its own folder.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Home {
    Folder,
    Bucket,
}

pub async fn open_catalog(config: &Config, data_dir: &DataDir) -> Result<Catalog> {
    let catalog = match &config.storage.database_url {
        Some(url) if config.is_shared() => connect(url).await?.shared(),
        Some(url) => connect(url).await?,
        None => {
            let path = data_dir.catalog();
            Catalog::open(&path).await.with_context(|| format!("cannot open {}", path.display()))?
        }
    };
    Ok(if config.replicas.servers.is_empty() { catalog } else { catalog.replicating() })
}

/// The text of the store's keyring, if it has one.
pub async fn keyring_text(config: &Config, catalog: &Catalog) -> Result<Option<String>> {
    let file = config.data_dir.join(keyring::FILE);
    match catalog.is_shared() {
        true => Ok(catalog.note(keyring::NOTE).await?),
        false => Ok(file.exists().then(|| text::read(&file)).transpose()?),
    }
}

pub async fn connect(DatabaseUrl(url): &DatabaseUrl) -> Result<Catalog> {
    Catalog::connect(url).await.context("cannot open the database (storage.database_url)")
}

pub fn open_bucket(config: &Config) -> Result<Option<Bucket>> {
    let bucket = config.storage.s3_url.as_ref().map(Bucket::new).transpose();
    bucket.context("cannot use the AWS_* variables (for storage.s3_url)")
}

/// A random name tells this store from an empty one that was given the same key, whose backup would
/// wipe this one's.
pub async fn name(catalog: &Catalog) -> Result<String> {
    if let Some(name) = catalog.note(NAME_NOTE).await? {
        return Ok(name);
    }
    let mut tx = catalog.begin().await?;
    let name =
        catalog.note(NAME_NOTE).await?.unwrap_or_else(|| hex::encode(rand::random::<[u8; 16]>()));
    tx.put_note(NAME_NOTE, &name).await?;
    Ok(tx.commit().await.map(|_| name)?)
}

/// The `STORE` object or file, which has the format and the name of the store that the content is of.
pub struct Mark<'a> {
    pub config: &'a Config,
    pub bucket: Option<&'a Bucket>,
    pub name: String,
}

impl Mark<'_> {
    fn place(&self) -> String {
        match &self.config.storage.s3_url {
            Some(url) => format!("{url} (storage.s3_url)"),
            None => self.config.data_dir.display().to_string(),
        }
    }

    /// Fails if it is another store's.
    pub async fn is_there(&self) -> Result<bool> {
        let found = match self.bucket {
            Some(bucket) => bucket.read_mark().await,
            None => match fs::read_to_string(self.config.data_dir.join(MARK)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
                read => read.map(Some),
            },
        };
        let means =
            self.bucket.map_or("", |_| " with AWS_ENDPOINT_URL and the other AWS_* variables");
        let Some(found) = found.with_context(|| format!("cannot read {}{means}", self.place()))?
        else {
            return Ok(false);
        };
        let (format, name) = found.trim().split_once(' ').unwrap_or_default();
        ensure!(
            name == self.name,
            "{} holds the content of another catalog; set storage.database_url to that one's, or choose an empty place",
            self.place()
        );
        data_dir::check_format(format, &std::path::Path::new(&self.place()).join(MARK))
            .map(|()| true)
    }

    pub async fn write(&self) -> Result<()> {
        let text = format!("{FORMAT} {}\n", self.name);
        let written = match self.bucket {
            Some(bucket) => bucket.write_mark(text).await,
            None => replace_file(&self.config.data_dir.join(MARK), text.as_bytes()),
        };
        written.with_context(|| format!("cannot write to {}", self.place()))
    }

    pub fn home(&self) -> Home {
        if self.bucket.is_some() { Home::Bucket } else { Home::Folder }
    }
}

/// Before a new SQLite catalog is made, which would be in the way once the settings are corrected.
pub async fn refuse_taken_bucket(
    config: &Config,
    data_dir: &DataDir,
    bucket: Option<&Bucket>,
) -> Result<()> {
    if bucket.is_some() && config.storage.database_url.is_none() && !data_dir.has_catalog() {
        Mark { config, bucket, name: String::new() }.is_there().await?;
    }
    Ok(())
}

/// An empty catalog takes the place that the settings give it.
pub async fn check(config: &Config, catalog: &Catalog, bucket: Option<&Bucket>) -> Result<()> {
    let mut noted: Option<Home> = catalog.note(HOME_NOTE).await?;
    ensure!(
        bucket.is_some() || noted != Some(Home::Bucket),
        "this catalog's content is in a bucket; set storage.s3_url"
    );
    if bucket.is_none() && catalog.note::<serde_json::Value>(MIGRATE_NOTE).await?.is_some() {
        // What is added from here on may come before the place that the copy had reached.
        let mut tx = catalog.begin().await?;
        tx.remove_note(MIGRATE_NOTE).await?;
        let _ = tx.commit().await?;
    }
    if bucket.is_none() && config.storage.database_url.is_none() {
        // On a full disk, the name waits for another start.
        let _ = name(catalog).await;
        return Ok(());
    }
    ensure!(
        noted.is_some() || !config.data_dir.join(MOVED_CATALOG).exists(),
        "the catalog of {} is not in this database; correct storage.database_url, or finish the move with `seedhead migrate`",
        config.data_dir.display()
    );
    let mark = Mark { config, bucket, name: name(catalog).await? };
    if noted.is_none() && catalog.taken().await? == 0 {
        mark.is_there().await?;
        let mut tx = catalog.begin().await?;
        noted = catalog.note(HOME_NOTE).await?;
        if noted.is_none() {
            mark.write().await?;
            tx.put_note(HOME_NOTE, &noted.insert(mark.home())).await?;
            let _ = tx.commit().await?;
        }
    }
    // Read again, since a gateway that started beside us may have stored something by now.
    match (catalog.note(HOME_NOTE).await?, mark.home()) {
        (None | Some(Home::Folder), Home::Bucket) => bail!(
            "this gateway's content is not in a bucket yet; stop it and run `seedhead migrate`, or remove storage.s3_url"
        ),
        _ if mark.is_there().await? => Ok(()),
        (_, Home::Bucket) => {
            bail!("this catalog's content is not in {}, which has no {MARK} object", mark.place())
        }
        (_, Home::Folder) => bail!(
            "this catalog's content is in another data folder than {}; for several gateways, set storage.s3_url too",
            mark.place()
        ),
    }
}

/// Joins the gateways that share a catalog, with the identity and the data key that they have.
pub async fn join(
    config: &Config,
    catalog: &Catalog,
    data_dir: &DataDir,
) -> Result<(Keys, Sealing)> {
    let mut tx = catalog.begin().await?;
    let is_alone = tx.join(cluster::TERM).await?;
    let noted: Option<PublicKey> = catalog.note(IDENTITY_NOTE).await?;
    let remedy = "gateways that share a catalog need the same identity.key or identity.key_file; the first one's key is its gateway.key";
    ensure!(
        noted.is_none() || config.identity.is_some() || config.key_path().exists(),
        "this gateway has no key: {remedy}"
    );
    let keys = data_dir.keys(config)?;
    if noted != Some(keys.public_key()) {
        ensure!(
            noted.is_none() || (is_alone && config.identity.is_some()),
            "this gateway has another key than the others: {remedy}"
        );
        tx.put_note(IDENTITY_NOTE, &keys.public_key()).await?;
    }
    let others = catalog.other_gateways().await?;
    ensure!(
        config.encryption.enabled || !others.iter().flat_map(|it| &it.terms).any(|it| it.encrypts),
        "the other gateways encrypt what they store; set encryption.enabled = true, or stop them all before you turn it off"
    );
    let sealing = unlock(config, catalog, &mut tx, is_alone).await?;
    let _ = tx.commit().await?;
    Ok((keys, sealing))
}

async fn unlock(
    config: &Config,
    catalog: &Catalog,
    tx: &mut Transaction,
    is_alone: bool,
) -> Result<Sealing> {
    let lines = match catalog.note::<String>(keyring::NOTE).await? {
        Some(lines) => lines,
        None if !config.encryption.enabled => return Ok(Sealing::default()),
        None => {
            ensure!(
                is_alone,
                "the other gateways could not read what this one encrypts; stop them all before you turn encryption on"
            );
            let lines = keyring::create_shared(&config.encryption)?;
            tx.put_note(keyring::NOTE, &lines).await.map(|()| lines)?
        }
    };
    keyring::unlock_shared(&config.encryption, &lines)
}
