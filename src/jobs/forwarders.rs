//! The untyped handler trait, for handlers that still parse their own subjects.

use std::marker::PhantomData;

use super::{Attempt, Failure, JobHandler};
use crate::catalog::{InvalidPayload, JobPayload};

pub trait Job: Send + Sync + 'static {
    const KIND: &'static str;

    fn is_ready(&self) -> bool {
        true
    }

    fn target(subject: &[u8]) -> &[u8] {
        subject
    }

    fn run(&self, attempt: &Attempt) -> impl Future<Output = Result<(), Failure>> + Send;
}

pub struct UnparsedSubject<J>(Vec<u8>, PhantomData<J>);

impl<J: Job> JobPayload for UnparsedSubject<J> {
    const KIND: &'static str = J::KIND;

    fn encode(&self) -> Vec<u8> {
        self.0.clone()
    }

    fn decode(subject: &[u8]) -> Result<Self, InvalidPayload> {
        Ok(Self(subject.to_vec(), PhantomData))
    }

    fn logged_id(subject: &[u8]) -> &[u8] {
        J::target(subject)
    }
}

impl<J: Job> JobHandler for J {
    type Payload = UnparsedSubject<J>;

    fn is_ready(&self) -> bool {
        Job::is_ready(self)
    }

    async fn run(&self, _: Self::Payload, attempt: &Attempt) -> Result<(), Failure> {
        Job::run(self, attempt).await
    }
}
