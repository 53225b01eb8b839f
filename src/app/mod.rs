//! The running gateway as a whole, and the commands that work on its data folder directly.

pub mod backup;
mod addresses;
mod background;
mod lifecycle;
mod services;
mod data_dir;
mod home;
mod listen;
pub mod migrate;
mod offline;
mod open_files;
pub mod recover;

pub use self::{data_dir::InUse, lifecycle::App, offline::Offline};
