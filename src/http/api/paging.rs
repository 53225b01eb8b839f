//! `?q=&cursor=&limit=`, the same on every list.

use axum::{Json, http::request::Parts};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::IntoParams;

use crate::{
    catalog::{Page, Position, Scope},
    http::{
        error::{ApiError, Result},
        extract,
    },
};

const DEFAULT_LIMIT: usize = 50;
const MAX_LIMIT: usize = 500;
const MAX_SEARCH_BYTES: usize = 1024;
const MAX_SEARCH_WORDS: usize = 100;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Query {
    /// Words that must all be in the name.
    #[param(required = false)]
    #[serde(default)]
    q: String,
    /// The `next_cursor` of the page before.
    #[param(value_type = Option<String>)]
    #[serde(default, deserialize_with = "extract::optional")]
    cursor: Option<Position>,
    #[serde(default, deserialize_with = "extract::optional")]
    limit: Option<usize>,
}

/// Asks for one row more than the page holds, to learn whether another page follows.
pub fn page(request: &Parts, scope: Scope) -> Result<Page> {
    let Query { q, cursor, limit } = extract::query(request)?;
    check_search(&q)?;
    let limit = limit.unwrap_or(DEFAULT_LIMIT).clamp(1, MAX_LIMIT);
    Ok(Page { scope, search: q, since: None, until: None, after: cursor, limit: limit + 1 })
}

pub fn check_search(q: &str) -> Result<()> {
    if q.len() > MAX_SEARCH_BYTES || q.split_whitespace().count() > MAX_SEARCH_WORDS {
        return Err(ApiError::bad_request(format!(
            "q has at most {MAX_SEARCH_BYTES} bytes and {MAX_SEARCH_WORDS} words"
        )));
    }
    Ok(())
}

pub fn reply<T, D: Serialize>(
    name: &str,
    page: &Page,
    mut rows: Vec<(Position, T)>,
    describe: impl Fn(T) -> D,
) -> Json<Value> {
    let has_more = rows.len() == page.limit;
    rows.truncate(page.limit - 1);
    let next_cursor = rows.last().filter(|_| has_more).map(|(position, _)| position.to_string());
    let items: Vec<D> = rows.into_iter().map(|(_, item)| describe(item)).collect();
    Json(json!({ name: items, "next_cursor": next_cursor }))
}
