//! Who is asking. A request carries a signed Nostr event: BUD-11 on the Blossom routes, NIP-98
//! under /api. Both are checked as the headers arrive, so a token may expire during a long upload.
//! Under /api and on the pages, a browser's session cookie does as well.

mod bud11;
mod cookie;
mod nip98;
mod pending;
pub mod remote;
mod requester;
mod sign_in;
mod site;
mod tickets;
mod token;

pub use bud11::Verb;
pub use pending::SignIn;
pub use remote::RemoteSignIns;
pub use requester::{Requester, blossom, claimed_caller, require_admin};
pub use site::Site;
pub use tickets::{OneTimeTokenStorage, OneTimeTokens};
