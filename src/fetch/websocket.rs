//! Opens outgoing WebSocket connections, directly or through a SOCKS5 proxy. TLS uses the system's
//! root certificates.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow};
use rustls_platform_verifier::BuilderVerifierExt;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::{TlsConnector, rustls};
use tokio_tungstenite::{
    WebSocketStream, client_async_with_config, tungstenite::protocol::WebSocketConfig,
};
use url::Url;

use super::{AddressGuard, dial};
use crate::config::SocksProxy;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_MESSAGE_BYTES: usize = 1 << 20;

/// The byte stream under a WebSocket: either plain TCP or TLS.
pub trait ByteStream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> ByteStream for T {}

/// An outgoing WebSocket connection, with or without TLS.
pub type ClientWebSocket = WebSocketStream<Box<dyn ByteStream>>;

pub async fn connect(
    url: &Url,
    proxy: Option<&SocksProxy>,
    guard: AddressGuard,
) -> Result<ClientWebSocket> {
    tokio::time::timeout(CONNECT_TIMEOUT, open(url, proxy, guard))
        .await
        .map_err(|_| anyhow!("no answer within {CONNECT_TIMEOUT:?}"))?
}

async fn open(
    url: &Url,
    proxy: Option<&SocksProxy>,
    guard: AddressGuard,
) -> Result<ClientWebSocket> {
    let host = url.host_str().context("the URL has no host")?.trim_matches(['[', ']']);
    let port = url.port_or_known_default().context("the URL has no port")?;
    let tcp = dial::tcp(host, port, proxy, guard).await?;
    let stream: Box<dyn ByteStream> = match url.scheme() {
        "wss" => Box::new(tls()?.connect(host.to_owned().try_into()?, tcp).await?),
        _ => Box::new(tcp),
    };
    let limits = WebSocketConfig::default()
        .max_message_size(Some(MAX_MESSAGE_BYTES))
        .max_frame_size(Some(MAX_MESSAGE_BYTES));
    Ok(client_async_with_config(url.as_str(), stream, Some(limits))
        .await
        .map_err(|error| anyhow!("{error}"))?
        .0)
}

/// Builds the TLS connector. The crypto provider must be given explicitly: the dependencies enable
/// two providers, and rustls then refuses to pick a default.
fn tls() -> Result<TlsConnector> {
    let config = rustls::ClientConfig::builder_with_provider(Arc::new(
        rustls::crypto::aws_lc_rs::default_provider(),
    ));
    Ok(Arc::new(
        config
            .with_safe_default_protocol_versions()?
            .with_platform_verifier()?
            .with_no_client_auth(),
    )
    .into())
}
