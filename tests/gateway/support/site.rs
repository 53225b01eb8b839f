//! A mock web server, from which gateways and commands download.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

/// A web server that serves the pages that a test gives it, and records each request.
pub struct Site {
    pub port: u16,
    pub state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct State {
    pages: HashMap<String, Page>,
    /// The request line and headers of each request, in lower case. A connection that sends nothing
    /// is recorded as an empty string.
    requests: Vec<String>,
    /// If this is true, the server closes each connection without replying.
    pub is_down: bool,
    /// Every response body pauses when it reaches this offset in its file.
    pub hold_at: Option<usize>,
    /// The next response bodies are cut off at these offsets in their files. Each response takes
    /// one offset from the end of the list.
    pub cuts: Vec<usize>,
}

#[derive(Clone, Default)]
pub struct Page {
    pub status: Option<u16>,
    pub headers: String,
    pub body: Vec<u8>,
    pub etag: Option<String>,
    pub is_chunked: bool,
    /// If this is set, any request with `If-Modified-Since` gets a 304, which has these headers in
    /// place of `headers`.
    pub not_modified: Option<String>,
}

impl Page {
    /// Makes a page whose ETag is derived from its body.
    pub fn of(body: &[u8]) -> Self {
        Self {
            body: body.to_vec(),
            etag: Some(format!("\"{}\"", &super::sha256(body)[..8])),
            ..Self::default()
        }
    }

    pub fn status(status: u16) -> Self {
        Self { status: Some(status), ..Self::default() }
    }

    pub fn redirect(to: &str) -> Self {
        Self::status(302).with(&format!("Location: {to}"))
    }

    pub fn with(self, header: &str) -> Self {
        Self { headers: format!("{}{header}\r\n", self.headers), ..self }
    }
}

impl Site {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let site = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = Arc::clone(&site.state);
        let listener = listener.into_std().unwrap();
        // The server has a separate thread, so that it answers while a test blocks on a command.
        std::thread::spawn(move || {
            tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(
                async {
                    let listener = TcpListener::from_std(listener).unwrap();
                    while let Ok((stream, _)) = listener.accept().await {
                        tokio::spawn(answer(BufReader::new(stream), Arc::clone(&state)));
                    }
                },
            )
        });
        site
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    /// Serves `page` at `path`, and returns the page's URL.
    pub fn put(&self, path: &str, page: Page) -> String {
        self.state.lock().pages.insert(path.to_owned(), page);
        self.url(path)
    }

    pub fn requests(&self) -> Vec<String> {
        self.state.lock().requests.clone()
    }

    /// Returns the offset at which the range of each GET started, or 0 for a GET without a range.
    pub fn offsets(&self) -> Vec<usize> {
        let gets = self.requests().into_iter().filter(|head| head.starts_with("get "));
        gets.map(|head| range(&head).map_or(0, |(start, _)| start)).collect()
    }

    pub fn hold_at(&self, offset: impl Into<Option<usize>>) {
        self.state.lock().hold_at = offset.into();
    }
}

fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

fn range(head: &str) -> Option<(usize, Option<usize>)> {
    let (first, last) = header(head, "range")?.strip_prefix("bytes=")?.split_once('-')?;
    Some((first.parse().ok()?, last.parse().ok()))
}

async fn answer(mut stream: BufReader<TcpStream>, state: Arc<Mutex<State>>) -> std::io::Result<()> {
    let mut head = String::new();
    let index = {
        let requests = &mut state.lock().requests;
        requests.push(String::new());
        requests.len() - 1
    };
    while stream.read_line(&mut head).await? > 2 {}
    let path = head.split([' ', '?']).nth(1).unwrap_or_default().to_owned();
    let head = head.to_lowercase();
    state.lock().requests[index].clone_from(&head);
    if state.lock().is_down {
        return Ok(());
    }
    let page = state.lock().pages.get(&path).cloned().unwrap_or(Page::status(404));
    let mut status = page.status.unwrap_or(200);
    let mut headers = page.headers;
    let mut span = 0..page.body.len();
    let matches_etag = |name| header(&head, name).map(|tag| Some(tag) == page.etag.as_deref());
    if matches_etag("if-none-match") == Some(true) {
        (status, span) = (304, 0..0);
    } else if let Some(headers_of_304) =
        page.not_modified.filter(|_| head.contains("if-modified-since"))
    {
        (status, span, headers) = (304, 0..0, headers_of_304);
    } else if let Some((first, last)) =
        range(&head).filter(|_| page.etag.is_some() && matches_etag("if-range") != Some(false))
    {
        (status, span) = (206, first..last.map_or(span.end, |last| last + 1));
        headers +=
            &format!("Content-Range: bytes {first}-{}/{}\r\n", span.end - 1, page.body.len());
    }
    headers.extend(page.etag.map(|tag| format!("ETag: {tag}\r\n")));
    let length = if page.is_chunked {
        "Transfer-Encoding: chunked".into()
    } else {
        format!("Content-Length: {}", span.len())
    };
    stream
        .write_all(
            format!("HTTP/1.1 {status} X\r\n{headers}{length}\r\nConnection: close\r\n\r\n")
                .as_bytes(),
        )
        .await?;
    if head.starts_with("head ") {
        return Ok(());
    }
    let cut = state.lock().cuts.pop();
    while !span.is_empty() {
        let stop = [state.lock().hold_at, cut].into_iter().flatten().fold(span.end, usize::min);
        if cut.is_some_and(|cut| cut <= span.start) {
            return Ok(());
        }
        if stop <= span.start {
            tokio::time::sleep(Duration::from_millis(10)).await;
            continue;
        }
        let bytes = &page.body[span.start..stop];
        let chunk = [format!("{:x}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat();
        stream.write_all(if page.is_chunked { &chunk } else { bytes }).await?;
        span.start = stop;
    }
    stream.write_all(if page.is_chunked { b"0\r\n\r\n" } else { b"" }).await
}
