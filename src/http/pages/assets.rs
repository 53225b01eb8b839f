//! Serves the styles and scripts in `web/assets`. Their URLs contain a hash of all the assets, so
//! browsers can cache them indefinitely.

use std::sync::LazyLock;

use axum::{http::header, response::IntoResponse};
use include_dir::{Dir, include_dir};

use crate::http::{
    error::{ApiError, Result},
    extract::Path,
};

static ASSETS: Dir = include_dir!("$CARGO_MANIFEST_DIR/web/assets");

static VERSION: LazyLock<String> = LazyLock::new(|| {
    let mut hasher = blake3::Hasher::new();
    let mut folders = vec![&ASSETS];
    while let Some(folder) = folders.pop() {
        folders.extend(folder.dirs());
        for file in folder.files() {
            hasher.update(file.contents());
        }
    }
    hasher.finalize().to_hex()[..12].to_owned()
});

pub fn url(path: &str) -> String {
    format!("/assets/{}/{path}", *VERSION)
}

/// Downloads a style sheet, script or image of the web app.
#[utoipa::path(get, path = "/assets/{version}/{*path}", responses((status = OK, description = "The file")))]
pub async fn asset(Path((version, path)): Path<(String, String)>) -> Result<impl IntoResponse> {
    let file =
        ASSETS.get_file(&path).ok_or_else(|| ApiError::not_found("there is no such asset"))?;
    let media_type = mime_guess::from_path(&path).first_or_octet_stream();
    let caching =
        if version == *VERSION { "public, max-age=31536000, immutable" } else { "no-store" };
    let headers = [
        (header::CONTENT_TYPE, format!("{media_type}; charset=utf-8")),
        (header::CACHE_CONTROL, caching.to_owned()),
    ];
    Ok((headers, file.contents()))
}
