//! What a failed S3 request means, and for how long it is worth retrying. No I/O.

use std::{error::Error, io, time::Duration};

use object_store::client::{HttpError, HttpErrorKind};

use crate::content::printable;

const NO_SUCH_KEY: &str = "NoSuchKey";
/// AWS asks clients to retry these, whatever status they come with.
const RETRYABLE_CODES: [&str; 4] =
    ["SlowDown", "InternalError", "RequestTimeout", "OperationAborted"];

/// Why a request has failed, in words that anyone may see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Away(pub String);

pub struct Failure {
    /// Of a reply, only its status and code: the rest may name objects and keys.
    pub words: String,
    /// What went wrong with the connection, if there was no reply.
    transport: Option<HttpErrorKind>,
}

impl Failure {
    pub fn of(error: &object_store::Error) -> Self {
        let causes = || {
            std::iter::successors(Some(error as &(dyn Error + 'static)), |&error| error.source())
        };
        let innermost = causes().last().map(ToString::to_string).unwrap_or_default();
        let between = |start, end| Some(innermost.split_once(start)?.1.split_once(end)?.0);
        // A bulk delete has a code for each object, in a reply that is a 200.
        let code = between("<Code>", "</Code>").or_else(|| between("(code: ", ")"));
        let short = [between("status code: ", ":"), code]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(", ");
        let words = printable(if short.is_empty() { &innermost } else { &short })
            .chars()
            .take(200)
            .collect();
        Self {
            words,
            transport: causes().find_map(|cause| cause.downcast_ref().map(HttpError::kind)),
        }
    }

    /// A proxy may answer a plain 404 while its server is down, so only S3's own code counts.
    pub fn is_missing(&self) -> bool {
        self.words.ends_with(NO_SUCH_KEY)
    }

    /// Whether the request may still reach the service.
    pub fn is_unanswered(&self) -> bool {
        self.transport.is_some_and(|kind| kind != HttpErrorKind::Connect)
    }

    /// None if another try would get the same answer.
    pub fn retry_for(&self) -> Option<Duration> {
        let is_busy = ["408", "429", "500", "502", "503", "504"]
            .iter()
            .any(|status| self.words.starts_with(status))
            || RETRYABLE_CODES.iter().any(|code| self.words.ends_with(code));
        match self.transport {
            Some(_) => Some(Duration::from_secs(10)),
            None => is_busy.then_some(Duration::from_secs(60)),
        }
    }
}

/// An object that is missing or short fails as a file would, and all else with [`Away`].
impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        match failure {
            _ if failure.is_missing() => io::ErrorKind::NotFound.into(),
            _ if failure.words.starts_with("416") => io::ErrorKind::UnexpectedEof.into(),
            _ => Self::other(Away(failure.words)),
        }
    }
}
