//! `seedhead rm`: removes the caller's files, collections or unfinished uploads.

use anyhow::{Context, Result};
use reqwest::Method;

use super::{client::Client, item::hash_and_route, options::GlobalOptions, output::print_result};
use crate::api::NodeInfo;

/// The arguments of `seedhead rm`.
#[derive(clap::Args)]
pub struct RmArgs {
    /// A file's SHA-256 or URL, or a collection's infohash
    #[arg(required_unless_present = "unfinished", value_name = "SHA256")]
    targets: Vec<String>,
    /// Cancel your unfinished uploads, which count against your quota
    #[arg(long)]
    unfinished: bool,
}

impl RmArgs {
    pub async fn run(self, options: &GlobalOptions) -> Result<()> {
        let targets =
            self.targets.iter().map(|target| hash_and_route(target)).collect::<Result<Vec<_>>>()?;
        let client = Client::new(options)?;
        if self.unfinished {
            let can_resume = client.get::<NodeInfo>("/api/node").await?.body.uploads.resumable;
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
            print_result(if options.json {
                serde_json::json!({ "deleted": id }).to_string()
            } else {
                format!("Removed {id}")
            })?;
        }
        Ok(())
    }
}
