//! `seedhead key`: creates a Nostr key, or shows the public half of one.

use anyhow::{Result, ensure};
use nostr::Keys;
use serde_json::json;

use super::{
    options::GlobalOptions,
    output::{print_notice, print_result},
};
use crate::config::key_file;

/// The subcommands of `seedhead key`.
#[derive(clap::Subcommand)]
pub enum KeyCommand {
    /// Make a key, and save it to the file given with --key. Without --key, print it
    New,
    /// Print the public half of the key that commands sign with
    Show,
}

impl KeyCommand {
    pub fn run(self, options: &GlobalOptions) -> Result<()> {
        let keys = match (self, &options.key) {
            (Self::New, None) => return print_secret(&Keys::generate(), options),
            (Self::New, Some(file)) => {
                let keys = Keys::generate();
                key_file::create(file, &keys)?;
                print_notice(format_args!(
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
        let npub = key_file::npub(&keys);
        let hex = keys.public_key().to_hex();
        print_result(if options.json {
            json!({ "npub": npub, "pubkey": hex }).to_string()
        } else {
            format!("{npub}\n{hex}")
        })
    }
}

/// Only the secret goes to stdout, so that `seedhead key new > my.key` makes a key file.
fn print_secret(keys: &Keys, options: &GlobalOptions) -> Result<()> {
    let nsec = key_file::nsec(keys);
    let npub = key_file::npub(keys);
    if options.json {
        return print_result(
            json!({ "nsec": nsec, "npub": npub, "pubkey": keys.public_key().to_hex() }),
        );
    }
    print_notice(format_args!("Keep this secret. Its public key is {npub}"));
    print_result(nsec)
}
