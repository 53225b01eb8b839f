//! The `KEYRING` file, which holds the store's data key wrapped (encrypted) with the operator's
//! key.
//!
//! Each line is one wrapped copy of the data key, in base64. There are two lines only while the
//! operator's key file is being replaced. Gateways that share a catalog keep the same text in the
//! catalog instead of in a file.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};

use super::{
    data_key::DataKey,
    durable::replace_file,
    object_dir::{ObjectDir, StoreEncryption},
};
use crate::{
    config::{Config, EncryptionConfig, MasterKey, text},
    content::Timestamp,
};

pub const FILE: &str = "KEYRING";
/// The key of the keyring's text among the persisted values of a shared catalog.
pub const CATALOG_KEY: &str = "keyring";
pub const DEFAULT_KEY_FILE: &str = "encryption.key";

/// The file that the operator's key is read from. `None` if the settings hold the key itself.
pub fn key_path(config: &Config) -> Option<PathBuf> {
    let file = config
        .encryption
        .key_file
        .clone()
        .unwrap_or_else(|| config.data_dir.join(DEFAULT_KEY_FILE));
    config.encryption.key.is_none().then_some(file)
}

/// Reads the data key from the keyring of a data folder or a backup, if it has a keyring. Writes
/// nothing.
pub fn unlock(settings: &EncryptionConfig, folder: &Path) -> Result<StoreEncryption> {
    let path = folder.join(FILE);
    let vault = path.try_exists()?.then(|| read(settings, folder)).transpose()?;
    Ok(StoreEncryption {
        encrypts_new_files: settings.enabled && vault.is_some(),
        data_key: vault.map(Into::into),
    })
}

/// Fails if the folder has encrypted objects but no keyring. Without a keyring this lists every
/// object, so it is too slow to run at every start-up.
pub fn require_if_encrypted(folder: &Path) -> Result<()> {
    let is_plain =
        || ObjectDir::new(folder, StoreEncryption::default()).unconverted_files().next().is_none();
    ensure!(
        folder.join(FILE).try_exists()? || is_plain(),
        "{} has encrypted content but no {FILE} file; put it back from a backup",
        folder.display()
    );
    Ok(())
}

/// Returns the operator's key, and the name of the setting or file that it came from.
pub fn master_key(settings: &EncryptionConfig, folder: &Path) -> Result<(MasterKey, String)> {
    if let Some(key) = &settings.key {
        return Ok((key.clone(), "encryption.key".to_owned()));
    }
    let file = settings.key_file.clone().unwrap_or_else(|| folder.join(DEFAULT_KEY_FILE));
    ensure!(
        file.exists(),
        "{} is encrypted, and its key is missing: there is no {}; put it back, or set encryption.key or encryption.key_file",
        folder.display(),
        file.display()
    );
    Ok((MasterKey::from_file(&file)?, file.display().to_string()))
}

fn read(settings: &EncryptionConfig, folder: &Path) -> Result<DataKey> {
    let (key, source) = master_key(settings, folder)?;
    unwrap(&text::read(&folder.join(FILE))?, &key).with_context(|| {
        format!("the key from {source} is the wrong key for {}; give the one that it was encrypted with", folder.join(FILE).display())
    })
}

/// Decrypts the data key from the text of a keyring. `None` if `key` opens none of the lines.
pub fn unwrap(lines: &str, key: &MasterKey) -> Option<DataKey> {
    let mut wrappings = lines.split_whitespace().filter_map(|line| STANDARD.decode(line).ok());
    wrappings.find_map(|wrapped| DataKey::unwrap(&wrapped, key))
}

fn wrap(vault: &DataKey, keys: &[&MasterKey]) -> String {
    keys.iter().map(|key| STANDARD.encode(vault.wrap(key)) + "\n").collect()
}

/// The operator's key for a shared store, which the settings must give. The default key file is not
/// accepted, because it would be lost when that gateway's data folder is discarded.
fn key_from_settings(settings: &EncryptionConfig, remedy: &str) -> Result<MasterKey> {
    match (&settings.key, &settings.key_file) {
        (Some(key), _) => Ok(key.clone()),
        (None, Some(file)) => Ok(MasterKey::from_file(file)?),
        (None, None) => bail!(
            "gateways that share an encrypted store all need its key in their settings, as encryption.key_file or encryption.key; {remedy}"
        ),
    }
}

/// Generates a data key for a shared store, and returns the text of its keyring.
pub fn create_shared(settings: &EncryptionConfig) -> Result<String> {
    Ok(wrap(
        &DataKey::generate(),
        &[&key_from_settings(settings, "make one with `openssl rand -base64 32`")?],
    ))
}

fn open_shared(settings: &EncryptionConfig, lines: &str) -> Result<DataKey> {
    let remedy = "give the one that it has, which may be the file encryption.key in the first gateway's data folder";
    unwrap(lines, &key_from_settings(settings, remedy)?).context(
        "this is the wrong encryption key for the store in this database; give the one that it was encrypted with",
    )
}

/// Like [`unlock`], for the keyring text that a shared catalog holds.
pub fn unlock_shared(settings: &EncryptionConfig, lines: &str) -> Result<StoreEncryption> {
    Ok(StoreEncryption {
        encrypts_new_files: settings.enabled,
        data_key: Some(open_shared(settings, lines)?.into()),
    })
}

/// Returns the text of a keyring that wraps the same data key with the key in `new_file`. Creates
/// `new_file` if it does not exist.
pub fn rewrap(settings: &EncryptionConfig, lines: &str, new_file: &Path) -> Result<String> {
    Ok(wrap(&open_shared(settings, lines)?, &[&read_or_make(new_file)?]))
}

/// Like [`unlock`], for the gateway's data folder. Creates the keyring when encryption is turned on
/// for the first time.
pub fn unlock_or_create(config: &Config) -> Result<StoreEncryption> {
    let folder = &config.data_dir;
    if config.encryption.enabled && !folder.join(FILE).try_exists()? {
        require_if_encrypted(folder)?;
        let key = match (&config.encryption.key, &config.encryption.key_file) {
            (Some(key), _) => key.clone(),
            (None, Some(file)) => {
                ensure!(
                    file.exists(),
                    "there is no {} (encryption.key_file); make it with `openssl rand -base64 32`",
                    file.display()
                );
                MasterKey::from_file(file)?
            }
            (None, None) => read_or_make(&folder.join(DEFAULT_KEY_FILE))?,
        };
        write(folder, &DataKey::generate(), &[&key])?;
    }
    unlock(&config.encryption, folder)
}

fn read_or_make(path: &Path) -> Result<MasterKey> {
    if !path.exists() {
        MasterKey::generate().save(path)?;
        tracing::warn!(
            "made an encryption key in {}; back it up now, because without it the content is lost for good",
            path.display()
        );
    }
    Ok(MasterKey::from_file(path)?)
}

fn write(folder: &Path, vault: &DataKey, keys: &[&MasterKey]) -> Result<()> {
    replace_file(&folder.join(FILE), wrap(vault, keys).as_bytes())
        .with_context(|| format!("cannot write {FILE} in {}", folder.display()))
}

/// Changes the operator's key. With `new_file`, the new key is read from that file, which is
/// created if it does not exist. Otherwise a new key is generated and replaces the current key
/// file. Returns the path of the new key and, in the second case, the path where the old key was
/// saved.
pub fn rotate(config: &Config, new_file: Option<&Path>) -> Result<(PathBuf, Option<PathBuf>)> {
    let folder = &config.data_dir;
    let vault = unlock(&config.encryption, folder)?
        .data_key
        .context("this store is not encrypted, so it has no key to change")?;
    if let Some(file) = new_file {
        write(folder, &vault, &[&read_or_make(file)?])?;
        return Ok((file.to_owned(), None));
    }
    let file = key_path(config)
        .context("the key is in the settings, not in a file; give --new-key-file FILE")?;
    let old = MasterKey::from_file(&file)?;
    let new = MasterKey::generate();
    // Keep the old key, because existing backups need it until they are made again.
    let retired = file.with_added_extension(format!(
        "until-{}-{:04x}",
        Timestamp::now().0,
        rand::random::<u16>()
    ));
    old.save(&retired).context(
        "the key cannot be changed where it is; make a new one, and give --new-key-file FILE",
    )?;
    // Wrap with both keys while the key file is replaced, so that after a crash the keyring opens
    // with whichever key the file holds.
    write(folder, &vault, &[&old, &new])?;
    replace_file(&file.canonicalize()?, (new.to_base64() + "\n").as_bytes())
        .with_context(|| format!("cannot replace {}; give --new-key-file FILE", file.display()))?;
    write(folder, &vault, &[&new])?;
    Ok((file, Some(retired)))
}
