//! A gateway's reply in two forms: typed for the command's logic, and as raw JSON for `--json`.

use serde::{
    Deserialize, Deserializer,
    de::{DeserializeOwned, Error},
};
use serde_json::Value;

/// A parsed JSON reply, together with the JSON that it was parsed from. `--json` prints the JSON, so the
/// output has exactly the fields that the gateway sent, even if the gateway is of another release.
pub struct JsonReply<T> {
    pub body: T,
    pub json: Value,
}

impl<T: DeserializeOwned> JsonReply<T> {
    pub fn parse(json: Value) -> serde_json::Result<Self> {
        Ok(Self { body: T::deserialize(&json)?, json })
    }
}

impl<T> JsonReply<T> {
    /// Removes and returns the JSON of one field, for a command that prints only that field.
    pub fn take_json(&mut self, field: &str) -> Value {
        self.json.get_mut(field).map(Value::take).unwrap_or_default()
    }
}

impl<'de, T: DeserializeOwned> Deserialize<'de> for JsonReply<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Self::parse(Value::deserialize(from)?).map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::api::{
        CurrentUser, FileDescriptor, GatewayHealth, GatewayStats, NodeInfo, P2pStats,
    };

    #[test]
    fn missing_fields_get_defaults_and_unknown_fields_stay_in_the_json() {
        let sent = json!({ "uploads": { "anonymous": true }, "added_later": 1 });
        let node = JsonReply::<NodeInfo>::parse(sent.clone()).unwrap();
        assert!(node.body.uploads.anonymous && !node.body.uploads.resumable);
        assert_eq!(node.body.limits.max_size, None);
        assert_eq!(node.json, sent);
        assert!(!JsonReply::<GatewayHealth>::parse(json!({})).unwrap().body.can_serve);
        JsonReply::<GatewayStats>::parse(json!({})).unwrap();
        JsonReply::<P2pStats>::parse(json!({})).unwrap();
        JsonReply::<CurrentUser>::parse(json!({})).unwrap();
    }

    #[test]
    fn a_descriptor_with_an_unknown_visibility_and_few_links_keeps_its_torrent() {
        let sent = json!({
            "url": "u", "sha256": "ab".repeat(32), "size": 1, "uploaded": 2,
            "visibility": "added later", "infohash": "cd".repeat(20), "magnet": "m",
        });
        let file = JsonReply::<FileDescriptor>::parse(sent).unwrap().body;
        assert_eq!(file.torrent.unwrap().magnet, "m");
    }
}
