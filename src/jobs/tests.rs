//! The queue's order, leases and retries, with a kind of job that exists only here.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::{
    JobAttempt, JobFailure, JobHandler,
    worker::{BACKOFF, LEASE_TIMEOUT, Worker},
};
use crate::{
    catalog::{self, Catalog, InvalidPayload, JobAttemptOutcome, JobLease, JobPayload, JobStatus},
    content::Timestamp,
};

const KIND: &str = "test";

/// The payload of a test job: a word that says how each attempt ends.
struct ScriptedPayload(String);

impl JobPayload for ScriptedPayload {
    const KIND: &'static str = KIND;

    fn encode(&self) -> Vec<u8> {
        self.0.clone().into_bytes()
    }

    fn decode(subject: &[u8]) -> Result<Self, InvalidPayload> {
        String::from_utf8(subject.to_vec()).map(Self).map_err(|_| InvalidPayload("not text".into()))
    }
}

/// Ends each attempt as the [`ScriptedPayload`] says.
struct ScriptedHandler;

impl JobHandler for ScriptedHandler {
    type Payload = ScriptedPayload;

    async fn run(
        &self,
        ScriptedPayload(script): ScriptedPayload,
        _: &JobAttempt,
    ) -> Result<(), JobFailure> {
        match script.as_bytes() {
            b"fine" => Ok(()),
            b"bad" => Err(JobFailure::Permanent("bad input".into())),
            b"flaky" => Err(JobFailure::Transient("no luck".into())),
            b"waiting" => Err(JobFailure::Unavailable("away".into())),
            _ => panic!("as scripted"),
        }
    }
}

async fn queue(jobs: &[(&str, u8, u64)]) -> (tempfile::TempDir, Worker<ScriptedHandler>) {
    let (folder, catalog) = catalog::tests::open().await;
    let mut tx = catalog.begin().await.unwrap();
    for &(subject, priority, time) in jobs {
        tx.enqueue_encoded(KIND, subject.as_bytes(), priority, Timestamp(time)).await.unwrap();
    }
    tx.commit().await.unwrap();
    (folder, Worker { catalog, handler: Arc::new(ScriptedHandler), stop: CancellationToken::new() })
}

async fn claim(catalog: &Catalog, time: u64) -> Option<JobLease> {
    catalog.claim_job(KIND, Timestamp(time), LEASE_TIMEOUT).await.unwrap()
}

async fn status(catalog: &Catalog, subject: &str) -> Option<(String, String)> {
    let JobStatus { state, error, .. } =
        catalog.job_status(&ScriptedPayload(subject.into())).await.unwrap()?;
    Some((state, error.unwrap_or_default()))
}

#[tokio::test]
async fn priority_comes_first_until_waiting_outweighs_it() {
    let (_folder, worker) =
        queue(&[("low", 2, 19_000), ("high", 8, 20_000), ("low but old", 2, 10_000)]).await;
    assert!(
        worker
            .catalog
            .claim_job("other", Timestamp(20_000), LEASE_TIMEOUT)
            .await
            .unwrap()
            .is_none()
    );
    for expected in ["low but old", "high", "low"] {
        assert_eq!(claim(&worker.catalog, 20_000).await.unwrap().subject, expected.as_bytes());
    }
}

#[tokio::test]
async fn a_lease_that_runs_out_goes_to_another_worker_and_its_holder_is_powerless() {
    let (_folder, Worker { catalog, .. }) = queue(&[("fine", 5, 0)]).await;
    let first = claim(&catalog, 100).await.unwrap();
    assert!(catalog.renew_lease(&first, Timestamp(160), None).await.unwrap());
    assert!(claim(&catalog, 159).await.is_none());
    assert_eq!(claim(&catalog, 160).await.unwrap().attempts, 2);
    assert!(!catalog.renew_lease(&first, Timestamp(999), None).await.unwrap());
    let mut tx = catalog.begin().await.unwrap();
    tx.end_attempt(&first, JobAttemptOutcome::Done).await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(status(&catalog, "fine").await.unwrap().0, "running");
}

#[tokio::test]
async fn only_transient_failures_are_retried_and_not_at_once() {
    let (_folder, worker) =
        queue(&[("fine", 5, 0), ("bad", 5, 0), ("flaky", 5, 0), ("panicky", 5, 0)]).await;
    for _ in 0..4 {
        assert!(worker.run_next_job().await.unwrap());
    }
    assert!(claim(&worker.catalog, Timestamp::now().0 - 1).await.is_none());
    assert_eq!(status(&worker.catalog, "fine").await, None);
    for (subject, state, error) in [
        ("bad", "failed", "bad input"),
        ("flaky", "queued", "no luck"),
        ("panicky", "queued", "it crashed"),
    ] {
        assert_eq!(status(&worker.catalog, subject).await, Some((state.into(), error.into())));
    }
    assert_eq!(
        [1, 2, 3, 4].map(|attempts| BACKOFF.pause_after(attempts).as_secs()),
        [5, 30, 180, 1080]
    );
}

#[tokio::test]
async fn attempts_have_a_ceiling_and_enqueueing_again_starts_afresh() {
    for (subject, lost_attempts, cause) in
        [("flaky", 4, "no luck"), ("fine", 5, "it was interrupted")]
    {
        let (_folder, worker) = queue(&[(subject, 5, 0)]).await;
        for attempt in 0..lost_attempts {
            claim(&worker.catalog, attempt * 100).await.unwrap();
        }
        worker.run_next_job().await.unwrap();
        assert_eq!(
            status(&worker.catalog, subject).await,
            Some(("failed".into(), format!("gave up after 5 attempts: {cause}")))
        );
        let mut tx = worker.catalog.begin().await.unwrap();
        tx.enqueue_encoded(KIND, subject.as_bytes(), 5, Timestamp(0)).await.unwrap();
        tx.commit().await.unwrap();
        assert_eq!(claim(&worker.catalog, 0).await.unwrap().attempts, 1);
    }
}

#[tokio::test]
async fn waiting_for_a_server_uses_up_no_attempt() {
    let (_folder, worker) = queue(&[("waiting", 5, 0)]).await;
    worker.run_next_job().await.unwrap();
    assert_eq!(status(&worker.catalog, "waiting").await, Some(("queued".into(), "away".into())));
    assert_eq!(claim(&worker.catalog, Timestamp::now().0 + 10).await.unwrap().attempts, 1);
}

#[tokio::test]
async fn a_payload_that_cannot_be_decoded_fails_permanently() {
    let (_folder, worker) = queue(&[]).await;
    let mut tx = worker.catalog.begin().await.unwrap();
    tx.enqueue_encoded(KIND, &[0xff], 0, Timestamp(0)).await.unwrap();
    tx.commit().await.unwrap();
    assert!(worker.run_next_job().await.unwrap());
    let job = worker.catalog.encoded_job_status(KIND, &[0xff]).await.unwrap().unwrap();
    assert_eq!((job.state.as_str(), job.error.as_deref()), ("failed", Some("not text")));
}

#[tokio::test]
async fn cancelling_a_job_leaves_the_others() {
    let (_folder, Worker { catalog, .. }) = queue(&[("fine", 5, 0)]).await;
    let mut tx = catalog.begin().await.unwrap();
    tx.enqueue(&ScriptedPayload("flaky".into())).await.unwrap();
    tx.cancel_job(&ScriptedPayload("fine".into())).await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(status(&catalog, "fine").await, None);
    assert_eq!(status(&catalog, "flaky").await.unwrap().0, "queued");
}
