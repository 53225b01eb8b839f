//! Temporary files that are removed unless they are moved into place.

use std::{mem, path::Path};

use tempfile::TempPath;

/// An ordered list of temporary files, which are removed when the list is dropped.
#[derive(Default)]
pub struct TempFiles(Vec<TempPath>);

impl TempFiles {
    pub fn into_paths(mut self) -> Vec<TempPath> {
        mem::take(&mut self.0)
    }

    pub fn push(&mut self, path: TempPath) {
        self.0.push(path);
    }

    pub fn first(&self) -> Option<&Path> {
        self.0.first().map(|path| &**path)
    }

    pub fn path(&self, index: usize) -> &Path {
        &self.0[index]
    }

    /// Removes each file whose flag, at the same index in `flags`, is false.
    pub fn retain(&mut self, flags: &[bool]) {
        let mut flags = flags.iter();
        tokio::task::block_in_place(|| self.0.retain(|_| flags.next() == Some(&true)));
    }
}

impl Drop for TempFiles {
    fn drop(&mut self) {
        if !self.0.is_empty() {
            // Removing the files may block for a while: a refused upload can be gigabytes in
            // thousands of files.
            tokio::task::block_in_place(|| self.0.clear());
        }
    }
}
