//! `seedhead rename`: renames one of the caller's files or collections.

use anyhow::Result;
use reqwest::Method;

use super::{
    client::Client,
    item::{ItemDescriptor, hash_and_route},
    options::GlobalOptions,
    output::print_result,
};
use crate::{
    api::ItemEditRequest,
    content::{FileName, printable},
};

/// The arguments of `seedhead rename`.
#[derive(clap::Args)]
pub struct RenameArgs {
    /// A file's SHA-256 or URL, or a collection's infohash
    #[arg(value_name = "HASH")]
    target: String,
    /// The new name
    name: FileName,
}

impl RenameArgs {
    pub async fn run(self, options: &GlobalOptions) -> Result<()> {
        let (id, list) = hash_and_route(&self.target)?;
        let client = Client::new(options)?;
        let body = ItemEditRequest { name: Some(self.name), visibility: None };
        let renamed = client
            .json::<ItemDescriptor>(client.signed_json(
                Method::PATCH,
                &format!("{list}/{id}"),
                &body,
            )?)
            .await?;
        if options.json {
            return print_result(renamed.json);
        }
        print_result(format_args!("Renamed {id} to {}", printable(renamed.body.name())))
    }
}
