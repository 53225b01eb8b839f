//! What the uploads of one `seedhead add` share: the connection, and what the gateway supports.

use anyhow::{Result, bail};
use reqwest::{Method, RequestBuilder};
use url::Url;

use crate::{
    api::NodeInfo,
    cli::{client::Client, local::LocalFile},
    config::ByteCount,
    content::Visibility,
};

/// A file up to this size is sent in one request, which is repeated from the start if it fails. A
/// larger file is sent as a resumable upload.
pub const MAX_SINGLE_REQUEST_BYTES: u64 = 4 << 20;

/// A client of one gateway, with the choices and limits that apply to every upload to that gateway.
pub struct Uploader {
    pub client: Client,
    /// None for the gateway's default.
    pub visibility: Option<Visibility>,
    /// True if the user has no key and the gateway accepts anonymous uploads.
    pub is_unsigned: bool,
    /// Whether the gateway supports resumable uploads. Older releases do not.
    pub can_resume: bool,
    max_size: Option<u64>,
}

impl Uploader {
    pub fn new(client: Client, node: &NodeInfo, visibility: Option<Visibility>) -> Self {
        Self {
            is_unsigned: !client.has_key() && node.uploads.anonymous,
            can_resume: node.uploads.resumable,
            max_size: node.limits.max_size,
            client,
            visibility,
        }
    }

    /// Starts a request under /api, which is signed unless the uploads are anonymous.
    pub fn request(&self, method: Method, url: Url) -> Result<RequestBuilder> {
        match self.is_unsigned {
            true => Ok(self.client.unsigned(method, url)),
            false => self.client.signed(method, url, None),
        }
    }

    /// Rejects a file that is too large. The gateway would too, but only after the file had been hashed.
    pub fn check_size(&self, file: &LocalFile) -> Result<()> {
        match self.max_size {
            Some(max) if file.size > max => {
                bail!(
                    "it is too large: this gateway takes files of up to {} (uploads.max_size)",
                    ByteCount(max)
                )
            }
            _ => Ok(()),
        }
    }
}
