//! The settings that limit how many requests, connections and bytes each client may use.

use toml::Value;

use super::{
    Error,
    raw_settings::RawSettings,
    values::{SettingValue, parse_scalar},
};

/// The `[limits]` section of the settings: request rates, concurrency and bandwidth.
#[derive(Clone, Debug, PartialEq)]
pub struct LimitsConfig {
    pub enabled: bool,
    /// Requests per minute from one IP address.
    pub requests_per_address: usize,
    /// Requests per minute signed by one Nostr key.
    pub requests_per_key: usize,
    pub connections_per_address: usize,
    pub uploads_per_address: usize,
    pub bandwidth: Option<ByteRate>,
    pub bandwidth_per_client: Option<ByteRate>,
    pub min_upload_rate: ByteRate,
}

impl LimitsConfig {
    pub(super) fn read(raw: &mut RawSettings) -> Result<Self, Error> {
        Ok(Self {
            enabled: raw.get("limits.enabled", true)?,
            requests_per_address: raw.get("limits.requests_per_address", 30_000)?,
            requests_per_key: raw.get("limits.requests_per_key", 30_000)?,
            connections_per_address: raw.get("limits.connections_per_address", 128)?,
            uploads_per_address: raw.get("limits.uploads_per_address", 64)?,
            bandwidth: raw.optional("limits.bandwidth")?,
            bandwidth_per_client: raw.optional("limits.bandwidth_per_client")?,
            min_upload_rate: raw.get("limits.min_upload_rate", ByteRate(500))?,
        })
    }
}

/// A transfer rate in bytes per second. It is never zero.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ByteRate(pub u64);

impl SettingValue for ByteRate {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(value, "a rate above zero, such as \"10 MB/s\" or \"80 Mbit/s\"", |text| {
            let text = text.replace([' ', '_'], "");
            // "Mb/s" and "Mbps" count bits, while "MB/s" and "MBps" count bytes: only the case of
            // the b differs. An all-lower-case "mb/s" is read as bytes.
            let bits = ["bit/s", "bits/s", "bit"].iter().find_map(|unit| {
                let at = text.len().checked_sub(unit.len())?;
                text.get(at..).filter(|end| end.eq_ignore_ascii_case(unit)).map(|_| &text[..at])
            });
            let is_mixed_case = text.contains(|c: char| c.is_ascii_uppercase());
            let bits = bits
                .or(text.strip_suffix("bps"))
                .or(text.strip_suffix("b/s").filter(|_| is_mixed_case));
            let lower = text.to_ascii_lowercase();
            let amount = bits.unwrap_or(lower.trim_end_matches("/s").trim_end_matches("ps"));
            let amount = amount.parse::<bytesize::ByteSize>().ok()?.0;
            Some(Self(if bits.is_some() { amount / 8 } else { amount })).filter(|rate| rate.0 > 0)
        })
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn a_rate_is_read_in_bytes_or_in_bits(number in 1..5000u64, bytes in "MB|MB/s|mb/s|MB/S|MBps", bits in "Mbit/s|MBIT/S|mbit|Mbps|mbps|Mb/s", gap in " ?", junk in "(?s).{0,8}") {
        let read = |text: String| ByteRate::read(&text.into());
        proptest::prop_assert_eq!(read(format!("{number}{gap}{bytes}")), Ok(ByteRate(number * 1_000_000)));
        proptest::prop_assert_eq!(read(format!("{number}{gap}{bits}")), Ok(ByteRate(number * 125_000)));
        proptest::prop_assert_ne!(read(junk), Ok(ByteRate(0)));
    }
}
