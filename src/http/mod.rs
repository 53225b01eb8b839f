//! The HTTP server. Each route turns a request into a call to the library, and turns the result
//! into a response.

mod api;
mod auth;
mod bad_head;
mod blossom;
mod body;
mod client_address;
mod compression;
mod conditions;
mod descriptor;
mod download;
mod error;
mod extract;
mod front;
mod gateway;
mod json_stream;
mod log;
mod metrics;
mod openapi;
mod origin;
mod pages;
mod qr;
mod range;
mod report;
mod routes;
mod server;
mod socket;
mod stream;
mod throttle;
mod torrents;
mod tracker;
mod traffic;
mod zip;

pub use auth::OneTimeTokenStorage;
pub use gateway::{Gateway, GatewayServices};
use gateway::{GatewayState, Routes};
pub use server::serve;
