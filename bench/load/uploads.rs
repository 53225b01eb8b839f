//! Generates Blossom upload load. All requests are hashed and signed before timing starts.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    thread,
    time::Instant,
};

use anyhow::{Context, Result, anyhow, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, engine::general_purpose::STANDARD};
use nostr::{EventBuilder, JsonUtil, Keys, Tag, Timestamp};
use serde_json::Value;

fn token(keys: &Keys, verb: &str, sha256: &str) -> Result<String> {
    let expiry = Tag::expiration(Timestamp::now() + 3600);
    let tags = [Tag::parse(["t", verb])?, Tag::parse(["x", sha256])?, expiry];
    let event = EventBuilder::new(24242.into(), verb).tags(tags).sign_with_keys(keys)?;
    Ok(format!("Nostr {}", STANDARD.encode(event.as_json())))
}

pub fn sign_lines() -> Result<()> {
    let keys = Keys::generate();
    for line in io::stdin().lines() {
        let line = line?;
        let (verb, sha256) = line.split_once(' ').context("a line is a verb and a SHA-256")?;
        println!("{}", token(&keys, verb, sha256)?);
    }
    Ok(())
}

pub fn run(gateway: SocketAddr, count: usize, size: usize, clients: usize) -> Result<Value> {
    let mut hashes = Vec::new();
    let mut requests_by_client = Vec::new();
    for _ in 0..clients {
        let keys = Keys::generate();
        let mut requests = Vec::new();
        for _ in 0..count / clients {
            let mut body = vec![0; size];
            rand::fill(&mut body[..]);
            let sha256 = hex::encode(digest(&SHA256, &body));
            let head = format!(
                "PUT /upload HTTP/1.1\r\nHost: {gateway}\r\nAuthorization: {}\r\nContent-Length: {size}\r\n\r\n",
                token(&keys, "upload", &sha256)?
            );
            requests.push([head.as_bytes(), &body].concat());
            hashes.push(sha256);
        }
        requests_by_client.push(requests);
    }
    let started = Instant::now();
    thread::scope(|scope| {
        let clients: Vec<_> = requests_by_client
            .iter()
            .map(|requests| scope.spawn(|| send(gateway, requests)))
            .collect();
        clients.into_iter().try_for_each(|client| client.join().map_err(|_| anyhow!("a panic"))?)
    })?;
    let mut report = super::report(hashes.len(), started.elapsed());
    report["hashes"] = hashes.into();
    Ok(report)
}

fn send(gateway: SocketAddr, requests: &[Vec<u8>]) -> Result<()> {
    let mut stream = BufReader::new(TcpStream::connect(gateway)?);
    stream.get_ref().set_nodelay(true)?;
    for request in requests {
        stream.get_mut().write_all(request)?;
        let mut head = String::new();
        while stream.read_line(&mut head)? > "\r\n".len() {}
        ensure!(head.starts_with("HTTP/1.1 201"), "refused: {head}");
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        stream.read_exact(&mut vec![0; length.context("no length")?.parse()?])?;
    }
    Ok(())
}
