//! Authenticates requests. A request carries a token, which is a signed Nostr event: BUD-11 on the
//! Blossom routes, and NIP-98 under /api. Tokens are checked only when the headers arrive, so a
//! long upload continues after its token expires. The pages and the routes under /api also accept a
//! browser's session cookie.

mod bud11;
mod cookie;
mod nip98;
mod one_time_tokens;
mod pending;
pub mod remote;
mod requester;
mod sign_in;
mod site;
mod token;

pub use bud11::BlossomAuthVerb;
pub use one_time_tokens::{OneTimeTokenStorage, OneTimeTokens};
pub use pending::PendingSignIns;
pub use remote::RemoteSignIns;
pub use requester::{Requester, blossom, claimed_caller, require_admin};
pub use site::SiteOrigin;
