//! `seedhead migrate`. It works on the data folder, not through the gateway.

use anyhow::Result;

use super::{Options, backup::advance, note, progress, say};
use crate::{
    app::migrate::{Moved, migrate},
    config::Size,
};

pub async fn run(options: &Options) -> Result<()> {
    let (config, bar) = (options.local_config()?, progress::bar("Copying", "", 0));
    let moved @ Moved { bytes, rows } = migrate(&config, advance(&bar)).await?;
    drop(bar);
    if options.json {
        return say(serde_json::json!(moved));
    }
    if let Some((bytes, url)) = bytes.zip(config.storage.s3_url.as_ref()) {
        say(format_args!("Copied {} to {url}, and read it back", Size(bytes)))?;
    }
    if let Some(rows) = rows {
        say(format_args!("Copied {rows} rows to PostgreSQL, and read them back"))?;
    }
    match (bytes, rows) {
        (None, None) => say("Everything is where the settings say already")?,
        (None, _) => note("Start the gateway with these settings."),
        _ => note(format_args!(
            "Start the gateway with these settings. Once it works, you can empty blobs/, chunks/ and unfinished/ in {}.",
            config.data_dir.display()
        )),
    }
    Ok(())
}
