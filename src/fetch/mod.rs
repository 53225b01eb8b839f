//! Everything that downloads, and every connection made to others. An address that the operator wrote
//! is dialled as it is; one that came from anyone else goes through the [`Guard`] first.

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

/// No message repeats a URL, which may have a secret in it.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0} is at a private address, which needs fetch.allow_private")]
    Private(String),
    /// With a Blossom server's reason, if it gave one.
    #[error("{0} answered {1}{2}")]
    Status(String, reqwest::StatusCode, String),
    /// What was named is not as it should be, so another try would be no use.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("the download cannot be kept on disk: {0}")]
    Disk(Arc<io::Error>),
}

impl Fault {
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Status(_, status, _) if matches!(status.as_u16(), 404 | 410))
    }

    /// Whether another try may go better.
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

/// The rules that fetches go by. Clones share their connections and their cap.
#[derive(Clone)]
pub struct Fetcher {
    guard: Guard,
    proxy: Option<Proxy>,
    idle_timeout: Duration,
    time_limit: Duration,
    cap: Option<Arc<Bandwidth>>,
    /// The one site that is exempt from the guard, and is sent credentials.
    origin: Option<Arc<Origin>>,
    /// Or the one Blossom server, which alone is sent our tokens.
    server: Option<url::Origin>,
    clients: Arc<http::Clients>,
}

impl Fetcher {
    /// For what the gateway's users, and strangers, name.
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

    /// For the user at the terminal, who can reach the same addresses with any other program.
    pub fn for_command(config: &config::Fetch, proxy: Option<Proxy>, rate: Option<Rate>) -> Self {
        Self { guard: Guard::TRUSTING, proxy, cap: cap(rate), ..Self::new(config) }
    }

    fn for_server(&self, url: &url::Url) -> Self {
        Self { server: Some(url.origin()), ..self.clone() }
    }

    pub fn for_origin(&self, origin: &Origin) -> Self {
        Self { cap: cap(origin.bandwidth), origin: Some(origin.clone().into()), ..self.clone() }
    }

    /// Waits until the cap allows bytes that have just come.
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

/// 1 s, 2 s, 4 s and so on after each failure in a row, up to `longest`.
fn pause_after(failures: u32, longest: Duration) -> Duration {
    const WEEK: Duration = Duration::from_secs(7 * 86_400);
    Backoff::doubling(Duration::from_secs(1), longest.min(WEEK)).pause_after(failures)
}
