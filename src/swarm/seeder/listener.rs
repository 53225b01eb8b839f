//! The seeder's long-running loops: accepting TCP connections, rotating the upload slots and
//! refusing uTP.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{net::TcpListener, task::JoinSet};

use super::{connection, slots, state::Seeder, utp};
use crate::swarm::responder::UdpResponder;

impl Seeder {
    /// Accepts and serves peers. Dropping this future closes every peer connection.
    pub async fn serve(self: Arc<Self>, listener: TcpListener, utp: UdpResponder) {
        tokio::join!(self.accept(listener), self.keep_rotating(), utp::refuse(utp));
    }

    async fn accept(self: &Arc<Self>, listener: TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            match listener.accept().await {
                Ok((stream, from)) => {
                    if let Some(permit) = self.try_admit(from.ip().to_canonical()) {
                        connections.spawn(connection::serve(stream, permit));
                    }
                }
                Err(error) => {
                    tracing::warn!("the seeder cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
            while connections.try_join_next().is_some() {}
        }
    }

    async fn keep_rotating(&self) {
        loop {
            tokio::time::sleep(slots::ROTATION_INTERVAL).await;
            self.slots.lock().rotate(Instant::now());
        }
    }
}
