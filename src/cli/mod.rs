//! The command line. Most commands are clients of a gateway's HTTP routes. Results go
//! to stdout; progress and errors go to stderr.

mod add;
mod backup;
mod care;
mod channel;
mod client;
mod get;
mod key;
mod local;
mod logging;
mod ls;
mod magnet_list;
mod migrate;
mod moderate;
mod progress;
mod quota;
mod reload;
mod rename;
mod rm;
mod serve;
mod sign_in;
mod signals;
mod status;
mod store;
mod transcode;

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    time::Duration,
};

use anyhow::Result;
use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::{
    config::{Config, LogFormat},
    content::printable,
};

/// A self-hosted content gateway: one upload becomes a URL, a Blossom blob and a seeded torrent
#[derive(Parser)]
#[command(name = "seedhead", version, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

#[derive(Args)]
#[command(next_help_heading = "Common options")]
struct Options {
    /// The gateway's settings [default: ./config.toml, if there is one]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The gateway to talk to [default: the local one]
    #[arg(long, global = true, value_name = "URL")]
    server: Option<String>,
    /// The secret key to sign with [default: the local gateway's own]
    #[arg(long, global = true, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true)]
    json: bool,
}

impl Options {
    fn config(&self) -> Result<Config> {
        Ok(Config::load(self.config.as_deref())?)
    }

    /// For a command that works on the data folder itself, and may have warnings of its own.
    fn local_config(&self) -> Result<Config> {
        anyhow::ensure!(
            self.server.is_none(),
            "this works on the data folder, not through --server; run it on the gateway's machine, with its --config"
        );
        let _ = logging::start(tracing::Level::WARN, LogFormat::Text);
        self.config()
    }
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Serve,
    /// Upload files or folders, and print their links
    Add(add::Add),
    /// Download a file or a torrent, from its peers too, and verify it
    Get(get::Get),
    /// List your files and collections
    Ls(ls::Ls),
    /// Rename your file or collection. Its links keep working
    Rename(rename::Rename),
    /// Remove your files or collections
    Rm(rm::Rm),
    /// Wait for a video to be converted, and print its links
    Transcode(transcode::Transcode),
    /// Print a one-time link that signs a browser in as admin
    SignIn,
    /// Show how the gateway is doing
    Status,
    /// Publish or follow a signed list of magnets
    Channel(channel::Channel),
    /// Make or show a key
    #[command(subcommand)]
    Key(key::Key),
    /// Remove a file or folder for everyone, and block it from coming back
    Takedown(moderate::Takedown),
    /// Keep a key from uploading
    Ban(moderate::Ban),
    /// Give a key a quota of its own, such as another gateway's that keeps replicas here
    Quota(quota::Quota),
    /// Apply the retention rules now
    Expire(care::Expire),
    /// Verify every stored piece
    Check(care::Check),
    /// Have the gateway look for its replicas now, and make again what is lost
    Audit,
    /// Copy the gateway's data to a folder, or bring that copy up to date. The gateway may be running
    Backup {
        #[arg(value_name = "DIR")]
        folder: PathBuf,
        /// Also read what earlier runs copied, and replace what has been damaged since
        #[arg(long)]
        verify: bool,
    },
    /// Fill an empty data folder from a backup, or from replicas
    Restore {
        #[arg(value_name = "DIR", required_unless_present = "from_replicas")]
        folder: Option<PathBuf>,
        /// Rebuild it from the shards on replicas.servers. Give the gateway's old key with --key
        #[arg(long, conflicts_with = "folder")]
        from_replicas: bool,
    },
    /// Encrypt or decrypt the data folder, or change its key. The gateway must be stopped
    #[command(subcommand)]
    Store(store::Store),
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
        // Long enough to remove temporary files, and not to finish hashing a file after Ctrl-C.
        runtime.shutdown_timeout(Duration::from_secs(2));
        outcome
    });
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // As in `seedhead ls | head`.
    if error.downcast_ref::<ClosedOutput>().is_none() {
        note(format_args!("seedhead: {}", printable(&format!("{error:#}"))));
    }
    ExitCode::FAILURE
}

impl Command {
    async fn run(self, options: &Options) -> Result<()> {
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
            Self::Audit => care::audit(options).await,
            Self::Backup { folder, verify } => backup::make(&folder, verify, options).await,
            Self::Restore { folder: Some(folder), .. } => backup::restore(&folder, options).await,
            Self::Restore { folder: None, .. } => backup::restore_from_replicas(options).await,
            Self::Store(store) => store.run(options).await,
            Self::Migrate => migrate::run(options).await,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "seedhead", &mut script);
                say(String::from_utf8_lossy(&script).trim_end())
            }
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
struct ClosedOutput;

/// Prints a line of the result. Unlike `println!`, it does not panic when the reader has gone.
fn say(line: impl std::fmt::Display) -> Result<()> {
    writeln!(io::stdout(), "{line}").map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => ClosedOutput.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    })
}

/// Prints a remark that is not part of the result.
fn note(line: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// A field of a gateway's reply, made safe for a terminal.
fn field(reply: &serde_json::Value, name: &str) -> String {
    match &reply[name] {
        serde_json::Value::String(text) => printable(text),
        serde_json::Value::Null => String::new(),
        other => other.to_string(),
    }
}

fn size(bytes: &serde_json::Value) -> String {
    crate::config::Size(bytes.as_u64().unwrap_or_default()).to_string()
}

/// The hash in a hash, or at the end of a URL.
fn hash_in(target: &str) -> &str {
    target.rsplit('/').next().and_then(|last| last.split('.').next()).unwrap_or_default()
}
