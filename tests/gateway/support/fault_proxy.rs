//! A TCP proxy that injects network faults between a gateway and a server.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use super::{contains, eventually};

/// A proxy in front of one local server. A test can cut its connections, stall or slow its traffic,
/// and make it answer requests in place of the server.
pub struct FaultProxy {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    is_cut: bool,
    streams: Vec<TcpStream>,
    /// Data that contains these bytes is not forwarded, in either direction, until the pattern is
    /// changed or cleared.
    stall_pattern: Option<&'static [u8]>,
    has_stalled: bool,
    /// Pairs of a request prefix and a reply. A request that starts with the prefix gets the reply,
    /// and never reaches the server.
    stubs: Vec<(&'static str, String)>,
    /// The limit on each connection, in bytes per second.
    rate: Option<f64>,
}

impl FaultProxy {
    pub fn to(server: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = Arc::clone(&proxy.state);
        thread::spawn(move || {
            for client in listener.incoming().flatten().filter(|_| !state.lock().unwrap().is_cut) {
                let upstream = TcpStream::connect(("127.0.0.1", server)).unwrap();
                for (from, to) in [(&client, &upstream), (&upstream, &client)] {
                    let [from, to, handle] =
                        [from, to, to].map(|stream| stream.try_clone().unwrap());
                    to.set_nodelay(true).unwrap();
                    state.lock().unwrap().streams.push(handle);
                    let state = Arc::clone(&state);
                    thread::spawn(move || forward(from, to, &state));
                }
            }
        });
        proxy
    }

    /// Closes all connections, and drops new connections until [`Self::heal`] is called.
    pub fn cut(&self) {
        let mut state = self.state.lock().unwrap();
        state.is_cut = true;
        state.streams.drain(..).for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
    }

    /// Stops forwarding on any connection as soon as its data contains `bytes`.
    pub fn stall_on(&self, bytes: &'static [u8]) {
        self.state.lock().unwrap().stall_pattern = Some(bytes);
    }

    /// Answers each HTTP request that starts with `request`, without forwarding the request.
    pub fn stub_reply(&self, request: &'static str, status: u16, body: &str) {
        let reply = format!(
            "HTTP/1.1 {status} X\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
            body.len()
        );
        self.state.lock().unwrap().stubs.push((request, reply));
    }

    pub fn limit_rate(&self, rate: f64) {
        self.state.lock().unwrap().rate = Some(rate);
    }

    pub async fn wait_until_stalled(&self) {
        eventually("the proxy has stalled some traffic", async || {
            self.state.lock().unwrap().has_stalled
        })
        .await;
    }

    /// Ends every fault except the rate limit, and forwards the data that was stalled.
    pub fn heal(&self) {
        let mut state = self.state.lock().unwrap();
        (state.is_cut, state.stall_pattern, state.has_stalled) = (false, None, false);
        state.stubs.clear();
    }
}

/// The stall pattern is searched for only in this many bytes at the start of each read.
const SEARCH_LIMIT: usize = 2000;

fn forward(mut from: TcpStream, mut to: TcpStream, state: &Mutex<State>) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        let must_stall = || {
            let mut state = state.lock().unwrap();
            let must_stall = state.stall_pattern.is_some_and(|stall_pattern| {
                contains(&buffer[..length.min(SEARCH_LIMIT)], stall_pattern)
            });
            state.has_stalled |= must_stall;
            must_stall
        };
        while must_stall() {
            thread::sleep(Duration::from_millis(10));
        }
        let is_stubbed =
            |(request, _): &(&str, String)| buffer[..length].starts_with(request.as_bytes());
        let reply = state.lock().unwrap().stubs.iter().find(|reply| is_stubbed(reply)).cloned();
        if let Some((_, reply)) = reply {
            let _ = from.write_all(reply.as_bytes());
            let _ = std::io::copy(&mut from, &mut std::io::sink());
            break;
        }
        let rate = state.lock().unwrap().rate;
        thread::sleep(Duration::from_secs_f64(rate.map_or(0.0, |rate| length as f64 / rate)));
        if to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}
