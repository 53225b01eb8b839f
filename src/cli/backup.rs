//! `seedhead backup` and `seedhead restore`. These commands open the catalog and the store directly,
//! instead of talking to a gateway.

use std::{path::Path, sync::Arc};

use anyhow::{Result, anyhow, ensure};

use super::{
    options::GlobalOptions,
    output::{print_notice, print_result},
    progress,
};
use crate::{
    app::{
        backup::{self, BackupReport},
        recover,
    },
    config::ByteCount,
    content::printable,
};

pub async fn make(folder: &Path, verify: bool, options: &GlobalOptions) -> Result<()> {
    let bar = progress::bar("Copying", "", 0);
    let copied = backup::backup(
        &options.local_config()?,
        folder,
        verify,
        Arc::new(progress::callback(&bar)),
    )
    .await?;
    drop(bar);
    match (copied.is_encrypted, copied.has_encryption_key) {
        (true, true) => {
            print_notice("The encryption key is in the data folder, so the backup has it too.")
        }
        (true, false) => print_notice(
            "The backup is encrypted and does not hold the key. Keep the key that is in use now.",
        ),
        _ => {}
    }
    report(&copied, &format!("Backed up to {}", folder.display()), options)
}

pub async fn restore(folder: &Path, options: &GlobalOptions) -> Result<()> {
    let config = options.local_config()?;
    let bar = progress::bar("Copying", "", 0);
    let copied = backup::restore(&config, folder, Arc::new(progress::callback(&bar))).await?;
    drop(bar);
    report(&copied, &format!("Restored into {}", config.data_dir.display()), options)
}

pub async fn restore_from_replicas(options: &GlobalOptions) -> Result<()> {
    let config = options.local_config()?;
    let bar = progress::bar("Rebuilding", "", 0);
    let (restored, shortfall) =
        recover::from_replicas(&config, options.key.as_deref(), progress::callback(&bar)).await?;
    drop(bar);
    if options.json {
        print_result(serde_json::json!(restored))?;
    } else {
        print_result(format_args!(
            "Restored {} file(s) and {} folder(s) into {}, of which {} were fetched now",
            restored.files,
            restored.folders,
            config.data_dir.display(),
            ByteCount(restored.bytes)
        ))?;
        for failed in &restored.failed {
            let name = failed.name.as_ref().map(ToString::to_string).unwrap_or_default();
            print_result(printable(&format!(
                "failed  {}  {name}: {}",
                failed.hash, failed.reason
            )))?;
        }
    }
    print_notice(
        "If the gateway that made these replicas still runs, do not start this one: each would delete the other's.",
    );
    shortfall.map_or(Ok(()), |shortfall| Err(anyhow!(shortfall)))
}

/// Prints what was copied, and fails if any content was damaged or unknown to the catalog.
fn report(copied: &BackupReport, what: &str, options: &GlobalOptions) -> Result<()> {
    if options.json {
        print_result(serde_json::json!(copied))?;
    } else {
        print_result(format_args!(
            "{what}: {} in all, {} copied now",
            ByteCount(copied.bytes),
            ByteCount(copied.copied_bytes)
        ))?;
        copied.damaged.iter().try_for_each(|id| print_result(format_args!("damaged  {id}")))?;
        copied.unknown.iter().try_for_each(|path| print_result(format_args!("unknown  {path}")))?;
    }
    ensure!(
        copied.damaged.is_empty(),
        "{} damaged, with no good copy on either side; all else was copied, and uploading those files again repairs them",
        copied.damaged.len()
    );
    ensure!(
        copied.unknown.is_empty(),
        "{}; all else was copied; {}",
        crate::store::describe_unknown(copied.unknown.len()),
        backup::UNKNOWN_REMEDY
    );
    Ok(())
}
