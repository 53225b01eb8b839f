//! `seedhead rm`.

use anyhow::{Context, Result, bail};
use reqwest::Method;

use super::{Options, client::Client, say};
use crate::content::{ContentId, InfoHash};

#[derive(clap::Args)]
pub struct Rm {
    /// A file's SHA-256 or URL, or a collection's infohash
    #[arg(required_unless_present = "unfinished", value_name = "SHA256")]
    targets: Vec<String>,
    /// Cancel your unfinished uploads, which count against your quota
    #[arg(long)]
    unfinished: bool,
}

impl Rm {
    pub async fn run(self, options: &Options) -> Result<()> {
        let targets =
            self.targets.iter().map(|target| route(target)).collect::<Result<Vec<_>>>()?;
        let client = Client::new(options)?;
        if self.unfinished {
            let can_resume = client.get("/api/node").await?["uploads"]["resumable"] == true;
            for path in
                can_resume.then_some("/api/uploads").into_iter().chain(["/api/collections/parts"])
            {
                client.send(client.signed(Method::DELETE, client.url(path, &[]), None)?).await?;
            }
        }
        for (id, list) in targets {
            let request =
                client.signed(Method::DELETE, client.url(&format!("{list}/{id}"), &[]), None)?;
            client.send(request).await.with_context(|| format!("cannot remove {id}"))?;
            say(if options.json {
                serde_json::json!({ "deleted": id }).to_string()
            } else {
                format!("Removed {id}")
            })?;
        }
        Ok(())
    }
}

/// The hash, and the path of the list that it is in.
pub fn route(target: &str) -> Result<(String, &'static str)> {
    let hash = super::hash_in(target);
    if let Ok(id) = hash.parse::<ContentId>() {
        Ok((id.to_string(), "/api/users/me/files"))
    } else if let Ok(infohash) = hash.parse::<InfoHash>() {
        Ok((infohash.to_string(), "/api/collections"))
    } else {
        bail!(
            "{target:?} is neither a SHA-256 nor an infohash; `seedhead ls` shows them in its first column"
        )
    }
}
