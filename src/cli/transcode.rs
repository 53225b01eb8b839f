//! `seedhead transcode`.

use std::time::Duration;

use anyhow::{Result, bail};
use reqwest::Method;

use super::{Options, client::Client, field, note, progress, say};
use crate::content::ContentId;

const POLL: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Transcode {
    /// The video's SHA-256 or URL
    #[arg(value_name = "SHA256", value_parser = |target: &str| super::hash_in(target).parse::<ContentId>())]
    video: ContentId,
    /// Convert it again, as after a failure or a change of settings
    #[arg(long)]
    again: bool,
}

impl Transcode {
    pub async fn run(self, options: &Options) -> Result<()> {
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
        let (spinner, mut remark) = (progress::spinner("Video", ""), String::new());
        let status = loop {
            let status = client.get_signed(&format!("{file}/transcoding-status"), &[]).await?;
            match (field(&status, "status").as_str(), status["progress"].as_u64()) {
                ("queued", _) => spinner.set_message("waiting its turn"),
                ("running", Some(percent)) => {
                    spinner.set_message(format!("converting, {percent}%"))
                }
                ("running", None) => spinner.set_message("converting"),
                _ => break status,
            }
            if std::mem::replace(&mut remark, field(&status, "error")) != remark
                && !remark.is_empty()
            {
                spinner.suspend(|| note(format_args!("waiting: {remark}")));
            }
            tokio::time::sleep(POLL).await;
        };
        drop(spinner);

        if options.json {
            say(&status)?;
        }
        match field(&status, "status").as_str() {
            "failed" => bail!("{}", field(&status, "error")),
            _ if options.json => Ok(()),
            "done" => {
                if status["original_has_location"] == true {
                    note("The original says where it was filmed. These copies do not.");
                }
                let links = [("MP4", "mp4"), ("HLS", "hls"), ("Poster", "poster")];
                links.iter().try_for_each(|(label, name)| {
                    say(format_args!("{label:<7} {}", field(&status, name)))
                })
            }
            _ => say(
                "This file is not converted: it is no video, or the gateway's settings leave it out.",
            ),
        }
    }
}
