//! Parses the command line and runs the command. Most commands are clients of a gateway's HTTP routes.
//! Results go to stdout; progress and errors go to stderr.

mod add;
mod backup;
mod channel;
mod client;
mod get;
mod item;
mod key;
mod local;
mod logging;
mod ls;
mod magnet_list;
mod maintenance;
mod migrate;
mod moderate;
mod options;
mod output;
mod progress;
mod quota;
mod reload;
mod rename;
mod reply;
mod rm;
mod serve;
mod sign_in;
mod signals;
mod status;
mod store;
mod transcode;

use std::{path::PathBuf, process::ExitCode, time::Duration};

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use self::{
    options::GlobalOptions,
    output::{StdoutClosed, print_notice, print_result},
};
use crate::content::printable;

/// A self-hosted content gateway: one upload becomes a URL, a Blossom blob and a seeded torrent
#[derive(Parser)]
#[command(name = "seedhead", version, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: GlobalOptions,
}

/// The subcommands of `seedhead`.
#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Serve,
    /// Upload files or folders, and print their links
    Add(add::AddArgs),
    /// Download and verify a file or a torrent, using its peers too
    Get(get::GetArgs),
    /// List your files and collections
    Ls(ls::LsArgs),
    /// Rename your file or collection. Its links keep working
    Rename(rename::RenameArgs),
    /// Remove your files or collections
    Rm(rm::RmArgs),
    /// Wait for a video to be converted, and print its links
    Transcode(transcode::TranscodeArgs),
    /// Print a one-time link that signs a browser in as admin
    SignIn,
    /// Show the gateway's health and statistics
    Status,
    /// Publish or follow a signed list of magnets
    Channel(channel::ChannelArgs),
    /// Make or show a key
    #[command(subcommand)]
    Key(key::KeyCommand),
    /// Remove a file or folder for everyone, and block it from coming back
    Takedown(moderate::TakedownArgs),
    /// Keep a key from uploading
    Ban(moderate::BanArgs),
    /// Give one key an individual quota, for example the key of a gateway that keeps its replicas here
    Quota(quota::QuotaArgs),
    /// Apply the retention rules now
    Expire(maintenance::ExpireArgs),
    /// Verify every stored piece
    Check(maintenance::CheckArgs),
    /// Make the gateway check its replicas now, and recreate the shards that are lost
    Audit,
    /// Copy the gateway's data to a folder, or bring that copy up to date. The gateway may be running
    Backup {
        #[arg(value_name = "DIR")]
        folder: PathBuf,
        /// Also verify the files that earlier runs copied, and replace those that are damaged
        #[arg(long)]
        verify: bool,
    },
    /// Fill an empty data folder from a backup, or from replicas
    Restore {
        #[arg(value_name = "DIR", required_unless_present = "from_replicas")]
        folder: Option<PathBuf>,
        /// Rebuild the folder from the shards on replicas.servers. Give the gateway's old key with --key
        #[arg(long, conflicts_with = "folder")]
        from_replicas: bool,
    },
    /// Encrypt or decrypt the data folder, or change its key. The gateway must be stopped
    #[command(subcommand)]
    Store(store::StoreCommand),
    /// Move the catalog to storage.database_url and content to storage.s3_url. The gateway must be stopped
    Migrate,
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

/// Runs the `seedhead` command with this process's arguments.
pub fn run() -> ExitCode {
    let Cli { command, options } = Cli::parse();
    let outcome = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(command.run(&options));
        // Give blocking tasks time to remove temporary files, but do not wait for a large file to be
        // hashed after Ctrl-C.
        runtime.shutdown_timeout(Duration::from_secs(2));
        outcome
    });
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // A closed pipe, as in `seedhead ls | head`, needs no message.
    if error.downcast_ref::<StdoutClosed>().is_none() {
        print_notice(format_args!("seedhead: {}", printable(&format!("{error:#}"))));
    }
    ExitCode::FAILURE
}

impl Command {
    async fn run(self, options: &GlobalOptions) -> Result<()> {
        match self {
            Self::Serve => serve::run(options).await,
            Self::Add(add) => add.run(options).await,
            Self::Get(get) => get.run(options).await,
            Self::Ls(ls) => ls.run(options).await,
            Self::Rename(rename) => rename.run(options).await,
            Self::Rm(rm) => rm.run(options).await,
            Self::Transcode(transcode) => transcode.run(options).await,
            Self::SignIn => sign_in::run(options).await,
            Self::Status => status::run(options).await,
            Self::Channel(channel) => channel.run(options).await,
            Self::Key(key) => key.run(options),
            Self::Takedown(takedown) => takedown.run(options).await,
            Self::Ban(ban) => ban.run(options).await,
            Self::Quota(quota) => quota.run(options).await,
            Self::Expire(expire) => expire.run(options).await,
            Self::Check(check) => check.run(options).await,
            Self::Audit => maintenance::audit(options).await,
            Self::Backup { folder, verify } => backup::make(&folder, verify, options).await,
            Self::Restore { folder: Some(folder), .. } => backup::restore(&folder, options).await,
            Self::Restore { folder: None, .. } => backup::restore_from_replicas(options).await,
            Self::Store(store) => store.run(options).await,
            Self::Migrate => migrate::run(options).await,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "seedhead", &mut script);
                print_result(String::from_utf8_lossy(&script).trim_end())
            }
        }
    }
}
