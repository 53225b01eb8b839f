//! Entry points that remain only until their callers have moved.

use super::{Health, Running};
use crate::supervisor::Supervisor;

impl Health {
    pub fn new(running: Running) -> anyhow::Result<Self> {
        Self::with_supervisor(running, Supervisor::default())
    }
}
