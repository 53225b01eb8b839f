//! Finds the gateway's manifests on its servers, with nothing to go by but its keys.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, future::join_all, stream};
use nostr::Keys;
use tokio::time::timeout;

use super::{
    format::{Lock, MAX_MANIFEST, Refusal, Scheme, Seal},
    hosts::{Host, Hosts, without_hashes},
    manifest::{Coded, Manifest, Subject},
};
use crate::{
    catalog::ReplicaBlob,
    config::{Config, MasterKey},
    content::{ContentId, Target},
    store::keyring,
};

const FETCHED_AT_ONCE: usize = 8;
const TIME_TO_LIST: Duration = Duration::from_secs(1800);

/// The newest genuine manifest of each content and folder.
#[derive(Default)]
pub struct Found {
    pub(super) newest: HashMap<Target, Entry>,
    pub warnings: Vec<String>,
    pub has_every_list: bool,
    /// Genuine manifests that cannot be read, by the reason.
    pub unread: BTreeMap<String, usize>,
}

pub(super) struct Entry {
    pub manifest: Manifest,
    lock: Option<Lock>,
    /// Its own copies, and what only older manifests name.
    blobs: Vec<ReplicaBlob>,
    /// The other codings that older manifests have, as when encryption was being turned on.
    earlier: Vec<(Scheme, Option<Lock>)>,
}

impl Found {
    pub async fn on_servers(config: &Config, keys: &Keys, master: Option<&MasterKey>) -> Self {
        let (hosts, seal, mut found) = (Hosts::new(config, keys), Seal::new(keys), Self::default());
        let mut candidates = BTreeMap::<ContentId, Vec<&Host>>::new();
        let mut places = HashMap::<ContentId, &Host>::new();
        let lists =
            join_all(hosts.all().iter().map(|host| timeout(TIME_TO_LIST, host.client.list())))
                .await;
        for (host, listed) in hosts.all().iter().zip(lists) {
            let listed = listed
                .map_err(|_| "it took too long".into())
                .and_then(|it| it.map_err(|fault| fault.to_string()));
            let listed = listed.inspect_err(|cause| {
                found.warnings.push(format!("{} gave no list: {cause}", host.name))
            });
            for blob in listed.into_iter().flatten() {
                if blob.size % 2 == 0 {
                    places.insert(blob.sha256, host);
                } else if blob.size <= MAX_MANIFEST.0 {
                    candidates.entry(blob.sha256).or_default().push(host);
                }
            }
        }
        found.has_every_list = found.warnings.is_empty();
        let fetch = async |(id, mut holders): (ContentId, Vec<&Host>)| {
            holders.sort_by_key(|host| host.trouble().is_some());
            let (mut faults, mut bytes) = (Vec::new(), None);
            for host in &holders {
                if host.is_set_aside() {
                    faults.push(format!("{} keeps failing", host.name));
                    continue;
                }
                let outcome = host.client.get(id, MAX_MANIFEST).await;
                host.note(outcome.as_ref().err());
                match outcome {
                    Ok(got) => {
                        bytes = Some(got);
                        break;
                    }
                    Err(fault) => faults.push(fault.to_string()),
                }
            }
            (
                id,
                holders.iter().map(|host| host.name.clone()).collect::<Vec<_>>(),
                bytes.ok_or_else(|| faults.join("; ")),
            )
        };
        let mut fetched = stream::iter(candidates).map(fetch).buffer_unordered(FETCHED_AT_ONCE);
        while let Some((id, servers, bytes)) = fetched.next().await {
            let unlock = |wrapped: &str| keyring::unwrap(wrapped, master?).map(Arc::new);
            match bytes.map(|bytes| seal.open(&bytes, unlock)) {
                Ok(Ok((mut manifest, lock))) => {
                    // A server may have another address by now.
                    if let Subject::Content(content) = &mut manifest.subject {
                        for shard in content.stripes.iter_mut().flatten() {
                            let host =
                                hosts.named(&shard.server).or(places.get(&shard.sha256).copied());
                            host.inspect(|host| shard.server.clone_from(&host.name));
                        }
                    }
                    let copy =
                        |server| ReplicaBlob { server, sha256: id, place: None, is_held: true };
                    found.add(Entry {
                        manifest,
                        lock,
                        blobs: servers.into_iter().map(copy).collect(),
                        earlier: Vec::new(),
                    });
                }
                Ok(Err(Refusal::Other)) => {}
                Ok(Err(forged @ Refusal::Forged)) => found
                    .warnings
                    .push(format!("refused the manifest {id} on {}: {forged}", servers.join(", "))),
                Ok(Err(refusal)) => *found.unread.entry(refusal.to_string()).or_default() += 1,
                Err(faults) => {
                    *found
                        .unread
                        .entry(format!("no server sent it whole ({})", without_hashes(&faults)))
                        .or_default() += 1
                }
            }
        }
        found
    }

    fn add(&mut self, mut entry: Entry) {
        if let Some(mut older) = self.newest.remove(&entry.manifest.target()) {
            if older.manifest.version > entry.manifest.version {
                std::mem::swap(&mut older, &mut entry);
            }
            let known: HashSet<_> =
                entry.all_blobs().into_iter().map(|blob| (blob.sha256, blob.server)).collect();
            let more = older
                .all_blobs()
                .into_iter()
                .filter(|blob| !known.contains(&(blob.sha256, blob.server.clone())));
            entry.blobs.extend(more.map(|blob| ReplicaBlob { is_held: false, ..blob }));
            for (scheme, lock) in older.schemes() {
                if entry.schemes().all(|(known, _)| known != scheme) {
                    entry.earlier.push((scheme.clone(), lock.cloned()));
                }
            }
        }
        self.newest.insert(entry.manifest.target(), entry);
    }

    pub fn is_empty(&self) -> bool {
        self.newest.is_empty()
    }

    /// The wrapped data key that the newest encrypted manifest has.
    pub fn keyring(&self) -> Option<String> {
        let locked = self
            .newest
            .values()
            .filter_map(|entry| Some((entry.manifest.version, &entry.lock.as_ref()?.wrapped)));
        locked.max().map(|(_, wrapped)| wrapped.replace(' ', "\n") + "\n")
    }

    pub(super) fn content(&self, id: ContentId) -> Option<(&Entry, &Coded)> {
        let entry = self.newest.get(&Target::Content(id))?;
        match &entry.manifest.subject {
            Subject::Content(content) => Some((entry, content)),
            Subject::Folder(_) => None,
        }
    }
}

impl Entry {
    /// Its own comes first.
    pub fn schemes(&self) -> impl Iterator<Item = (&Scheme, Option<&Lock>)> {
        let own = match &self.manifest.subject {
            Subject::Content(content) => Some((&content.coding, self.lock.as_ref())),
            Subject::Folder(_) => None,
        };
        own.into_iter().chain(self.earlier.iter().map(|(scheme, lock)| (scheme, lock.as_ref())))
    }

    pub fn all_blobs(&self) -> Vec<ReplicaBlob> {
        let mut blobs = self.blobs.clone();
        if let Subject::Content(content) = &self.manifest.subject {
            blobs.extend((0..content.stripes.len()).flat_map(|stripe| content.shards(stripe)));
        }
        blobs
    }
}
