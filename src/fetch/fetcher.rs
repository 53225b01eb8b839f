//! Defines [`Fetcher`], which holds the rules that a download follows. The files that send requests
//! and run downloads add their methods to it.

use std::{sync::Arc, time::Duration};

use super::{AddressGuard, FetchError, client::HttpClients};
use crate::{
    config::{self, ByteRate, OriginConfig, SocksProxy},
    limits::BandwidthLimiter,
};

/// The client for outgoing downloads, with its address guard, proxy, timeouts and bandwidth limit.
/// Clones share the connection pools and the bandwidth limit.
#[derive(Clone)]
pub struct Fetcher {
    pub(super) guard: AddressGuard,
    pub(super) proxy: Option<SocksProxy>,
    pub(super) idle_timeout: Duration,
    pub(super) time_limit: Duration,
    pub(super) bandwidth: Option<Arc<BandwidthLimiter>>,
    /// The cached origin site that this fetcher is for, if any. Only that site is exempt from the
    /// guard and receives the origin's credentials.
    pub(super) origin: Option<Arc<OriginConfig>>,
    /// The Blossom server that this fetcher is for, if any. Only that server is exempt from the
    /// guard and receives the gateway's authorization tokens.
    pub(super) server: Option<url::Origin>,
    pub(super) clients: Arc<HttpClients>,
}

impl Fetcher {
    /// A fetcher for URLs from users and remote parties. It refuses private addresses unless
    /// `fetch.allow_private` is set.
    pub fn new(config: &config::FetchConfig) -> Self {
        Self {
            guard: AddressGuard { allow_private: config.allow_private },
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
    pub fn trusting(
        config: &config::FetchConfig,
        proxy: Option<SocksProxy>,
        rate: Option<ByteRate>,
    ) -> Self {
        Self {
            guard: AddressGuard::TRUSTING,
            proxy,
            bandwidth: bandwidth_limiter(rate),
            ..Self::new(config)
        }
    }

    pub(super) fn for_server(&self, url: &url::Url) -> Self {
        Self { server: Some(url.origin()), ..self.clone() }
    }

    pub fn for_origin(&self, origin: &OriginConfig) -> Self {
        Self {
            bandwidth: bandwidth_limiter(origin.bandwidth),
            origin: Some(origin.clone().into()),
            ..self.clone()
        }
    }

    /// Accounts for bytes that have just been received, and sleeps as long as the bandwidth limit
    /// requires.
    pub(super) async fn throttle(&self, bytes: usize) {
        if let Some(bandwidth) = &self.bandwidth {
            bandwidth.throttle(bytes).await;
        }
    }

    pub(super) fn time_limit_error(&self) -> FetchError {
        let limit = humantime::format_duration(self.time_limit);
        FetchError::Refused(format!("it took longer than {limit} (fetch.time_limit)"))
    }
}

fn bandwidth_limiter(rate: Option<ByteRate>) -> Option<Arc<BandwidthLimiter>> {
    rate.map(|rate| BandwidthLimiter::with_rate(rate).into())
}
