//! Downloads from other hosts, and opens the gateway's outgoing HTTP, WebSocket and peer
//! connections.
//!
//! A host that the operator named is trusted. A host that anyone else named must first pass the
//! `AddressGuard`.

mod backing;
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
mod origin;
mod redirect;
mod relay;
mod retry;
mod source;
pub mod torrent;
pub mod websocket;

pub use backing::Backing;
pub use blossom::Blossom;
pub use download::{Bookmark, Download};
pub use encoding::is_encoded;
pub use error::{Fault, Result};
pub use fetcher::Fetcher;
pub use guard::Guard;
pub use headers::Head;
pub use http::Redirects;
pub use relay::Relays;
pub use source::{Source, Web};

use self::retry::pause_after;
