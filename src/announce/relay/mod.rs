//! Connections to Nostr relays. Each relay has its own task, so that a slow relay delays no other.
//! The task keeps a connection open, sends the gateway's events over it, and reads the events of
//! followed keys.

mod outbox;
mod state;
mod subscription;
mod task;
mod transport;

pub use state::{RelayHandle, RelayStatus};
