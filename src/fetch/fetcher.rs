//! Defines [`Fetcher`], which holds the rules that a download follows. The files that send requests
//! and run downloads add their methods to it.

use std::{sync::Arc, time::Duration};

use super::{Fault, Guard, client::HttpClients};
use crate::{
    config::{self, Origin, Proxy, Rate},
    limits::Bandwidth,
};

/// The client for outgoing downloads, with its address guard, proxy, timeouts and bandwidth limit.
/// Clones share the connection pools and the bandwidth limit.
#[derive(Clone)]
pub struct Fetcher {
    pub(super) guard: Guard,
    pub(super) proxy: Option<Proxy>,
    pub(super) idle_timeout: Duration,
    pub(super) time_limit: Duration,
    pub(super) bandwidth: Option<Arc<Bandwidth>>,
    /// The cached origin site that this fetcher is for, if any. Only that site is exempt from the
    /// guard and receives the origin's credentials.
    pub(super) origin: Option<Arc<Origin>>,
    /// The Blossom server that this fetcher is for, if any. Only that server is exempt from the
    /// guard and receives the gateway's authorization tokens.
    pub(super) server: Option<url::Origin>,
    pub(super) clients: Arc<HttpClients>,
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
            bandwidth: None,
            origin: None,
            server: None,
            clients: Arc::default(),
        }
    }

    /// A fetcher that allows every address, for hosts that the operator or the command-line user
    /// named. They could reach the same addresses with any other program.
    pub fn for_command(config: &config::Fetch, proxy: Option<Proxy>, rate: Option<Rate>) -> Self {
        Self {
            guard: Guard::TRUSTING,
            proxy,
            bandwidth: bandwidth_limiter(rate),
            ..Self::new(config)
        }
    }

    pub(super) fn for_server(&self, url: &url::Url) -> Self {
        Self { server: Some(url.origin()), ..self.clone() }
    }

    pub fn for_origin(&self, origin: &Origin) -> Self {
        Self {
            bandwidth: bandwidth_limiter(origin.bandwidth),
            origin: Some(origin.clone().into()),
            ..self.clone()
        }
    }

    /// Accounts for bytes that have just been received, and sleeps as long as the bandwidth limit
    /// requires.
    pub(super) async fn pace(&self, bytes: usize) {
        if let Some(bandwidth) = &self.bandwidth {
            bandwidth.take(bytes).await;
        }
    }

    pub(super) fn out_of_time(&self) -> Fault {
        let limit = humantime::format_duration(self.time_limit);
        Fault::Refused(format!("it took longer than {limit} (fetch.time_limit)"))
    }
}

fn bandwidth_limiter(rate: Option<Rate>) -> Option<Arc<Bandwidth>> {
    rate.map(|rate| Bandwidth::of(rate).into())
}
