//! `seedhead key`.

use anyhow::{Result, ensure};
use nostr::Keys;
use serde_json::json;

use super::{Options, note, say};
use crate::config::key_file;

#[derive(clap::Subcommand)]
pub enum Key {
    /// Make a key: saved to the file given with --key, else printed
    New,
    /// Print the public half of the key that commands sign with
    Show,
}

impl Key {
    pub fn run(self, options: &Options) -> Result<()> {
        let keys = match (self, &options.key) {
            (Self::New, None) => return print_secret(&Keys::generate(), options),
            (Self::New, Some(file)) => {
                let keys = Keys::generate();
                key_file::create(file, &keys)?;
                note(format_args!(
                    "Saved the secret key in {}. Its public key is:",
                    file.display()
                ));
                keys
            }
            (Self::Show, Some(file)) => key_file::read(file)?,
            (Self::Show, None) => {
                let config = options.config()?;
                let file = config.key_path();
                ensure!(
                    config.identity.is_some() || file.exists(),
                    "there is no {} yet; `seedhead serve` makes it, or give --key FILE",
                    file.display()
                );
                config.keys()?
            }
        };
        let (npub, hex) = (key_file::npub(&keys), keys.public_key().to_hex());
        say(if options.json {
            json!({ "npub": npub, "pubkey": hex }).to_string()
        } else {
            format!("{npub}\n{hex}")
        })
    }
}

/// Only the secret goes to stdout, so that `seedhead key new > my.key` makes a key file.
fn print_secret(keys: &Keys, options: &Options) -> Result<()> {
    let (nsec, npub) = (key_file::nsec(keys), key_file::npub(keys));
    if options.json {
        return say(json!({ "nsec": nsec, "npub": npub, "pubkey": keys.public_key().to_hex() }));
    }
    note(format_args!("Keep this secret. Its public key is {npub}"));
    say(nsec)
}
