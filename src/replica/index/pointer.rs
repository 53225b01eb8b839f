//! Stores the hash of the index's root on a server that does not paginate its list of blobs, so
//! that a restore can find the root there.
//!
//! Blossom addresses blobs only by hash, so nothing can be stored under a fixed name. Instead, the
//! root's hash is spelled out in 64 small marker blobs, one for each hex digit. The hashes of the
//! markers are derived from the gateway's key, so asking which of the 16 possible markers exists
//! reveals a digit. A pointer is written into one of several slots, so that the old pointer stays
//! complete while the new one is written.
//!
//! The first eight slots are reused after their blobs are deleted. A server that never deletes
//! fills those slots, and then gets overflow slots. Overflow slots are used in order and their
//! headers are never deleted, so a binary search finds the last one.

use std::{collections::HashSet, ops::Range};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::{
    content::ContentId,
    fetch::{self, BlossomClient},
    replica::format::{MEDIA_TYPE, ReplicaMacKey},
};

const REUSED_SLOTS: Range<u32> = 0..8;
/// How many of the last overflow slots a restore searches for a completely written pointer.
const OVERFLOW_SLOTS_READ: u32 = 8;
const DIGITS: u8 = 64;
const CONCURRENT_LOOKUPS: usize = 8;

/// Reads the pointers to the replica index's root on one server, and picks the slot for a new
/// pointer.
pub struct ReplicaIndexPointers<'a> {
    pub seal: &'a ReplicaMacKey,
    pub server: &'a BlossomClient,
}

/// A numbered set of marker blobs on a server, which can hold one pointer to the replica index's
/// root.
pub struct IndexPointerSlot<'a> {
    pub seal: &'a ReplicaMacKey,
    pub number: u32,
}

impl<'a> ReplicaIndexPointers<'a> {
    fn slot(&self, number: u32) -> IndexPointerSlot<'a> {
        IndexPointerSlot { seal: self.seal, number }
    }

    /// Returns the number of the first overflow slot that is not in use.
    async fn overflow_end(&self) -> fetch::Result<u32> {
        let mut low = REUSED_SLOTS.end;
        let mut high = low;
        // Every overflow slot below `low` is in use. This loop doubles `high` until it finds an
        // unused slot.
        while high < u32::MAX && self.slot(high).is_in_use(self.server).await? {
            low = high + 1;
            high = high.saturating_mul(2);
        }
        while low < high {
            let middle = low.midpoint(high);
            if self.slot(middle).is_in_use(self.server).await? {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok(low)
    }

    /// Whether more than one reusable slot is in use, which means that old pointers were not
    /// deleted.
    pub async fn has_leftovers(&self) -> fetch::Result<bool> {
        let mut in_use = 0;
        for number in REUSED_SLOTS {
            in_use += usize::from(self.slot(number).is_in_use(self.server).await?);
        }
        Ok(in_use > 1)
    }

    /// Returns the slot number and root hash of each complete pointer. Of the overflow slots, only
    /// the last complete one is returned.
    pub async fn read_all(&self) -> fetch::Result<Vec<(u32, ContentId)>> {
        let mut pointers = Vec::new();
        for number in REUSED_SLOTS {
            pointers.extend(self.slot(number).read(self.server).await?.map(|root| (number, root)));
        }
        let end = self.overflow_end().await?;
        for number in (REUSED_SLOTS.end.max(end - OVERFLOW_SLOTS_READ)..end).rev() {
            if let Some(root) = self.slot(number).read(self.server).await? {
                pointers.push((number, root));
                break;
            }
        }
        Ok(pointers)
    }

    /// Returns the slot that already points to `root`, or else an empty slot. An empty overflow
    /// slot is claimed by uploading its header. `recorded` is the index blobs that the catalog
    /// lists for this server.
    pub async fn slot_for(
        &self,
        root: ContentId,
        recorded: &HashSet<ContentId>,
    ) -> fetch::Result<IndexPointerSlot<'a>> {
        let end = self.overflow_end().await?;
        for slot in REUSED_SLOTS.chain([end - 1]).map(|number| self.slot(number)) {
            if slot.blobs(root).iter().all(|blob| recorded.contains(&ContentId::of(blob))) {
                return Ok(slot);
            }
        }
        for slot in REUSED_SLOTS.map(|number| self.slot(number)) {
            if !slot.is_in_use(self.server).await? && !slot.has_any_of(recorded) {
                return Ok(slot);
            }
        }
        let header = self.slot(end).header();
        self.server.put(ContentId::of(&header), header, MEDIA_TYPE).await?;
        Ok(self.slot(end))
    }
}

impl IndexPointerSlot<'_> {
    /// Returns the marker blob whose presence shows that the slot is in use.
    fn header(&self) -> Bytes {
        self.seal.pointer_blob(self.number, DIGITS, 0)
    }

    /// Returns the blobs that make this slot point to `root`, all of which are deleted when the
    /// root is replaced. For a reusable slot the header comes first. An overflow slot's header is
    /// left out, because it must never be deleted.
    pub fn blobs(&self, root: ContentId) -> Vec<Bytes> {
        let header = REUSED_SLOTS.contains(&self.number).then(|| self.header());
        let digits = root.as_bytes().iter().flat_map(|byte| [byte >> 4, byte & 15]);
        let blobs = (0..)
            .zip(digits)
            .map(|(position, digit)| self.seal.pointer_blob(self.number, position, digit));
        header.into_iter().chain(blobs).collect()
    }

    /// Whether any of `blobs` is a marker of this slot.
    fn has_any_of(&self, blobs: &HashSet<ContentId>) -> bool {
        let is_among_them = |position, digit| {
            blobs.contains(&ContentId::of(&self.seal.pointer_blob(self.number, position, digit)))
        };
        (0..=DIGITS).any(|position| (0..16).any(|digit| is_among_them(position, digit)))
    }

    async fn is_in_use(&self, server: &BlossomClient) -> fetch::Result<bool> {
        exists(server, &self.header()).await
    }

    /// Reads the root hash in this slot. Returns `None` if the slot is empty, or partly written or
    /// deleted.
    async fn read(&self, server: &BlossomClient) -> fetch::Result<Option<ContentId>> {
        if !self.is_in_use(server).await? {
            return Ok(None);
        }
        let digits = stream::iter(0..DIGITS).map(|position| self.digit(server, position));
        let digits: Vec<_> = digits.buffered(CONCURRENT_LOOKUPS).try_collect().await?;
        let bytes: Option<Vec<u8>> =
            digits.chunks(2).map(|pair| Some((pair[0]? << 4) | pair[1]?)).collect();
        Ok(bytes.and_then(|bytes| bytes[..].try_into().ok()))
    }

    async fn digit(&self, server: &BlossomClient, position: u8) -> fetch::Result<Option<u8>> {
        for digit in 0..16 {
            if exists(server, &self.seal.pointer_blob(self.number, position, digit)).await? {
                return Ok(Some(digit));
            }
        }
        Ok(None)
    }
}

async fn exists(server: &BlossomClient, blob: &[u8]) -> fetch::Result<bool> {
    match server.check_exists(ContentId::of(blob)).await {
        Err(fault) if !fault.is_transient() => Ok(false),
        found => found.map(|()| true),
    }
}
