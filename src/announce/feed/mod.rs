//! The DHT feed, by which a reader finds a gateway's newest events with no relay and no DNS. A signed
//! pointer on the DHT names an index torrent, which names one torrent per event.

mod format;
mod publisher;
mod reader;

pub use publisher::Publisher;
pub use reader::Reader;
