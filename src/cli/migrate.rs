//! `seedhead migrate`. Copies the catalog to PostgreSQL and the content to S3. The command opens the data
//! folder directly, instead of talking to a gateway.

use anyhow::Result;

use super::{
    options::GlobalOptions,
    output::{print_notice, print_result},
    progress,
};
use crate::{
    app::migrate::{MigrationReport, migrate},
    config::ByteCount,
};

pub async fn run(options: &GlobalOptions) -> Result<()> {
    let config = options.local_config()?;
    let bar = progress::bar("Copying", "", 0);
    let moved @ MigrationReport { bytes, rows } =
        migrate(&config, progress::callback(&bar)).await?;
    drop(bar);
    if options.json {
        return print_result(serde_json::json!(moved));
    }
    if let Some((bytes, url)) = bytes.zip(config.storage.s3_url.as_ref()) {
        print_result(format_args!("Copied {} to {url}, and read it back", ByteCount(bytes)))?;
    }
    if let Some(rows) = rows {
        print_result(format_args!("Copied {rows} rows to PostgreSQL, and read them back"))?;
    }
    match (bytes, rows) {
        (None, None) => print_result("Everything is where the settings say already")?,
        (None, _) => print_notice("Start the gateway with these settings."),
        _ => print_notice(format_args!(
            "Start the gateway with these settings. Once it works, you can empty blobs/, chunks/ and unfinished/ in {}.",
            config.data_dir.display()
        )),
    }
    Ok(())
}
