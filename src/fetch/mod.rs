//! Connections that the gateway makes to others. An address that the operator wrote is dialled as it
//! is; one that came from anyone else goes through the [`Guard`] first.

mod guard;
mod torrents;
pub mod websocket;

pub use guard::Guard;
pub use torrents::{Downloader, Fault};
