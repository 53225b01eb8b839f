//! Keeps objects in an S3 bucket, with the same names and the same encryption as in a data folder.
//! An upload is still staged on the local disk, because its name is not known until it has been
//! hashed.

mod backend;
mod client;
mod delete;
mod failure;
mod migration;
mod requests;
mod source;

pub use self::{
    backend::BucketBackend,
    migration::copy_to_bucket,
    requests::{Bucket, STORE_MARKER},
    source::BucketSource,
};
