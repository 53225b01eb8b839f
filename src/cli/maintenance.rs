//! `seedhead check`, `expire` and `audit`. The first two ask the gateway if one is running, and
//! otherwise open the data folder directly.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use reqwest::Method;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;
use tokio::sync::mpsc;

use super::{
    client::Client,
    options::GlobalOptions,
    output::{print_notice, print_result},
    progress,
    reply::JsonReply,
};
use crate::{
    api::{
        IntegrityCheckEvent, IntegrityCheckRequest, MaintenanceEvent, RetentionRunEvent,
        RetentionRunRequest,
    },
    app::{DataDirInUse, OfflineLibrary, backup},
    config::ByteCount,
    content::printable,
    library,
};

/// The arguments of `seedhead check`.
#[derive(clap::Args)]
pub struct CheckArgs {
    /// Repair damaged pieces from good copies in other files or on replica servers, and convert damaged videos again
    #[arg(long)]
    repair: bool,
    /// Also take good pieces from this backup
    #[arg(long, value_name = "DIR", requires = "repair")]
    from: Option<PathBuf>,
}

impl CheckArgs {
    pub async fn run(self, options: &GlobalOptions) -> Result<()> {
        if let Some(folder) = self.from.as_ref().filter(|_| options.server.is_none()) {
            backup::require(folder)?;
        }
        let repair = self.repair;
        let from = self.from.map(std::path::absolute).transpose()?;
        let bar = progress::bar("Checking", "", 0);
        let mut faults = 0;
        let mut unknown = 0;
        let mut show = |event: JsonReply<IntegrityCheckEvent>| {
            let line = match event.body {
                IntegrityCheckEvent::Progress { checked, total } => {
                    bar.set_length(total);
                    bar.set_position(checked);
                    return Ok(());
                }
                IntegrityCheckEvent::Done { contents, bytes } => {
                    format!("Checked {} in {contents} file(s) and conversion(s)", ByteCount(bytes))
                }
                IntegrityCheckEvent::Unknown { path } => {
                    unknown += 1;
                    format!("unknown   {}", printable(&path))
                }
                IntegrityCheckEvent::Catalog { fault } => {
                    faults += 1;
                    format!("The catalog is damaged: {}", printable(&fault))
                }
                IntegrityCheckEvent::Damaged { sha256, name, pieces, outcome, reason } => {
                    faults += usize::from(outcome == "damaged");
                    let outcome = printable(&outcome);
                    let name = printable(&name.unwrap_or_default());
                    let reason = printable(&reason.unwrap_or_default());
                    format!("{outcome:<8}  {sha256}  {pieces} piece(s)  {name}\n          {reason}")
                }
                IntegrityCheckEvent::Error { message } => bail!(printable(&message)),
            };
            bar.suspend(|| {
                if options.json { print_result(&event.json) } else { print_result(line.trim_end()) }
            })
        };
        match open_data_folder(options).await? {
            Some(offline) => {
                let check = library::IntegrityCheckOptions { repair, from };
                run_locally(|sender| offline.library.integrity().check(check, sender), &mut show)
                    .await?;
                offline.close().await;
            }
            None => {
                run_on_gateway(
                    options,
                    "/api/admin/check",
                    &IntegrityCheckRequest { repair, from },
                    &mut show,
                )
                .await?
            }
        }
        let remedy = if repair {
            "upload those files again, repair them --from a backup, or bring back the replica servers that have them"
        } else {
            "try `seedhead check --repair`"
        };
        ensure!(faults == 0, "{faults} damaged; {remedy}");
        ensure!(
            unknown == 0,
            "{}; they are kept: {}",
            crate::store::describe_unknown(unknown),
            backup::UNKNOWN_REMEDY
        );
        Ok(())
    }
}

/// The arguments of `seedhead expire`.
#[derive(clap::Args)]
pub struct ExpireArgs {
    /// List what would be removed, and remove nothing
    #[arg(long)]
    dry_run: bool,
}

impl ExpireArgs {
    pub async fn run(self, options: &GlobalOptions) -> Result<()> {
        let mut count = 0;
        let mut bytes = 0;
        let mut show = |event: JsonReply<RetentionRunEvent>| {
            match event.body {
                RetentionRunEvent::Error { message } => bail!(printable(&message)),
                _ if options.json => print_result(event.json)?,
                RetentionRunEvent::Expired { hash, name, size, rule, .. } => {
                    count += 1;
                    bytes += size;
                    let size = ByteCount(size).to_string();
                    print_result(printable(&format!(
                        "{hash:<64}  {size:>9}  rule {rule}  {name}"
                    )))?;
                }
                RetentionRunEvent::Done { rules: Some(0), .. } => {
                    print_notice("The gateway has no retention rules, so nothing expires.")
                }
                RetentionRunEvent::Done { dry_run: true, .. } => print_notice(format_args!(
                    "A dry run: {count} would be removed, with {}.",
                    ByteCount(bytes)
                )),
                RetentionRunEvent::Done { .. } => {
                    print_notice(format_args!("Removed {count}, with {}.", ByteCount(bytes)))
                }
            }
            Ok(())
        };
        match open_data_folder(options).await? {
            Some(offline) => {
                run_locally(
                    |sender| offline.library.retention().expire(self.dry_run, sender),
                    &mut show,
                )
                .await?;
                offline.close().await;
                Ok(())
            }
            None => {
                run_on_gateway(
                    options,
                    "/api/admin/expire",
                    &RetentionRunRequest { dry_run: self.dry_run },
                    &mut show,
                )
                .await
            }
        }
    }
}

pub async fn audit(options: &GlobalOptions) -> Result<()> {
    let client = Client::new(options)?;
    client.send(client.signed(Method::POST, client.url("/api/admin/audit", &[]), None)?).await?;
    print_result(match options.json {
        true => r#"{"started":true}"#,
        false => "Started. It is over when `seedhead status` has no replicas waiting.",
    })
}

/// Opens the data folder directly. Returns None if a running gateway has locked the folder, or if
/// `--server` was given.
async fn open_data_folder(options: &GlobalOptions) -> Result<Option<OfflineLibrary>> {
    if options.server.is_some() {
        return Ok(None);
    }
    match OfflineLibrary::open(&options.config()?).await {
        Err(error) if error.is::<DataDirInUse>() => Ok(None),
        opened => opened.map(Some),
    }
}

/// Runs a task in this process, and passes each of its events to `show`.
async fn run_locally<E: DeserializeOwned, T: Serialize, F: Future<Output = library::Result<()>>>(
    work: impl FnOnce(mpsc::Sender<T>) -> F,
    show: &mut impl FnMut(JsonReply<E>) -> Result<()>,
) -> Result<()> {
    let (sender, mut events) = mpsc::channel(16);
    let showing = async move {
        while let Some(event) = events.recv().await {
            show(JsonReply::parse(json!(event))?)?;
        }
        anyhow::Ok(())
    };
    let (worked, shown) = tokio::join!(work(sender), showing);
    shown.and(worked.map_err(Into::into))
}

/// Runs a task on the gateway, and passes each event of the streamed reply to `show`. Fails if the stream
/// ends before the task is done.
async fn run_on_gateway<E: MaintenanceEvent + DeserializeOwned>(
    options: &GlobalOptions,
    path: &str,
    request: &impl Serialize,
    show: &mut impl FnMut(JsonReply<E>) -> Result<()>,
) -> Result<()> {
    let client = Client::new(options)?;
    let mut reply = client.send(client.signed_json(Method::POST, path, request)?).await?;
    let mut unread = Vec::new();
    let mut is_done = false;
    while let Ok(Some(bytes)) = reply.chunk().await {
        unread.extend_from_slice(&bytes);
        while let Some(end) = unread.iter().position(|&byte| byte == b'\n') {
            // Blank lines are heartbeats.
            let Ok(json) =
                serde_json::from_slice::<serde_json::Value>(unread.drain(..=end).as_slice())
            else {
                continue;
            };
            let Ok(body) = E::deserialize(&json) else {
                // A newer gateway may send a kind of event that this release does not know.
                if options.json {
                    print_result(json)?
                } else {
                    print_notice(printable(&json.to_string()))
                }
                continue;
            };
            is_done = body.is_done();
            show(JsonReply { body, json })?;
        }
    }
    ensure!(is_done, "the gateway stopped answering before it was done; run this again");
    Ok(())
}
