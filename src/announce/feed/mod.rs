//! The DHT feed, which lets a reader find a gateway's newest events without a relay or DNS. A
//! signed pointer on the DHT (BEP 44) names an index torrent, and the index names one torrent for
//! each event.

mod format;
mod publisher;
mod reader;

pub use publisher::FeedPublisher;
pub use reader::FeedReader;
