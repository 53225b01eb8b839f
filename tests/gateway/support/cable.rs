use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use super::{contains, eventually};

/// One gateway's way to a server, which a test can cut or hold up.
pub struct Cable {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    is_cut: bool,
    streams: Vec<TcpStream>,
    /// Whatever has these bytes waits, in either direction.
    gate: Option<&'static [u8]>,
    is_holding: bool,
    /// A request that starts with one of these gets that reply, and never reaches the server.
    replies: Vec<(&'static str, String)>,
    /// The bytes per second that each connection carries.
    rate: Option<f64>,
}

impl Cable {
    pub fn to(server: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let cable = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = Arc::clone(&cable.state);
        thread::spawn(move || {
            for near in listener.incoming().flatten().filter(|_| !state.lock().unwrap().is_cut) {
                let far = TcpStream::connect(("127.0.0.1", server)).unwrap();
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let [from, to, kept] = [from, to, to].map(|stream| stream.try_clone().unwrap());
                    to.set_nodelay(true).unwrap();
                    state.lock().unwrap().streams.push(kept);
                    let state = Arc::clone(&state);
                    thread::spawn(move || pass(from, to, &state));
                }
            }
        });
        cable
    }

    pub fn cut(&self) {
        let mut state = self.state.lock().unwrap();
        state.is_cut = true;
        state.streams.drain(..).for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
    }

    pub fn hold(&self, bytes: &'static [u8]) {
        self.state.lock().unwrap().gate = Some(bytes);
    }

    pub fn answer(&self, request: &'static str, status: u16, body: &str) {
        let reply = format!(
            "HTTP/1.1 {status} X\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
            body.len()
        );
        self.state.lock().unwrap().replies.push((request, reply));
    }

    pub fn slow_to(&self, rate: f64) {
        self.state.lock().unwrap().rate = Some(rate);
    }

    pub async fn holding(&self) {
        eventually("the cable holds something", async || self.state.lock().unwrap().is_holding)
            .await;
    }

    pub fn mend(&self) {
        let mut state = self.state.lock().unwrap();
        (state.is_cut, state.gate, state.is_holding) = (false, None, false);
        state.replies.clear();
    }
}

/// Of what has come at once, only this much is looked at.
const START: usize = 2000;

fn pass(mut from: TcpStream, mut to: TcpStream, state: &Mutex<State>) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        let is_held = || {
            let mut state = state.lock().unwrap();
            let is_held =
                state.gate.is_some_and(|gate| contains(&buffer[..length.min(START)], gate));
            state.is_holding |= is_held;
            is_held
        };
        while is_held() {
            thread::sleep(Duration::from_millis(10));
        }
        let is_asked =
            |(request, _): &(&str, String)| buffer[..length].starts_with(request.as_bytes());
        let reply = state.lock().unwrap().replies.iter().find(|reply| is_asked(reply)).cloned();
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
