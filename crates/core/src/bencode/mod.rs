//! Reads and writes bencode, the encoding of torrents, tracker replies and DHT messages. No I/O.
//!
//! The writer produces canonical bencode: dictionary keys are sorted, so equal values give equal
//! bytes. The reader also accepts the non-canonical bencode that real torrents and trackers
//! contain. A caller that needs canonical input asks for it with [`RawBencode::canonical_dict`].

mod read;
#[cfg(test)]
mod tests;
mod write;

pub use read::RawBencode;
pub use write::{BencodeValue, encode_dict_around, write_dict, write_entries};
