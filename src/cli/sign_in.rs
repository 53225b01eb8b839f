//! `seedhead sign-in`: prints a one-time link that signs a browser in as an admin.

use anyhow::Result;
use reqwest::Method;

use super::{
    client::Client,
    options::GlobalOptions,
    output::{print_notice, print_result},
};
use crate::{api::SignInLink, content::printable};

pub async fn run(options: &GlobalOptions) -> Result<()> {
    let client = Client::new(options)?;
    let link = client
        .json::<SignInLink>(client.challenged(Method::POST, "/api/session/links").await?)
        .await?;
    if options.json {
        return print_result(link.json);
    }
    print_notice("Open this in a browser. It works once, for an hour.");
    print_result(printable(&link.body.url))
}
