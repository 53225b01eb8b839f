//! Encodes the stripes that lack shards, one stripe at a time, and uploads the missing shards.

use std::{collections::HashSet, sync::Arc, time::Instant};

use bytes::Bytes;
use futures_util::{TryStreamExt, future::join_all};
use serde_json::json;

use super::{
    blocking::compute,
    format::MEDIA_TYPE,
    hosts::{ReplicaHost, ReplicaRequestLog},
    manifest::ContentManifest,
    placement,
    retrieve::{fetch_shard, is_loss},
    run::{ReplicationRun, Result},
};
use crate::{
    catalog::ReplicaBlob,
    content::ContentId,
    jobs::{JobAttempt, JobFailure},
    store::{self, Store},
};

/// Uploads the missing shards of one replica, and collects the figures for its store report.
pub(super) struct ShardUploader<'a> {
    run: &'a ReplicationRun<'a>,
    started: Instant,
    pub calls: ReplicaRequestLog,
    /// The servers that may still be sent shards. A server is removed when it refuses one.
    open: Vec<&'a ReplicaHost>,
    /// Whether the servers have been asked, with a preflight request, if they accept uploads.
    has_preflighted: bool,
    /// How many shards were sent, and how many accepted, at the first attempt at each stripe.
    first_pass: (usize, usize),
    shards: usize,
    pub manifests: usize,
    shortfall: Option<String>,
}

impl<'a> ShardUploader<'a> {
    pub fn new(run: &'a ReplicationRun<'a>) -> Self {
        let open = run.replicas.hosts.all().iter().filter(|host| !host.is_suspended()).collect();
        Self {
            run,
            started: Instant::now(),
            calls: ReplicaRequestLog::default(),
            open,
            has_preflighted: false,
            first_pass: (0, 0),
            shards: 0,
            manifests: 0,
            shortfall: None,
        }
    }

    /// Records that the replica is incomplete. The job carries on with the shards that it has, and
    /// is retried later. Only the first reason is kept.
    pub fn mark_incomplete(&mut self, reason: String) {
        self.shortfall.get_or_insert(reason);
    }

    /// Saves the store report. Returns why the replica is incomplete, if it is.
    pub async fn finish(self) -> Option<String> {
        if !self.calls.is_empty() {
            let report = json!({
                "duration_ms": self.started.elapsed().as_millis(),
                "symbols_first_pass": self.first_pass.1,
                "symbols_total": self.shards,
                "id_files_count": self.manifests,
                "calls_by_ip": self.calls.by_ip(),
            });
            self.run.replicas.report(self.run.target, true, report).await;
        }
        self.shortfall
    }

    pub async fn shards(
        &mut self,
        store: &Arc<Store>,
        content: &ContentManifest,
        attempt: &JobAttempt,
    ) -> Result<()> {
        let ReplicationRun { replicas, target, .. } = self.run;
        let mut blobs = replicas.catalog.replica_blobs(*target).await?;
        let mut unlisted = Vec::new();
        for blob in blobs
            .iter_mut()
            .filter(|blob| blob.is_live && replicas.hosts.named(&blob.server).is_none())
        {
            blob.is_live = false;
            unlisted.push(blob.clone());
        }
        self.run.record_blobs(unlisted).await?;
        let lost: HashSet<_> = blobs
            .iter()
            .filter(|blob| !blob.is_live)
            .map(|blob| (blob.stripe_and_index, blob.server.as_str()))
            .collect();
        let is_published = blobs.iter().any(|blob| blob.is_live && blob.stripe_and_index.is_none());
        let stripes =
            placement::by_stripe(&blobs, content.stripe_ranges().count(), content.coding.coding);
        for (index, held) in stripes.iter().enumerate() {
            attempt.report_progress(index as f64 / stripes.len() as f64);
            let held = held.iter().map(|blob| blob.cloned()).collect();
            let has_lost = |number, server: &str| lost.contains(&(Some((index, number)), server));
            match self.stripe(store, content, index, held, has_lost).await {
                // Carry on, so that one failing stripe blocks neither the repair of the others nor
                // an update of the manifest.
                Err(JobFailure::Transient(reason)) if is_published => self.mark_incomplete(reason),
                sent => sent?,
            }
        }
        Ok(())
    }

    async fn stripe(
        &mut self,
        store: &Arc<Store>,
        content: &ContentManifest,
        index: usize,
        mut held: Vec<Option<ReplicaBlob>>,
        has_lost: impl Fn(usize, &str) -> bool + Sync,
    ) -> Result<()> {
        let coding = content.coding.coding;
        let mut coded = Vec::new();
        let mut is_first_pass = true;
        // Spread the load: each content starts at a different server, and each stripe one server
        // further on.
        let rotation = usize::from(content.sha256.as_bytes()[0]) + index;
        loop {
            let mut names: Vec<_> = self.open.iter().map(|host| host.name.as_str()).collect();
            names.rotate_left(rotation.checked_rem(self.open.len()).unwrap_or(0));
            let holders: Vec<_> =
                held.iter().map(|blob| Some(blob.as_ref()?.server.as_str())).collect();
            let moves = placement::plan(coding, &holders, &names, &has_lost).into_iter();
            let moves: Vec<_> = moves
                .filter_map(|(number, server)| {
                    Some((number, self.run.replicas.hosts.named(server)?))
                })
                .collect();
            if moves.is_empty() {
                break;
            }
            if coded.is_empty() {
                coded = self.encode_stripe(store, content, index).await?;
            }
            if !std::mem::replace(&mut self.has_preflighted, true) {
                self.preflight(&coded[0]).await;
                continue;
            }

            let blob = |&(number, host): &(usize, &ReplicaHost), is_live| ReplicaBlob {
                server: host.name.clone(),
                sha256: coded[number].0,
                stripe_and_index: Some((index, number)),
                is_live,
            };
            self.run.record_blobs(moves.iter().map(|it| blob(it, false))).await?;
            let sent = join_all(moves.iter().map(|&(number, host)| {
                self.send(host, &coded[number], has_lost(number, &host.name))
            }))
            .await;
            let mut changed = Vec::new();
            for (it @ (number, host), is_taken) in moves.iter().zip(&sent) {
                if *is_taken {
                    changed.extend(
                        held[*number]
                            .replace(blob(it, true))
                            .map(|old| ReplicaBlob { is_live: false, ..old }),
                    );
                    changed.push(blob(it, true));
                } else {
                    self.open.retain(|open| open.name != host.name);
                }
            }
            self.run.record_blobs(changed).await?;
            let taken = sent.iter().filter(|is_taken| **is_taken).count();
            self.shards += taken;
            if std::mem::take(&mut is_first_pass) {
                self.first_pass = (self.first_pass.0 + sent.len(), self.first_pass.1 + taken);
                let (sent, taken) = self.first_pass;
                if 4 * taken < 3 * sent {
                    return Err(JobFailure::Transient(format!(
                        "only {taken} of {sent} shards were taken at the first try: {}",
                        self.server_errors()
                    )));
                }
            }
        }
        let count = held.iter().flatten().count();
        let all = coding.shards();
        let short = || {
            format!(
                "the servers have room for only {count} of a stripe's {all} shards: {}",
                self.server_errors()
            )
        };
        match count {
            _ if count == all => {}
            _ if count < coding.data_shards => return Err(JobFailure::Transient(short())),
            _ => self.mark_incomplete(short()),
        }
        Ok(())
    }

    fn server_errors(&self) -> String {
        let hosts = self.run.replicas.hosts.all().iter();
        let failures =
            hosts.filter_map(|host| Some(format!("{}: {}", host.name, host.last_error()?)));
        failures.take(3).collect::<Vec<_>>().join("; ")
    }

    /// Reads and encodes one stripe. Returns the hash and the blob of each shard.
    async fn encode_stripe(
        &self,
        store: &Arc<Store>,
        content: &ContentManifest,
        index: usize,
    ) -> store::Result<Vec<(ContentId, Bytes)>> {
        let stored = store.lookup().content(content.sha256).await?.ok_or(store::Error::Gone)?;
        let mut parts = Box::pin(store.reader().read(stored, content.stripe_ranges().span(index)));
        let mut stripe = Vec::with_capacity(content.stripe_ranges().len_of(index));
        while let Some(part) = parts.try_next().await? {
            stripe.extend_from_slice(&part);
        }
        let scheme = content.coding.clone();
        let cipher_key = self.run.replicas.cipher_key().cloned();
        let coding = compute(move || {
            scheme
                .blobs(cipher_key.as_deref(), index, &stripe)
                .into_iter()
                .map(|blob| (ContentId::of(&blob), blob))
                .collect()
        });
        Ok(coding.await?)
    }

    async fn preflight(&mut self, (id, bytes): &(ContentId, Bytes)) {
        let asking = self.open.iter().map(|host| async {
            let started = Instant::now();
            let refusal = host.client.preflight(*id, bytes.len(), MEDIA_TYPE).await.err();
            // Record only refusals. A successful preflight does not belong in the report, and must
            // not reset the failure count of a server that then refuses the shards.
            refusal.inspect(|fault| self.calls.record(host, started, Some(fault))).is_none()
        });
        let mut answers = join_all(asking).await.into_iter();
        self.open.retain(|_| answers.next() == Some(true));
    }

    /// Uploads one shard, and returns whether the server now holds it.
    ///
    /// A shard that was marked as lost is downloaded first, in case the server has it after all. A
    /// damaged copy is deleted before the upload, because the server might otherwise keep that copy
    /// and reply that it already has the blob.
    async fn send(
        &self,
        host: &ReplicaHost,
        (id, bytes): &(ContentId, Bytes),
        has_lost: bool,
    ) -> bool {
        if has_lost {
            match fetch_shard(host, *id).await {
                Ok(_) => return true,
                Err(fault) if is_loss(&fault) => drop(host.client.delete(*id).await),
                Err(_) => {}
            }
        }
        self.calls.send(host, host.client.put(*id, bytes.clone(), MEDIA_TYPE)).await.is_ok()
    }
}
