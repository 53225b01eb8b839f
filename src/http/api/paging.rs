//! The search and paging parameters that the lists share: `?q=&cursor=&limit=`.

use axum::http::request::Parts;
use serde::Deserialize;
use utoipa::IntoParams;

use crate::{
    catalog::{ListPageRequest, ListScope, PageCursor},
    http::{
        error::{ApiError, Result},
        extract,
    },
};

const DEFAULT_LIMIT: usize = 50;
const MAX_LIMIT: usize = 500;
const MAX_SEARCH_BYTES: usize = 1024;
const MAX_SEARCH_WORDS: usize = 100;

/// The query parameters that search a list and select one page of it.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PageQuery {
    /// Words that must all be in the name.
    #[param(required = false)]
    #[serde(default)]
    q: String,
    /// The `next_cursor` of the previous page.
    #[param(value_type = Option<String>)]
    #[serde(default, deserialize_with = "extract::optional")]
    cursor: Option<PageCursor>,
    /// The most items on the page: 50 by default, and at most 500.
    #[serde(default, deserialize_with = "extract::optional")]
    limit: Option<usize>,
}

/// Builds the catalog query for a request. The query asks for one extra row, which shows whether a
/// next page exists.
pub fn page(request: &Parts, scope: ListScope) -> Result<ListPageRequest> {
    let PageQuery { q, cursor, limit } = extract::query(request)?;
    check_search(&q)?;
    let limit = limit.unwrap_or(DEFAULT_LIMIT).clamp(1, MAX_LIMIT);
    Ok(ListPageRequest {
        scope,
        search: q,
        since: None,
        until: None,
        after: cursor,
        limit: limit + 1,
    })
}

/// Rejects a search text that is too long or has too many words.
pub fn check_search(q: &str) -> Result<()> {
    if q.len() > MAX_SEARCH_BYTES || q.split_whitespace().count() > MAX_SEARCH_WORDS {
        return Err(ApiError::bad_request(format!(
            "q has at most {MAX_SEARCH_BYTES} bytes and {MAX_SEARCH_WORDS} words"
        )));
    }
    Ok(())
}

/// Splits the rows that the catalog returned into the page's items and the next page's cursor.
pub fn split<T, D>(
    page: &ListPageRequest,
    mut rows: Vec<(PageCursor, T)>,
    describe: impl Fn(T) -> D,
) -> (Vec<D>, Option<String>) {
    let has_more = rows.len() == page.limit;
    rows.truncate(page.limit - 1);
    let next_cursor = rows.last().filter(|_| has_more).map(|(position, _)| position.to_string());
    (rows.into_iter().map(|(_, item)| describe(item)).collect(), next_cursor)
}
