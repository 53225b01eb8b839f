//! Finds the geographic position of an IP address, in a MaxMind-format city database that the
//! operator supplies.

use std::{net::IpAddr, path::Path};

use maxminddb::{MaxMindDbError, PathElement::Key, Reader};

/// A MaxMind-format city database, loaded into memory.
pub struct GeoIpDatabase(Reader<Vec<u8>>);

/// A position on Earth, stored as a point on the unit sphere so that computing a distance needs
/// little trigonometry.
#[derive(Clone, Copy, Debug)]
pub struct GeoPoint([f32; 3]);

impl GeoIpDatabase {
    pub fn open(path: &Path) -> Result<Self, MaxMindDbError> {
        Reader::open_readfile(path).map(Self)
    }

    pub fn locate(&self, ip: IpAddr) -> Option<GeoPoint> {
        let record = self.0.lookup(ip).ok()?;
        let degrees =
            |name| record.decode_path::<f64>(&[Key("location"), Key(name)]).ok().flatten();
        Some(GeoPoint::new(degrees("latitude")?, degrees("longitude")?))
    }
}

impl GeoPoint {
    #[expect(clippy::cast_possible_truncation, reason = "an f32 is exact to a metre here")]
    pub fn new(latitude: f64, longitude: f64) -> Self {
        let latitude = latitude.to_radians();
        let longitude = longitude.to_radians();
        let point =
            [latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()];
        Self(point.map(|coordinate| coordinate as f32))
    }

    pub fn kilometres_to(self, other: Self) -> f32 {
        let chord = self.0.iter().zip(other.0).map(|(a, b)| (a - b).powi(2)).sum::<f32>().sqrt();
        2.0 * 6371.0 * (chord / 2.0).min(1.0).asin()
    }
}
