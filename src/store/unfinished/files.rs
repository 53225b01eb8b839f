//! An unfinished upload's folder. Its files already have their final form: one for a blob, or one
//! per piece. Everything here blocks.

use std::{
    fs::{self, File},
    io,
    ops::Range,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::PathBuf,
    sync::Arc,
};

use crate::{
    content::{Layout, PIECE_SIZE, UploadId, in_memory},
    store::{Disk, disk::sync_folder, sink::TempFiles},
};

#[derive(Clone)]
pub struct Files {
    disk: Arc<Disk>,
    folder: PathBuf,
    file_size: u64,
}

impl Files {
    pub fn new(disk: &Arc<Disk>, id: UploadId, layout: Layout) -> Self {
        let file_size = if layout == Layout::Chunked { PIECE_SIZE } else { u64::MAX };
        Self { folder: disk.unfinished.join(id.to_string()), disk: Arc::clone(disk), file_size }
    }

    /// Each file that a range touches, and the part of the range that is in it.
    fn spans(&self, range: Range<u64>) -> impl Iterator<Item = (PathBuf, Range<u64>)> {
        let size = self.file_size;
        (range.start / size..range.end.div_ceil(size)).map(move |number| {
            let span = range.start.max(number * size)..range.end.min((number + 1) * size);
            (self.folder.join(number.to_string()), span)
        })
    }

    /// Nothing is ever cut off: bytes that a crash left further on are written over in their turn.
    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if offset == 0 {
            fs::create_dir_all(&self.folder)?;
        }
        self.spans(offset..offset + bytes.len() as u64).try_for_each(|(path, span)| {
            let mut options = File::options();
            let file = options.create(true).truncate(false).write(true).mode(0o600).open(path)?;
            file.write_all_at(&bytes[within(&span, offset)], span.start % self.file_size)
        })
    }

    pub fn read(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; in_memory(range.end - range.start)];
        for (path, span) in self.spans(range.clone()) {
            let part = &mut bytes[within(&span, range.start)];
            File::open(path)?.read_exact_at(part, span.start % self.file_size)?;
        }
        Ok(bytes)
    }

    pub fn sync(&self, range: Range<u64>) -> io::Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        self.spans(range.clone()).try_for_each(|(path, _)| File::open(path)?.sync_data())?;
        sync_folder(&self.folder)?;
        if range.start == 0 { sync_folder(&self.disk.unfinished) } else { Ok(()) }
    }

    /// Gives each file a second name in the staging folder. The first stays, so that a commit that
    /// fails costs the uploader nothing.
    pub fn link(&self, length: u64) -> io::Result<TempFiles> {
        let mut files = TempFiles::default();
        if length == 0 {
            files.push(self.disk.temp_file()?.into_temp_path());
        }
        for (path, _) in self.spans(0..length) {
            files.push(self.disk.temp_copy(&path)?);
        }
        Ok(files)
    }
}

fn within(span: &Range<u64>, start: u64) -> Range<usize> {
    in_memory(span.start - start)..in_memory(span.end - start)
}

pub fn remove(disk: &Disk, id: UploadId) -> io::Result<()> {
    match fs::remove_dir_all(disk.unfinished.join(id.to_string())) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

pub fn list(disk: &Disk) -> io::Result<Vec<UploadId>> {
    let entries = fs::read_dir(&disk.unfinished)?.flatten();
    Ok(entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
}
