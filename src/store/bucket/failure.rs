//! Classifies a failed S3 request, and decides for how long it is worth retrying. This module does
//! no I/O.

use std::{error::Error, io, time::Duration};

use object_store::client::{HttpError, HttpErrorKind};

use crate::{content::printable, store::error::BucketError};

const NO_SUCH_KEY: &str = "NoSuchKey";
/// The S3 error codes that AWS asks clients to retry, whatever their HTTP status.
const RETRYABLE_CODES: [&str; 4] =
    ["SlowDown", "InternalError", "RequestTimeout", "OperationAborted"];

/// A failed S3 request, reduced to what is needed to retry it and to report it.
pub struct S3Failure {
    /// Text that is safe to show to clients. For an error reply it has only the HTTP status and the
    /// S3 error code, because the rest of the reply may name objects and access keys.
    pub reason: String,
    /// What went wrong with the connection, if there was no reply.
    transport: Option<HttpErrorKind>,
}

impl S3Failure {
    pub fn of(error: &object_store::Error) -> Self {
        let causes = || {
            std::iter::successors(Some(error as &(dyn Error + 'static)), |&error| error.source())
        };
        let innermost = causes().last().map(ToString::to_string).unwrap_or_default();
        let between = |start, end| Some(innermost.split_once(start)?.1.split_once(end)?.0);
        // A bulk delete replies with status 200, and reports an error code for each object in
        // another syntax.
        let code = between("<Code>", "</Code>").or_else(|| between("(code: ", ")"));
        let short = [between("status code: ", ":"), code]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(", ");
        let reason = printable(if short.is_empty() { &innermost } else { &short })
            .chars()
            .take(200)
            .collect();
        Self {
            reason,
            transport: causes().find_map(|cause| cause.downcast_ref().map(HttpError::kind)),
        }
    }

    /// Whether the object does not exist. Only S3's `NoSuchKey` code counts, because a proxy may
    /// answer with a plain 404 while the service is down.
    pub fn is_missing(&self) -> bool {
        self.reason.ends_with(NO_SUCH_KEY)
    }

    /// Whether the request may have been sent but got no reply, so that the service may still carry
    /// it out.
    pub fn is_unanswered(&self) -> bool {
        self.transport.is_some_and(|kind| kind != HttpErrorKind::Connect)
    }

    /// For how long to keep retrying. `None` if a retry would get the same answer.
    pub fn retry_for(&self) -> Option<Duration> {
        let is_busy = ["408", "429", "500", "502", "503", "504"]
            .iter()
            .any(|status| self.reason.starts_with(status))
            || RETRYABLE_CODES.iter().any(|code| self.reason.ends_with(code));
        match self.transport {
            Some(_) => Some(Duration::from_secs(10)),
            None => is_busy.then_some(Duration::from_secs(60)),
        }
    }
}

/// A missing or short object gives the same error kind as a missing or short file. Every other
/// failure becomes a [`BucketError`].
impl From<S3Failure> for io::Error {
    fn from(failure: S3Failure) -> Self {
        match failure {
            _ if failure.is_missing() => io::ErrorKind::NotFound.into(),
            _ if failure.reason.starts_with("416") => io::ErrorKind::UnexpectedEof.into(),
            _ => Self::other(BucketError(failure.reason)),
        }
    }
}
