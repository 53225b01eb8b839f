//! `seedhead transcode`: waits for a video's conversion to finish, and prints the links to the results.

use std::time::Duration;

use anyhow::{Result, bail};
use reqwest::Method;

use super::{
    client::Client,
    item::extract_hash,
    options::GlobalOptions,
    output::{print_notice, print_result},
    progress,
};
use crate::{
    api::TranscodingStatus,
    content::{ContentId, printable},
};

const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// The arguments of `seedhead transcode`.
#[derive(clap::Args)]
pub struct TranscodeArgs {
    /// The video's SHA-256 or URL
    #[arg(value_name = "SHA256", value_parser = |target: &str| extract_hash(target).parse::<ContentId>())]
    video: ContentId,
    /// Convert the video again, for example after a failure or a change of settings
    #[arg(long)]
    again: bool,
}

impl TranscodeArgs {
    pub async fn run(self, options: &GlobalOptions) -> Result<()> {
        let client = Client::new(options)?;
        let file = format!("/api/users/me/files/{}", self.video);
        if self.again {
            client
                .send(client.signed(
                    Method::POST,
                    client.url(&format!("{file}/transcode"), &[]),
                    None,
                )?)
                .await?;
        }
        let spinner = progress::spinner("Video", "");
        let mut remark = String::new();
        let reply = loop {
            let reply = client
                .get_signed::<TranscodingStatus>(&format!("{file}/transcoding-status"), &[])
                .await?;
            let status = &reply.body;
            match (status.status.as_str(), status.progress) {
                ("queued", _) => spinner.set_message("waiting its turn"),
                ("running", Some(percent)) => {
                    spinner.set_message(format!("converting, {percent}%"))
                }
                ("running", None) => spinner.set_message("converting"),
                _ => break reply,
            }
            let error = printable(status.error.as_deref().unwrap_or_default());
            if std::mem::replace(&mut remark, error) != remark && !remark.is_empty() {
                spinner.suspend(|| print_notice(format_args!("waiting: {remark}")));
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        };
        drop(spinner);

        if options.json {
            print_result(&reply.json)?;
        }
        let status = reply.body;
        match status.status.as_str() {
            "failed" => bail!("{}", printable(&status.error.unwrap_or_default())),
            _ if options.json => Ok(()),
            "done" => {
                let renditions = status.renditions.unwrap_or_default();
                if renditions.original_has_location {
                    print_notice("The original says where it was filmed. These copies do not.");
                }
                let links = [
                    ("MP4", renditions.mp4),
                    ("HLS", renditions.hls),
                    ("Poster", Some(renditions.poster)),
                ];
                links.into_iter().try_for_each(|(label, link)| {
                    print_result(format_args!(
                        "{label:<7} {}",
                        printable(&link.unwrap_or_default())
                    ))
                })
            }
            _ => print_result(
                "This file is not converted: it is no video, or the gateway's settings leave it out.",
            ),
        }
    }
}
