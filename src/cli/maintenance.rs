//! `seedhead check`, `expire` and `audit`. The first two go through the gateway if one is running, and
//! else open the data folder themselves.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use reqwest::Method;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::{Options, client::Client, field, note, progress, say, size};
use crate::{
    app::{InUse, Offline, backup},
    config::Size,
    library,
};

#[derive(clap::Args)]
pub struct Check {
    /// Mend damaged pieces from good copies in other files or on replica servers, and convert damaged videos again
    #[arg(long)]
    repair: bool,
    /// Also take good pieces from this backup
    #[arg(long, value_name = "DIR", requires = "repair")]
    from: Option<PathBuf>,
}

impl Check {
    pub async fn run(self, options: &Options) -> Result<()> {
        if let Some(folder) = self.from.as_ref().filter(|_| options.server.is_none()) {
            backup::require(folder)?;
        }
        let (repair, from) = (self.repair, self.from.map(std::path::absolute).transpose()?);
        let (bar, mut faults) = (progress::bar("Checking", "", 0), 0);
        let mut unknown = 0;
        let mut show = |event: Value| {
            let line = match (field(&event, "event").as_str(), field(&event, "outcome").as_str()) {
                ("progress", _) => {
                    bar.set_length(event["total"].as_u64().unwrap_or_default());
                    bar.set_position(event["checked"].as_u64().unwrap_or_default());
                    return Ok(());
                }
                ("done", _) => format!(
                    "Checked {} in {} file(s) and conversion(s)",
                    size(&event["bytes"]),
                    event["contents"]
                ),
                ("unknown", _) => {
                    unknown += 1;
                    format!("unknown   {}", field(&event, "path"))
                }
                ("catalog", _) => {
                    faults += 1;
                    format!("The catalog is damaged: {}", field(&event, "fault"))
                }
                (_, outcome) => {
                    faults += usize::from(outcome == "damaged");
                    let (hash, name) = (field(&event, "sha256"), field(&event, "name"));
                    let reason = field(&event, "reason");
                    format!(
                        "{outcome:<8}  {hash}  {} piece(s)  {name}\n          {reason}",
                        event["pieces"]
                    )
                }
            };
            bar.suspend(|| if options.json { say(&event) } else { say(line.trim_end()) })
        };
        match offline(options).await? {
            Some(offline) => {
                let check = library::Check { repair, from };
                follow(|sender| offline.library.check(check, sender), &mut show).await?;
                offline.close().await;
            }
            None => {
                ask(
                    options,
                    "/api/admin/check",
                    json!({ "repair": repair, "from": from }),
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

#[derive(clap::Args)]
pub struct Expire {
    /// List what would be removed, and remove nothing
    #[arg(long)]
    dry_run: bool,
}

impl Expire {
    pub async fn run(self, options: &Options) -> Result<()> {
        let (mut count, mut bytes) = (0, 0);
        let mut show = |event: Value| {
            let is_done = event["event"] == "done";
            if !is_done {
                (count, bytes) = (count + 1, bytes + event["size"].as_u64().unwrap_or_default());
            }
            match (options.json, is_done) {
                (true, _) => return say(event),
                (_, false) => {
                    let [hash, rule, name] =
                        ["hash", "rule", "name"].map(|name| field(&event, name));
                    return say(format_args!(
                        "{hash:<64}  {:>9}  rule {rule}  {name}",
                        size(&event["size"])
                    ));
                }
                _ if event["rules"] == 0 => {
                    note("The gateway has no retention rules, so nothing expires.")
                }
                _ if event["dry_run"] == true => {
                    note(format_args!("A dry run: {count} would be removed, with {}.", Size(bytes)))
                }
                _ => note(format_args!("Removed {count}, with {}.", Size(bytes))),
            }
            Ok(())
        };
        match offline(options).await? {
            Some(offline) => {
                follow(|sender| offline.library.expire(self.dry_run, sender), &mut show).await?;
                offline.close().await;
                Ok(())
            }
            None => {
                ask(options, "/api/admin/expire", json!({ "dry_run": self.dry_run }), &mut show)
                    .await
            }
        }
    }
}

pub async fn audit(options: &Options) -> Result<()> {
    let client = Client::new(options)?;
    client.send(client.signed(Method::POST, client.url("/api/admin/audit", &[]), None)?).await?;
    say(match options.json {
        true => r#"{"started":true}"#,
        false => "Started. It is over when `seedhead status` has no replicas waiting.",
    })
}

/// None if a gateway has the folder, or the options name one.
async fn offline(options: &Options) -> Result<Option<Offline>> {
    if options.server.is_some() {
        return Ok(None);
    }
    match Offline::open(&options.config()?).await {
        Err(error) if error.is::<InUse>() => Ok(None),
        opened => opened.map(Some),
    }
}

async fn follow<T: Serialize, F: Future<Output = library::Result<()>>>(
    work: impl FnOnce(mpsc::Sender<T>) -> F,
    show: &mut impl FnMut(Value) -> Result<()>,
) -> Result<()> {
    let (sender, mut events) = mpsc::channel(16);
    let showing = async move {
        while let Some(event) = events.recv().await {
            show(json!(event))?;
        }
        anyhow::Ok(())
    };
    let (worked, shown) = tokio::join!(work(sender), showing);
    shown.and(worked.map_err(Into::into))
}

async fn ask(
    options: &Options,
    path: &str,
    body: Value,
    show: &mut impl FnMut(Value) -> Result<()>,
) -> Result<()> {
    let client = Client::new(options)?;
    let (mut reply, mut unread) =
        (client.send(client.signed_json(Method::POST, path, &body)?).await?, Vec::new());
    let mut is_done = false;
    while let Ok(Some(bytes)) = reply.chunk().await {
        unread.extend_from_slice(&bytes);
        while let Some(end) = unread.iter().position(|&byte| byte == b'\n') {
            let Ok(event) = serde_json::from_slice::<Value>(unread.drain(..=end).as_slice()) else {
                continue;
            };
            if event["event"] == "error" {
                bail!("{}", field(&event, "message"));
            }
            is_done = event["event"] == "done";
            show(event)?;
        }
    }
    ensure!(is_done, "the gateway stopped answering before it was done; run this again");
    Ok(())
}
