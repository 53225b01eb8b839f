//! Computes the byte layout of an uncompressed ZIP, so that any range of the archive can be
//! generated independently. This module does no I/O.
//!
//! The headers are written here instead of by a ZIP library. Libraries write an archive from its
//! start, and put a file's CRC-32 after the file's data unless they can seek back. Java's
//! `ZipInputStream` rejects that order for uncompressed files. The headers follow PKWARE's
//! APPNOTE.TXT, sections 4.3 and 4.5.

use bytes::BufMut;
use time::UtcDateTime;

use crate::content::Timestamp;

/// This value in a four-byte field means that the real value is in the ZIP64 extension.
const IN_ZIP64: u64 = 0xffff_ffff;
const MAX_COUNT: u16 = 0xffff;
const VERSION: u16 = 20;
const VERSION_OF_ZIP64: u16 = 45;
const MADE_ON_UNIX: u16 = 3 << 8;
const NAME_IS_UTF8: u16 = 1 << 11;
const REGULAR_FILE: u32 = 0o100_644 << 16;

pub struct ZipEntry {
    pub path: String,
    pub size: u64,
    pub modified: Timestamp,
}

/// A contiguous part of the archive. The number is the index of an entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ZipSection {
    LocalHeader(usize),
    Data(usize),
    CentralHeader(usize),
    End,
}

pub struct ZipLayout {
    entries: Vec<ZipEntry>,
    /// Where each section starts: the local header and the data of each entry, then each central
    /// header, then the end record.
    starts: Vec<u64>,
    pub size: u64,
}

impl ZipLayout {
    pub fn new(entries: Vec<ZipEntry>) -> Self {
        let count = entries.len();
        let mut layout = Self { entries, starts: Vec::with_capacity(3 * count + 1), size: 0 };
        for index in 0..count {
            layout.add(layout.local_header(index, 0).len() as u64);
            layout.add(layout.entries[index].size);
        }
        for index in 0..count {
            layout.add(layout.central_header(index, 0).len() as u64);
        }
        layout.add(0);
        layout.size += layout.end().len() as u64;
        layout
    }

    fn add(&mut self, length: u64) {
        self.starts.push(self.size);
        self.size += length;
    }

    /// The section that has the byte at `offset`, and how far into the section that byte is.
    pub fn section_at(&self, offset: u64) -> (ZipSection, u64) {
        let count = self.entries.len();
        // If several sections start at the same offset, take the last, because the others are
        // empty.
        let number = self.starts.partition_point(|&start| start <= offset) - 1;
        let section = match number.checked_sub(2 * count) {
            None if number % 2 == 0 => ZipSection::LocalHeader(number / 2),
            None => ZipSection::Data(number / 2),
            Some(index) if index < count => ZipSection::CentralHeader(index),
            Some(_) => ZipSection::End,
        };
        (section, offset - self.starts[number])
    }

    pub fn local_header(&self, index: usize, crc: u32) -> Vec<u8> {
        let entry = &self.entries[index];
        let extra = extra_fields(entry, 0);
        let mut header = b"PK\x03\x04".to_vec();
        put_shared_fields(&mut header, entry, crc, &extra, entry.size >= IN_ZIP64);
        header.put_slice(entry.path.as_bytes());
        header.put_slice(&extra);
        header
    }

    pub fn central_header(&self, index: usize, crc: u32) -> Vec<u8> {
        let entry = &self.entries[index];
        let offset = self.starts[2 * index];
        let extra = extra_fields(entry, offset);
        let mut header = b"PK\x01\x02".to_vec();
        header.put_u16_le(MADE_ON_UNIX | VERSION_OF_ZIP64);
        put_shared_fields(&mut header, entry, crc, &extra, entry.size.max(offset) >= IN_ZIP64);
        // The comment's length, the disk's number and the internal attributes.
        header.put_bytes(0, 6);
        header.put_u32_le(REGULAR_FILE);
        header.put_u32_le(as_u32(offset));
        header.put_slice(entry.path.as_bytes());
        header.put_slice(&extra);
        header
    }

    /// Builds the end of central directory record, preceded by the ZIP64 records if needed.
    pub fn end(&self) -> Vec<u8> {
        let count = self.entries.len();
        let directory_start = self.starts[2 * count];
        let directory_end = self.starts[3 * count];
        let directory_size = directory_end - directory_start;
        let mut end = Vec::new();
        if directory_end >= IN_ZIP64 || as_u16(count) == MAX_COUNT {
            end.put_slice(b"PK\x06\x06");
            // The length of the rest of this record.
            end.put_u64_le(44);
            end.put_u16_le(MADE_ON_UNIX | VERSION_OF_ZIP64);
            end.put_u16_le(VERSION_OF_ZIP64);
            // Two disk numbers.
            end.put_bytes(0, 8);
            for value in [count as u64, count as u64, directory_size, directory_start] {
                end.put_u64_le(value);
            }
            // The locator of the ZIP64 end record, which is on disk 0 of 1.
            end.put_slice(b"PK\x06\x07");
            end.put_u32_le(0);
            end.put_u64_le(directory_end);
            end.put_u32_le(1);
        }
        end.put_slice(b"PK\x05\x06");
        // Two disk numbers.
        end.put_bytes(0, 4);
        end.put_u16_le(as_u16(count));
        end.put_u16_le(as_u16(count));
        end.put_u32_le(as_u32(directory_size));
        end.put_u32_le(as_u32(directory_start));
        // The comment's length.
        end.put_u16_le(0);
        end
    }
}

/// The fields that a local header and a central header have in common.
fn put_shared_fields(
    header: &mut Vec<u8>,
    entry: &ZipEntry,
    crc: u32,
    extra: &[u8],
    is_zip64: bool,
) {
    header.put_u16_le(if is_zip64 { VERSION_OF_ZIP64 } else { VERSION });
    header.put_u16_le(NAME_IS_UTF8);
    // No compression.
    header.put_u16_le(0);
    header.put_u32_le(dos_time(entry.modified));
    header.put_u32_le(crc);
    header.put_u32_le(as_u32(entry.size));
    header.put_u32_le(as_u32(entry.size));
    header.put_u16_le(as_u16(entry.path.len()));
    header.put_u16_le(as_u16(extra.len()));
}

/// Builds an entry's extra fields: the ZIP64 values that are too large for their usual fields, and
/// then the modification time in UTC.
fn extra_fields(entry: &ZipEntry, offset: u64) -> Vec<u8> {
    let mut extra = Vec::new();
    let large: Vec<u64> =
        [entry.size, entry.size, offset].into_iter().filter(|&value| value >= IN_ZIP64).collect();
    if !large.is_empty() {
        extra.put_u16_le(1);
        extra.put_u16_le(as_u16(8 * large.len()));
        large.into_iter().for_each(|value| extra.put_u64_le(value));
    }
    // The extended timestamp field has five bytes. The first byte says that only the modification
    // time follows.
    extra.put_slice(b"UT\x05\x00\x01");
    extra.put_u32_le(as_u32(entry.modified.0));
    extra
}

fn dos_time(time: Timestamp) -> u32 {
    let time = i64::try_from(time.0).ok().and_then(|it| UtcDateTime::from_unix_timestamp(it).ok());
    let time = time.unwrap_or(UtcDateTime::UNIX_EPOCH);
    let years = u32::try_from(time.year() - 1980).unwrap_or(0).min(127);
    years << 25
        | u32::from(u8::from(time.month())) << 21
        | u32::from(time.day()) << 16
        | u32::from(time.hour()) << 11
        | u32::from(time.minute()) << 5
        | u32::from(time.second() / 2)
}

fn as_u32(value: u64) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}

fn as_u16(value: usize) -> u16 {
    value.try_into().unwrap_or(u16::MAX)
}
