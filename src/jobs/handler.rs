//! What the code for one kind of job implements, is given, and returns.

use parking_lot::Mutex;

use crate::{
    catalog::{JobPayload, Lease},
    store,
};

/// Why an attempt at a job failed. The variant decides whether the job is retried.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    /// The input is at fault, so the job is not retried.
    #[error("{0}")]
    Permanent(String),
    /// The fault may go away, so the job is retried after a delay, a limited number of times.
    #[error("{0}")]
    Passing(String),
    /// The gateway's database or bucket is unavailable. The job is retried for as long as that lasts,
    /// and these attempts do not count towards its limit.
    #[error("{0}")]
    Waiting(String),
}

impl From<store::Error> for Failure {
    fn from(error: store::Error) -> Self {
        if error.is_away() {
            Self::Waiting(error.to_string())
        } else {
            Self::Passing(error.to_string())
        }
    }
}

/// Runs the jobs of one kind.
pub trait JobHandler: Send + Sync + 'static {
    /// What these jobs work on. A job whose payload cannot be decoded fails permanently, unrun.
    type Payload: JobPayload;

    /// While this is false, as when a needed tool is missing, jobs of this kind stay queued.
    fn is_ready(&self) -> bool {
        true
    }

    /// Makes one attempt at a job. The future is dropped if the job is cancelled or the gateway stops.
    fn run(
        &self,
        payload: Self::Payload,
        attempt: &Attempt,
    ) -> impl Future<Output = Result<(), Failure>> + Send;
}

/// One run of a job: the worker's lease on the job, and the progress that the handler has reported.
pub struct Attempt {
    pub lease: Lease,
    percent_done: Mutex<Option<u8>>,
}

impl Attempt {
    pub(super) fn new(lease: Lease) -> Self {
        Self { lease, percent_done: Mutex::default() }
    }

    /// Reports the share of the work that is done, from 0 to 1. The progress that users see never
    /// decreases, and stays below 100% until the job has succeeded.
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "it is clamped")]
    pub fn report(&self, share: f64) {
        let mut percent = self.percent_done.lock();
        *percent = (*percent).max(Some((share * 100.0).clamp(0.0, 99.0) as u8));
    }

    pub(super) fn percent_done(&self) -> Option<u8> {
        *self.percent_done.lock()
    }
}
