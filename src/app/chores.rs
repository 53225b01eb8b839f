//! What a running gateway does by itself, now and then.

use std::{sync::Arc, time::Duration};

use futures_util::TryFutureExt;
use tokio::{sync::mpsc, time::sleep};

use crate::{
    announce::channels::Channels,
    backoff::Backoff,
    catalog::{self, News},
    cluster::Cluster,
    config::Storage,
    content::Timestamp,
    library::{Expiry, Library},
    store,
};

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(600);
const INDEX_EVERY: Duration = Duration::from_secs(5);
const NEWS_EVERY: Duration = Duration::from_millis(250);
const TIDY_CLUSTER_EVERY: Duration = Duration::from_secs(30);
const SAVE_READS_EVERY: Duration = Duration::from_secs(60);

/// Removes what a crash left, while the gateway already serves. Objects that the catalog does not know
/// are counted again now and then, until they are gone.
pub async fn review_store(library: Arc<Library>) {
    let store = &library.store;
    let mut retries =
        Backoff::doubling(Duration::from_secs(1), HOUSEKEEPING_INTERVAL).retries(Duration::MAX);
    while let Err(error) = store.audit().review_leftovers().await {
        tracing::warn!("cannot compare the store with the catalog yet: {error}");
        retries.wait().await;
    }
    while store.audit().unknown_count() > 0 {
        tracing::error!(
            "{}; `seedhead check` names them",
            store::describe_unknown(store.audit().unknown_count())
        );
        sleep(6 * HOUSEKEEPING_INTERVAL).await;
        let _ = store.audit().find_unknown().await;
    }
}
pub async fn keep_house(library: Arc<Library>) {
    loop {
        library.store.sweeper().sweep().await;
        let now = Timestamp::now();
        let expired = [
            library.expire_uploads(now).await,
            library.expire_parts(now).await,
            library.expire_imports(now).await,
            library.sweep_spools().await,
            library.tidy_origins().await,
            library.expire_sessions(now).await,
            library.forget_reports(now).await,
        ];
        for error in expired.into_iter().filter_map(Result::err) {
            tracing::warn!("cannot remove what has expired: {error}");
        }
        sleep(HOUSEKEEPING_INTERVAL.min(library.policy.uploads().expiry)).await;
    }
}

/// Each of several gateways has spools of its own, and knows what was served from the origin cache.
pub async fn keep_own_house(library: Arc<Library>, cluster: Arc<Cluster>, max_peers: usize) {
    loop {
        let tidied = async {
            library.sweep_spools().await?;
            library.save_origin_uses().await?;
            if cluster.leads() {
                library.catalog.tidy_cluster(max_peers).await?;
            }
            crate::library::Result::Ok(())
        };
        if let Err(error) = tidied.await {
            tracing::debug!("cannot remove what has expired: {error}");
        }
        sleep(TIDY_CLUSTER_EVERY).await;
    }
}

/// Forgets what other gateways have outdated.
pub async fn keep_listening(library: Arc<Library>, channels: Arc<Channels>) {
    let mut heard = None;
    loop {
        let mut last = heard;
        let hearing = async {
            let all = library.catalog.news(&mut last).await?;
            all.iter().for_each(|news| library.store.invalidator().hear(news));
            if all.iter().any(News::may_change_policy) {
                library.policy.load(&library.catalog).await?;
            }
            for news in &all {
                channels.hear(news).await?;
            }
            catalog::Result::Ok(())
        };
        match hearing.await {
            Ok(()) => heard = last,
            Err(error) => tracing::debug!("cannot hear of other gateways' changes: {error}"),
        }
        sleep(NEWS_EVERY).await;
    }
}

/// The first round waits one interval, which leaves time to see what a new rule would do.
pub async fn keep_expiring(library: Arc<Library>) {
    let settings = &library.retention.settings;
    loop {
        sleep(settings.interval).await;
        let (sender, mut expired) = mpsc::channel(16);
        let counting = async {
            let mut count = 0;
            while let Some(Expiry::Expired(_)) = expired.recv().await {
                count += 1;
            }
            count
        };
        match tokio::join!(library.expire(false, sender), counting) {
            (Err(error), _) => tracing::warn!("cannot apply the retention rules: {error}"),
            (_, 0) => {}
            (_, count) if settings.dry_run => {
                tracing::info!(
                    "retention would remove {count} file(s) and folder(s); `seedhead expire --dry-run` lists them"
                );
            }
            (_, count) => tracing::info!("retention has removed {count} file(s) and folder(s)"),
        }
    }
}

pub async fn keep_indexing(library: Arc<Library>) {
    loop {
        let catalog = &library.catalog;
        if let Err(error) = catalog.refold_names().and_then(|()| catalog.index_names()).await {
            tracing::warn!("cannot index new names, so searches may be slow: {error}");
            sleep(HOUSEKEEPING_INTERVAL).await;
        }
        sleep(INDEX_EVERY).await;
    }
}

pub async fn keep_saving_reads(library: Arc<Library>) {
    loop {
        sleep(SAVE_READS_EVERY).await;
        save_reads(&library).await;
    }
}

pub async fn save_reads(library: &Library) {
    if let Err(error) = library.save_reads().await {
        tracing::warn!("cannot note which files were read: {error}");
    }
}

pub async fn keep_scrubbing(library: Arc<Library>, settings: Storage) {
    while let Err(error) = library.keep_scrubbing(&settings).await {
        tracing::warn!("the scrub has paused: {error}");
        sleep(HOUSEKEEPING_INTERVAL).await;
    }
}
