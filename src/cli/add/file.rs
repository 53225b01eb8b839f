//! Uploads a single file: a small file in one Blossom request, and a large file as a resumable upload.

use anyhow::{Context, Result};
use reqwest::{Method, header};

use super::{
    retry::with_retries,
    tus,
    uploader::{MAX_SINGLE_REQUEST_BYTES, Uploader},
};
use crate::{
    api::{FileDescriptor, UploadDetails},
    cli::{
        local::{self, LocalFile},
        output::print_notice,
        progress::{self, FileProgress},
        reply::JsonReply,
    },
    content::{ContentId, printable},
};

pub async fn upload(uploader: &Uploader, file: &LocalFile) -> Result<JsonReply<FileDescriptor>> {
    let client = &uploader.client;
    uploader.check_size(file)?;
    let name = file.name();
    let id = file.hash(&progress::bar("Hashing", &name, file.size)).await?;
    if let Ok(existing) =
        client.get_signed::<FileDescriptor>(&format!("/api/users/me/files/{id}"), &[]).await
        && existing.body.name != name
    {
        print_notice(format_args!(
            "you have these bytes already, as {}, and one key has one file of the same bytes",
            printable(&existing.body.name)
        ));
    }
    let sent = FileProgress::of(&progress::bar("Uploading", &name, file.size));
    let mut fields = vec![("name", name)];
    fields.extend(uploader.visibility.map(|chosen| ("visibility", chosen.as_str().to_owned())));
    if file.size <= MAX_SINGLE_REQUEST_BYTES || !uploader.can_resume {
        return with_retries(async || {
            upload_in_one_request(uploader, file, id, &fields, &sent).await
        })
        .await;
    }
    // The gateway finds an unsigned upload by its resume key alone, so that key must not be guessable.
    let resume_key = if uploader.is_unsigned {
        local::fingerprint(&file.path, &id.to_string())?
    } else {
        id.to_string()
    };
    fields.extend([("sha256", id.to_string()), ("resume", resume_key)]);
    let path = tus::upload(uploader, file, &fields, &sent).await?;
    let mut details: JsonReply<UploadDetails> =
        with_retries(async || client.json(tus::request(uploader, Method::GET, &path)?).await)
            .await?;
    let json = details.take_json("file");
    Ok(JsonReply { body: details.body.file.context("it was removed at once")?, json })
}

/// Asks with a HEAD whether the gateway would accept the file, and then sends the file with a PUT.
async fn upload_in_one_request(
    uploader: &Uploader,
    file: &LocalFile,
    id: ContentId,
    fields: &[(&str, String)],
    sent: &FileProgress,
) -> Result<JsonReply<FileDescriptor>> {
    let client = &uploader.client;
    let request = |method| {
        let request = client.unsigned(method, client.url("/upload", &[]));
        let request = request.query(fields).header("X-SHA-256", id.to_string());
        anyhow::Ok(if uploader.is_unsigned {
            request
        } else {
            request.header(header::AUTHORIZATION, client.upload_token(id)?)
        })
    };
    client.send(request(Method::HEAD)?.header("X-Content-Length", file.size)).await?;
    let request = request(Method::PUT)?.header(header::CONTENT_LENGTH, file.size);
    client.json(request.body(file.body(0..file.size, sent).await?)).await
}
