//! The running gateway as a whole, and the commands that work on its data folder directly.

mod addresses;
mod background;
pub mod backup;
mod data_dir;
mod home;
mod lifecycle;
mod listen;
pub mod migrate;
mod offline;
mod open_files;
pub mod recover;
mod services;

pub use self::{data_dir::InUse, lifecycle::App, offline::Offline};
