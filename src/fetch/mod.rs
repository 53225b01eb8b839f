//! Downloads from other hosts, and opens the gateway's outgoing HTTP, WebSocket and peer
//! connections.
//!
//! A host that the operator named is trusted. A host that anyone else named must first pass the
//! `AddressGuard`.

mod blossom;
mod client;
mod dial;
mod disposition;
mod download;
mod encoding;
mod error;
mod fetcher;
mod guard;
mod header_parameters;
mod headers;
mod http;
mod redirect;
mod relay;
mod retry;
mod source;
mod storage;
pub mod torrent;
pub mod websocket;

pub use blossom::BlossomClient;
pub use download::{DownloadResumePoint, HttpDownload};
pub use encoding::is_encoded;
pub use error::{FetchError, Result};
pub use fetcher::Fetcher;
pub use guard::AddressGuard;
pub use headers::ResponseFileInfo;
pub use http::RedirectChain;
pub use relay::NostrRelayLookup;
pub use source::{DownloadSource, HttpSource};
pub use storage::DownloadStorage;

use self::retry::pause_after;
