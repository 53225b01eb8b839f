//! Builds and caches the HTTP clients that send all of a fetcher's requests.

use std::{sync::OnceLock, time::Duration};

use reqwest::Client;

use super::{AddressGuard, Result};
use crate::config::SocksProxy;

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// Two HTTP clients: one that refuses private addresses and one that allows them. Each is built on
/// first use, because loading the root certificates is slow.
#[derive(Default)]
pub struct HttpClients([OnceLock<Result<Client>>; 2]);

impl HttpClients {
    /// The cell that caches the client for this guard, or the error from building that client.
    pub fn cell_for(&self, guard: AddressGuard) -> &OnceLock<Result<Client>> {
        &self.0[usize::from(guard.allow_private)]
    }
}

/// Builds an HTTP/1 client that resolves names through `guard` and follows no redirects.
pub fn build_client(guard: AddressGuard, proxy: Option<&SocksProxy>) -> reqwest::Result<Client> {
    let builder = || {
        // Ignore proxies from environment variables. A proxy would resolve host names itself, which
        // would bypass the address guard.
        let builder = Client::builder()
            .http1_only()
            .no_proxy()
            .user_agent(concat!("seedhead/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_max_idle_per_host(4)
            .redirect(reqwest::redirect::Policy::none())
            .dns_resolver(guard);
        let Some(SocksProxy { address, login }) = proxy else { return Ok(builder) };
        let proxy = reqwest::Proxy::all(format!("socks5h://{address}"))?;
        reqwest::Result::Ok(builder.proxy(match login {
            Some((user, password)) => proxy.basic_auth(user, password),
            None => proxy,
        }))
    };
    // If the root certificates cannot be loaded, build a client without them, so that plain HTTP
    // still works.
    builder()?.build().or_else(|_| builder()?.tls_certs_only([]).build())
}
