//! Downloads from other hosts, and opens the gateway's outgoing HTTP, WebSocket and peer
//! connections.
//!
//! A host that the operator named is trusted. A host that anyone else named must first pass the
//! `AddressGuard`.

mod backing;
mod blossom;
mod dial;
mod disposition;
mod download;
mod encoding;
mod guard;
mod headers;
mod http;
mod origin;
mod relay;
mod source;
pub mod torrent;
pub mod websocket;

use std::{io, sync::Arc, time::Duration};

pub use backing::Backing;
pub use blossom::Blossom;
pub use download::{Bookmark, Download};
pub use encoding::is_encoded;
pub use guard::Guard;
pub use headers::Head;
pub use http::Redirects;
pub use relay::Relays;
pub use source::{Source, Web};

use crate::{
    backoff::Backoff,
    config::{self, Origin, Proxy, Rate},
    limits::Bandwidth,
};

/// Why a download or an outgoing connection failed. Messages name only the host and never the full
/// URL, which may contain a secret.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Fault {
    /// The address guard refused the named host.
    #[error("{0} is at a private address, which needs fetch.allow_private")]
    Private(String),
    /// The server responded with an unwanted status. The fields are the host, the status, and a
    /// Blossom server's reason (empty if it gave none).
    #[error("{0} answered {1}{2}")]
    Status(String, reqwest::StatusCode, String),
    /// A permanent failure, such as wrong bytes or an invalid redirect. Retrying would not help.
    #[error("{0}")]
    Refused(String),
    /// A transient failure, such as a lost connection or a timeout.
    #[error("{0}")]
    Unavailable(String),
    /// The downloaded bytes could not be written or read locally.
    #[error("the download cannot be kept on disk: {0}")]
    Disk(Arc<io::Error>),
}

impl Fault {
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Status(_, status, _) if matches!(status.as_u16(), 404 | 410))
    }

    /// Whether the failure is transient, so that a retry may succeed.
    pub fn is_passing(&self) -> bool {
        match self {
            Self::Status(_, status, _) => matches!(status.as_u16(), 408 | 429 | 500..),
            other => matches!(other, Self::Unavailable(_)),
        }
    }

    pub fn is_not_implemented(&self) -> bool {
        matches!(self, Self::Status(_, status, _) if status.as_u16() == 501)
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Disk(error.into())
    }
}

pub type Result<T> = std::result::Result<T, Fault>;

/// The client for outgoing downloads, with its address guard, proxy, timeouts and bandwidth limit.
/// Clones share the connection pools and the bandwidth limit.
#[derive(Clone)]
pub struct Fetcher {
    guard: Guard,
    proxy: Option<Proxy>,
    idle_timeout: Duration,
    time_limit: Duration,
    cap: Option<Arc<Bandwidth>>,
    /// The cached origin site that this fetcher is for, if any. Only that site is exempt from the
    /// guard and receives the origin's credentials.
    origin: Option<Arc<Origin>>,
    /// The Blossom server that this fetcher is for, if any. Only that server is exempt from the
    /// guard and receives the gateway's authorization tokens.
    server: Option<url::Origin>,
    clients: Arc<http::Clients>,
}

impl Fetcher {
    /// A fetcher for URLs from users and remote parties. It refuses private addresses unless
    /// `fetch.allow_private` is set.
    pub fn new(config: &config::Fetch) -> Self {
        Self {
            guard: Guard { allow_private: config.allow_private },
            proxy: None,
            idle_timeout: config.idle_timeout,
            time_limit: config.time_limit,
            cap: None,
            origin: None,
            server: None,
            clients: Arc::default(),
        }
    }

    /// A fetcher that allows every address, for hosts that the operator or the command-line user
    /// named. They could reach the same addresses with any other program.
    pub fn for_command(config: &config::Fetch, proxy: Option<Proxy>, rate: Option<Rate>) -> Self {
        Self { guard: Guard::TRUSTING, proxy, cap: cap(rate), ..Self::new(config) }
    }

    fn for_server(&self, url: &url::Url) -> Self {
        Self { server: Some(url.origin()), ..self.clone() }
    }

    pub fn for_origin(&self, origin: &Origin) -> Self {
        Self { cap: cap(origin.bandwidth), origin: Some(origin.clone().into()), ..self.clone() }
    }

    /// Accounts for bytes that have just been received, and sleeps as long as the bandwidth limit
    /// requires.
    async fn pace(&self, bytes: usize) {
        if let Some(cap) = &self.cap {
            cap.take(bytes).await;
        }
    }

    fn out_of_time(&self) -> Fault {
        let limit = humantime::format_duration(self.time_limit);
        Fault::Refused(format!("it took longer than {limit} (fetch.time_limit)"))
    }
}

fn cap(rate: Option<Rate>) -> Option<Arc<Bandwidth>> {
    rate.map(|rate| Bandwidth::of(rate).into())
}

/// The pause before a retry after this many consecutive failures: 1 s, 2 s, 4 s and so on, up to
/// `longest` and at most a week.
fn pause_after(failures: u32, longest: Duration) -> Duration {
    const WEEK: Duration = Duration::from_secs(7 * 86_400);
    Backoff::doubling(Duration::from_secs(1), longest.min(WEEK)).pause_after(failures)
}
