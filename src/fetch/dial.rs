//! TCP connections: past the guard, and directly or through SOCKS5.

use tokio::net::TcpStream;
use tokio_socks::tcp::Socks5Stream;

use super::{Fault, Guard, Result};
use crate::config::Proxy;

pub async fn tcp(host: &str, port: u16, proxy: Option<&Proxy>, guard: Guard) -> Result<TcpStream> {
    let stream = match proxy {
        None => {
            let connecting = TcpStream::connect(&guard.resolve(host, port).await?[..]).await;
            connecting.map_err(|error| Fault::Unavailable(error.to_string()))?
        }
        // With nothing to refuse, even the name is left to the proxy.
        Some(proxy) if guard.allow_private => through(proxy, host, port).await?,
        Some(proxy) => {
            let allowed = guard.resolve(host, port).await?[0].ip();
            through(proxy, &allowed.to_string(), port).await?
        }
    };
    let _ = stream.set_nodelay(true);
    Ok(stream)
}

async fn through(Proxy { address, login }: &Proxy, host: &str, port: u16) -> Result<TcpStream> {
    let (proxy, target) = (address.as_str(), (host, port));
    let connecting = match login {
        Some((user, password)) => {
            Socks5Stream::connect_with_password(proxy, target, user, password).await
        }
        None => Socks5Stream::connect(proxy, target).await,
    };
    let failed = |error| Fault::Unavailable(format!("the proxy at {address} failed: {error}"));
    Ok(connecting.map_err(failed)?.into_inner())
}
