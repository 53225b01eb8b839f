//! Tells a restore the hash of the index's root on a server whose list does not show it.
//!
//! Blossom has no names, only hashes. So the root's hash is spelled out in small blobs, one for each of
//! its 64 hex digits, whose own hashes follow from the gateway's key. Asking which of the 16 possible
//! blobs exists gives a digit. There are several slots, so that the old pointer stays whole while a new
//! one is written.

use std::{collections::HashSet, ops::Range};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::{
    content::ContentId,
    fetch::{self, Blossom},
    replica::format::Seal,
};

pub const SLOTS: Range<u8> = 0..8;
const DIGITS: u8 = 64;
const ASKED_AT_ONCE: usize = 8;

pub struct Slot<'a> {
    pub seal: &'a Seal,
    pub number: u8,
}

impl Slot<'_> {
    /// The blob that says that the slot is in use.
    fn header(&self) -> Bytes {
        self.seal.pointer_blob([self.number, DIGITS, 0])
    }

    /// The blobs that point to `root`. The header comes first.
    pub fn blobs(&self, root: ContentId) -> Vec<Bytes> {
        let digits = root.as_bytes().iter().flat_map(|byte| [byte >> 4, byte & 15]);
        let blobs = (0..)
            .zip(digits)
            .map(|(position, digit)| self.seal.pointer_blob([self.number, position, digit]));
        std::iter::once(self.header()).chain(blobs).collect()
    }

    /// Whether any of these blobs belongs to this slot.
    pub fn has_any_of(&self, blobs: &HashSet<ContentId>) -> bool {
        let mut places = (0..=DIGITS)
            .flat_map(|position| (0..16).map(move |digit| [self.number, position, digit]));
        places.any(|place| blobs.contains(&ContentId::of(&self.seal.pointer_blob(place))))
    }

    pub async fn is_in_use(&self, server: &Blossom) -> fetch::Result<bool> {
        exists(server, &self.header()).await
    }

    /// None if the slot is empty, or only partly written or deleted.
    pub async fn read(&self, server: &Blossom) -> fetch::Result<Option<ContentId>> {
        if !self.is_in_use(server).await? {
            return Ok(None);
        }
        let digits = stream::iter(0..DIGITS).map(|position| self.digit(server, position));
        let digits: Vec<_> = digits.buffered(ASKED_AT_ONCE).try_collect().await?;
        let bytes: Option<Vec<u8>> =
            digits.chunks(2).map(|pair| Some((pair[0]? << 4) | pair[1]?)).collect();
        Ok(bytes.and_then(|bytes| bytes[..].try_into().ok()))
    }

    async fn digit(&self, server: &Blossom, position: u8) -> fetch::Result<Option<u8>> {
        for digit in 0..16 {
            if exists(server, &self.seal.pointer_blob([self.number, position, digit])).await? {
                return Ok(Some(digit));
            }
        }
        Ok(None)
    }
}

async fn exists(server: &Blossom, blob: &[u8]) -> fetch::Result<bool> {
    match server.look_for(ContentId::of(blob)).await {
        Err(fault) if !fault.is_passing() => Ok(false),
        found => found.map(|()| true),
    }
}
