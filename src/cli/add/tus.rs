//! Sends one file as a resumable upload (tus). The gateway finds an interrupted upload by the `resume` key
//! in its metadata, so no state is kept on this machine.

use anyhow::{Context, Result};
use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::{Method, RequestBuilder, Response, header};

use super::{
    retry::{RetryBudget, with_retries},
    uploader::Uploader,
};
use crate::cli::{local::LocalFile, progress::FileProgress};

/// The most bytes to send in one request. Some proxies reject a body of more than 100 MB.
const MAX_PATCH_BYTES: u64 = 90 << 20;

/// Uploads a file, resuming after transient failures. Returns the upload's URL path on the gateway.
pub async fn upload(
    uploader: &Uploader,
    file: &LocalFile,
    metadata: &[(&str, String)],
    sent: &FileProgress,
) -> Result<String> {
    let pairs = metadata.iter().map(|(key, value)| format!("{key} {}", STANDARD.encode(value)));
    let metadata = pairs.collect::<Vec<_>>().join(",");
    let created = with_retries(async || {
        let creation =
            request(uploader, Method::POST, "/api/uploads")?.header("Upload-Length", file.size);
        uploader.client.send(creation.header("Upload-Metadata", &metadata)).await
    });
    let created = created.await?;
    let path: String = required_header(&created, "Location")?;
    let mut offset = required_header(&created, "Upload-Offset")?;
    let mut budget = RetryBudget::default();
    // After a failed request, a HEAD must find out how many bytes the gateway has received.
    let mut is_offset_known = true;
    while offset < file.size {
        let next = if is_offset_known {
            let length = MAX_PATCH_BYTES.min(file.size - offset);
            request(uploader, Method::PATCH, &path)?
                .header("Upload-Offset", offset)
                .header(header::CONTENT_TYPE, "application/offset+octet-stream")
                .header(header::CONTENT_LENGTH, length)
                .body(file.body(offset..offset + length, sent).await?)
        } else {
            request(uploader, Method::HEAD, &path)?
        };
        let reply = uploader.client.send(next).await;
        is_offset_known = reply.is_ok();
        match reply {
            Ok(reply) => {
                let reached = required_header(&reply, "Upload-Offset")?;
                if std::mem::replace(&mut offset, reached) < reached {
                    budget = RetryBudget::default();
                }
            }
            Err(error) => budget.wait_or_fail(error).await?,
        }
    }
    sent.set(file.size);
    Ok(path)
}

/// Starts a request with the header that tus requires.
pub fn request(uploader: &Uploader, method: Method, path: &str) -> Result<RequestBuilder> {
    Ok(uploader.request(method, uploader.client.url(path, &[]))?.header("Tus-Resumable", "1.0.0"))
}

fn required_header<T: std::str::FromStr>(reply: &Response, name: &str) -> Result<T> {
    let value = reply.headers().get(name).and_then(|value| value.to_str().ok()?.parse().ok());
    value
        .with_context(|| format!("the gateway's reply has no {name}; does its proxy drop headers?"))
}
