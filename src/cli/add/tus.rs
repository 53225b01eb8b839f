//! Sends one file as a resumable upload. The gateway finds an earlier try by its `resume` key, so
//! nothing is kept on this machine.

use anyhow::{Context, Result};
use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::{Method, RequestBuilder, Response, header};

use super::{Upload, patience::Patience};
use crate::cli::{local::LocalFile, progress::Share};

/// Under the 100 MB that some proxies take in one request.
const REQUEST: u64 = 90 << 20;

impl Upload {
    /// Returns the upload's path on the gateway.
    pub(super) async fn resumably(
        &self,
        file: &LocalFile,
        metadata: &[(&str, String)],
        sent: &Share,
    ) -> Result<String> {
        let pairs = metadata.iter().map(|(key, value)| format!("{key} {}", STANDARD.encode(value)));
        let metadata = pairs.collect::<Vec<_>>().join(",");
        let created = Patience::with(async || {
            let request =
                self.tus(Method::POST, "/api/uploads")?.header("Upload-Length", file.size);
            self.client.send(request.header("Upload-Metadata", &metadata)).await
        });
        let created = created.await?;
        let (path, mut offset) =
            (header_of::<String>(&created, "Location")?, header_of(&created, "Upload-Offset")?);
        let (mut patience, mut is_sure) = (Patience::default(), true);
        while offset < file.size {
            let request = if is_sure {
                let length = REQUEST.min(file.size - offset);
                self.tus(Method::PATCH, &path)?
                    .header("Upload-Offset", offset)
                    .header(header::CONTENT_TYPE, "application/offset+octet-stream")
                    .header(header::CONTENT_LENGTH, length)
                    .body(file.body(offset..offset + length, sent).await?)
            } else {
                self.tus(Method::HEAD, &path)?
            };
            let reply = self.client.send(request).await;
            is_sure = reply.is_ok();
            match reply {
                Ok(reply) => {
                    let reached = header_of(&reply, "Upload-Offset")?;
                    if std::mem::replace(&mut offset, reached) < reached {
                        patience = Patience::default();
                    }
                }
                Err(error) => patience.bear(error).await?,
            }
        }
        sent.set(file.size);
        Ok(path)
    }

    pub(super) fn tus(&self, method: Method, path: &str) -> Result<RequestBuilder> {
        Ok(self.request(method, self.client.url(path, &[]))?.header("Tus-Resumable", "1.0.0"))
    }
}

fn header_of<T: std::str::FromStr>(reply: &Response, name: &str) -> Result<T> {
    let value = reply.headers().get(name).and_then(|value| value.to_str().ok()?.parse().ok());
    value
        .with_context(|| format!("the gateway's reply has no {name}; does its proxy drop headers?"))
}
