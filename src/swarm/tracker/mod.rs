//! The BitTorrent tracker. The HTTP, UDP and WebSocket protocols share one implementation, and
//! differ only in how they encode announces and scrapes.

pub mod http;
mod service;
pub mod udp;
pub mod websocket;

pub use service::Tracker;
