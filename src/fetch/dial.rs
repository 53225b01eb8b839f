//! Opens outgoing TCP connections, directly or through a SOCKS5 proxy, to addresses that the
//! address guard allows.

use tokio::net::TcpStream;
use tokio_socks::tcp::Socks5Stream;

use super::{AddressGuard, FetchError, Result};
use crate::config::SocksProxy;

pub async fn tcp(
    host: &str,
    port: u16,
    proxy: Option<&SocksProxy>,
    guard: AddressGuard,
) -> Result<TcpStream> {
    let stream = match proxy {
        None => {
            let connecting = TcpStream::connect(&guard.resolve(host, port).await?[..]).await;
            connecting.map_err(|error| FetchError::Unavailable(error.to_string()))?
        }
        // The guard allows every address, so the host name need not be resolved here. It is passed
        // to the proxy to resolve.
        Some(proxy) if guard.allow_private => connect_through(proxy, host, port).await?,
        Some(proxy) => {
            let allowed = guard.resolve(host, port).await?[0].ip();
            connect_through(proxy, &allowed.to_string(), port).await?
        }
    };
    let _ = stream.set_nodelay(true);
    Ok(stream)
}

async fn connect_through(
    SocksProxy { address, login }: &SocksProxy,
    host: &str,
    port: u16,
) -> Result<TcpStream> {
    let proxy = address.as_str();
    let target = (host, port);
    let connecting = match login {
        Some((user, password)) => {
            Socks5Stream::connect_with_password(proxy, target, user, password).await
        }
        None => Socks5Stream::connect(proxy, target).await,
    };
    let failed = |error| FetchError::Unavailable(format!("the proxy at {address} failed: {error}"));
    Ok(connecting.map_err(failed)?.into_inner())
}
