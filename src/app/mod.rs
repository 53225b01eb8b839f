//! The running gateway as a whole, and the commands that work on its data folder directly.

mod addresses;
mod background;
pub mod backup;
mod data_dir;
mod lifecycle;
mod listen;
pub mod migrate;
mod offline;
mod open_files;
pub mod recover;
mod services;
mod store_location;

pub use self::{data_dir::DataDirInUse, lifecycle::App, offline::OfflineLibrary};
