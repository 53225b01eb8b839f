//! Makes and restores backups. A backup holds a snapshot of the catalog, all content that the
//! snapshot refers to, and the keys. It is laid out like a data folder, whichever database and
//! object store it was made from.
//!
//! Objects are copied first, and the new catalog is renamed into place last. So an interrupted
//! backup leaves the previous backup usable, and an interrupted restore can be run again.

mod copy;
mod folder;
mod make;
mod restore;

pub use self::{
    copy::{BackupReport, UNKNOWN_REMEDY},
    folder::require,
    make::backup,
    restore::restore,
};
