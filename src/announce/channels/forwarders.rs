//! Entry points that only forward to their replacements.

use super::{manifest::Manifest, remote::Follower};

impl Follower {
    pub async fn next(&mut self) -> Result<Manifest, String> {
        self.next_manifest().await.map_err(|error| error.to_string())
    }
}
